//! What a durable member writes, and how much of it is synced.
//!
//! Every change to the log or the promise goes through here, so nothing can be counted that has no
//! record. A member that is not durable writes nothing, and all it has counts at once.

use std::collections::VecDeque;
use std::ops::Deref;
use std::time::Duration;

use super::{Role, Stream};
use crate::config::{ELECTION_TIMEOUT, MARK_DELAY};
use crate::log::{Log, Value, Vote};
use crate::plant::{Bug, planted};
use crate::saved::{Entry, State, encode};
use crate::{Ballot, Batch, Slot};

/// A member takes no more slots while so many bytes of its records wait for the disk. A sound disk may
/// have a whole window waiting, and one large batch beyond that.
const WAITING_BYTES_MAX: usize = 40 << 20;
/// A sync is given one more election timeout for so many bytes.
const SYNC_BYTES: usize = 8 << 20;
/// What a record counts towards that beyond its batch.
const RECORD_BYTES: usize = 256;
/// A sync that takes longer is worth an operator's attention.
const STUCK_AFTER: Duration = Duration::from_secs(5);

/// Something to store. Records must become durable in the order given.
pub enum Record {
    /// To be appended, as `header` and `batch` in one piece.
    Entry {
        /// The entry is of no use once the log starts after this slot.
        slot: Slot,
        /// Its first bytes.
        header: Header,
        /// The rest.
        batch: Option<Batch>,
    },
    /// Replaces the last state.
    State {
        /// The state.
        bytes: Vec<u8>,
        /// Where the log starts once this is durable.
        first: Slot,
    },
}

/// The first bytes of a [`Record::Entry`].
pub struct Header {
    bytes: [u8; 64],
    length: usize,
}

impl Header {
    fn of(entry: &Entry) -> Self {
        let mut bytes = [0; _];
        let encoded = postcard::to_slice(entry, &mut bytes).expect("five numbers and two tags fit");
        Self { length: encoded.len(), bytes }
    }
}

impl Deref for Header {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

/// What a member could answer for if all its records so far were synced.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Point {
    pub(crate) ballot: Ballot,
    /// Each earlier slot has a vote in `ballot`, or is decided.
    pub(crate) voted: Slot,
    pub(crate) decided: Slot,
}

pub(crate) struct Journal {
    durable: bool,
    records: VecDeque<Record>,
    /// Counts of records.
    written: u64,
    synced: u64,
    /// The size of each record that is not synced, and their sum.
    waiting: VecDeque<usize>,
    waiting_bytes: usize,
    /// Since when no sync has ended although one was due.
    waiting_since: Option<Duration>,
    /// The count that includes the last state, and when that was written.
    state: (u64, Duration),
    /// The points that wait for so many records, and the last that no longer does.
    points: VecDeque<(u64, Point)>,
    point: Point,
    /// The decided frontier in the records, and when to write a later one on its own.
    marked: Slot,
    pub(crate) mark_at: Option<Duration>,
    /// Where the stored log starts, and its offset in memory.
    first: (Slot, u64),
    /// The slots before this are in a checkpoint of this member.
    checkpoint: Slot,
    /// The stored log has not been trimmed since that was set.
    checkpoint_is_new: bool,
}

impl Journal {
    pub(crate) fn new(durable: bool, log: &Log) -> Self {
        Self {
            durable,
            records: VecDeque::new(),
            written: 0,
            synced: 0,
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            waiting_since: None,
            state: (0, Duration::ZERO),
            points: VecDeque::new(),
            point: Point { voted: log.decided(), decided: log.decided(), ..Point::default() },
            marked: log.decided(),
            mark_at: None,
            first: (log.first(), log.offset(log.first())),
            checkpoint: 0,
            checkpoint_is_new: false,
        }
    }

    pub(crate) fn written(&self) -> u64 {
        self.written
    }

    pub(crate) fn synced(&self) -> u64 {
        if planted(Bug::VoteBeforeSync) { self.written } else { self.synced }
    }

    /// How long the last state has waited for its sync, if it still does.
    pub(crate) fn state_pending_for(&self, now: Duration) -> Option<Duration> {
        (self.state.0 > self.synced()).then(|| now - self.state.1)
    }

    pub(crate) fn is_stalled(&self, now: Duration) -> bool {
        let timeouts = 1 + (self.waiting_bytes / SYNC_BYTES) as u32;
        self.waiting_since.is_some_and(|since| now > since + ELECTION_TIMEOUT * timeouts)
    }

    pub(crate) fn is_full(&self) -> bool {
        self.waiting_bytes > WAITING_BYTES_MAX
    }

    fn push(&mut self, record: Record, now: Duration) {
        let bytes = match &record {
            Record::Entry { batch: Some(batch), .. } => RECORD_BYTES + batch.len(),
            _ => RECORD_BYTES,
        };
        self.waiting.push_back(bytes);
        self.waiting_bytes += bytes;
        self.records.push_back(record);
        self.written += 1;
        self.waiting_since.get_or_insert(now);
    }
}

impl Stream {
    /// The next record to store.
    pub fn poll_record(&mut self) -> Option<Record> {
        self.journal.records.pop_front()
    }

    /// Takes in that the first `records` records of this run are durable.
    pub fn handle_synced(&mut self, records: u64, now: Duration) {
        self.now = now;
        let journal = &mut self.journal;
        if records > journal.synced {
            let count = records.min(journal.written) - journal.synced;
            journal.synced += count;
            journal.waiting_bytes -= journal.waiting.drain(..count as usize).sum::<usize>();
            journal.waiting_since = (journal.synced < journal.written).then_some(now);
            self.note_point();
            self.try_to_lead();
            self.count_votes();
        }
    }

    /// Whether this member's disk hangs, or is so far behind that the member takes no more slots.
    pub fn is_disk_stuck(&self) -> bool {
        let hangs = |since| self.now > since + STUCK_AFTER;
        self.journal.is_full() || self.journal.waiting_since.is_some_and(hangs)
    }

    /// Says that this replica has a durable checkpoint of the slots before `frontier`. Their records
    /// are dropped once enough other replicas can do without them too.
    pub fn set_checkpoint(&mut self, frontier: Slot) {
        (self.journal.checkpoint, self.journal.checkpoint_is_new) = (frontier, true);
    }

    /// The frontier that was last [set](Self::set_checkpoint).
    pub fn checkpoint(&self) -> Slot {
        self.journal.checkpoint
    }

    /// Whether this member would know the slots before `frontier` as decided even after a crash. If
    /// it would not, it sees to that without delay.
    pub fn secure(&mut self, frontier: Slot) -> bool {
        if self.journal.durable && self.journal.marked < frontier.min(self.log.decided()) {
            self.write_entry(self.log.decided(), None);
        }
        self.synced_point().decided >= frontier
    }

    /// Votes for `value` in an undecided slot.
    pub(crate) fn vote(&mut self, slot: Slot, ballot: Ballot, value: Value) {
        self.write_entry(slot, Some((ballot, &value)));
        self.log.put(slot, Vote { ballot, value });
    }

    /// Takes `value` as decided in the first undecided slot.
    pub(crate) fn learn(&mut self, value: Value) {
        let slot = self.log.decided();
        self.vote(slot, self.promised, value);
        self.decide(slot + 1);
    }

    pub(crate) fn decide(&mut self, frontier: Slot) {
        let before = self.log.decided();
        self.log.decide(frontier);
        self.adopt_changes(before..frontier);
    }

    /// Gives up on the slots before `first`, which are decided and which no peer offers any more.
    pub(crate) fn skip_to(&mut self, first: Slot) {
        self.log.trim(first);
        self.start_stored_log_at(first);
        self.learn_own_change();
    }

    pub(crate) fn save_state(&mut self) {
        if self.journal.durable {
            let (promised, health, first) = (self.promised, self.health, self.journal.first.0);
            let state = State { promised, health, first, membership: self.membership.clone() };
            self.journal.push(Record::State { bytes: encode(&state), first }, self.now);
            self.journal.state = (self.journal.written, self.now);
        }
    }

    pub(crate) fn tick_journal(&mut self) {
        if !self.journal.durable {
            return;
        }
        // The stream's pace goes by what is marked, so it may be waiting for this very mark.
        let unmarked = self.log.offset(self.log.decided()) - self.log.offset(self.journal.marked);
        let is_pressing = unmarked > self.config.lag_bytes_max() / 4;
        if self.log.decided() > self.journal.marked
            && (is_pressing
                || self.now >= *self.journal.mark_at.get_or_insert(self.now + MARK_DELAY))
        {
            self.write_entry(self.log.decided(), None);
        }
        if let Some(first) = self.next_stored_first().filter(|&first| first > self.journal.first.0)
        {
            self.start_stored_log_at(first);
        }
        self.note_point();
    }

    /// Where the stored log could start, if it is time to move that, which costs a change of state.
    fn next_stored_first(&mut self) -> Option<Slot> {
        let (safe, journal) = (self.horizon.safe.min(self.log.decided()), &mut self.journal);
        if self.config.executes {
            // While a replica is away, each checkpoint may be replaced before all of it is safe.
            let is_due =
                std::mem::take(&mut journal.checkpoint_is_new) || journal.checkpoint <= safe;
            return is_due.then(|| journal.checkpoint.min(safe));
        }
        // A node without state drops from its disk what it has dropped from memory, in large steps.
        let dropped = self.log.offset(self.log.first()) - journal.first.1;
        (dropped > self.config.log_bytes / 4).then(|| self.log.first().min(safe))
    }

    /// What this member can answer for now.
    pub(crate) fn synced_point(&self) -> Point {
        if self.journal.durable { self.journal.point } else { self.point(self.log.decided()) }
    }

    fn point(&self, decided: Slot) -> Point {
        let voted = match &self.role {
            Role::Follower(follower) => follower.matched(&self.log),
            Role::Candidate(_) => self.log.decided(),
            Role::Coordinator(_) => self.log.end(),
        };
        Point { ballot: self.promised, voted, decided }
    }

    fn note_point(&mut self) {
        let point = self.point(self.journal.marked);
        let journal = &mut self.journal;
        journal.points.pop_back_if(|(records, _)| *records == journal.written);
        journal.points.push_back((journal.written, point));
        let synced = journal.synced();
        while let Some((_, point)) = journal.points.pop_front_if(|(records, _)| *records <= synced)
        {
            journal.point = point;
        }
    }

    fn start_stored_log_at(&mut self, first: Slot) {
        self.journal.first = (first, self.log.offset(self.log.first()));
        self.journal.marked = self.journal.marked.max(first);
        self.save_state();
    }

    fn write_entry(&mut self, slot: Slot, vote: Option<(Ballot, &Value)>) {
        if self.journal.durable {
            let (decided, batch) = (self.log.decided(), vote.map(|(_, value)| value.bytes.clone()));
            let vote = vote.map(|(ballot, value)| (slot, ballot, value.kind));
            let header = Header::of(&Entry { decided, vote });
            self.journal.push(Record::Entry { slot, header, batch }, self.now);
            (self.journal.marked, self.journal.mark_at) = (decided, None);
        }
    }
}
