//! One numbered sequence of commands, sent in order and answered in order.
//!
//! When a command is known to be lost, the lane starts a new attempt: it sends everything again from
//! its oldest unanswered command. The session makes that harmless. When answers are only late, it
//! sends a run without commands behind the others, whose answer says what has become of them.

mod sending;
mod timeouts;

use std::collections::VecDeque;
use std::time::Duration;

use psmr_paxos::plant::{Bug, planted};
use psmr_paxos::{RoundTrip, Slot, Window};

use super::queue::Queue;
use super::routes::{LinkIndex, Replier};
use crate::groups::{Groups, StreamId};
use crate::limits::{BATCH_BYTES_MAX, WINDOW_BYTES_MAX, WINDOW_MAX};
use crate::wire::{ItemResult, Items, LaneId, LaneKind, RepliesHeader, Stop};

/// A lane may always have so many bytes in flight: as many as a coordinator queues.
const WINDOW_BYTES_MIN: u64 = 4 << 20;
/// A lane that falls idle after so many bytes of replies acknowledges them at once. Its session would keep
/// them until its next command, and a few such sessions would fill their table.
const UNACKNOWLEDGED_BYTES_MAX: usize = 1 << 20;
/// A detour puts all that is in flight into a second log. Where that would happen to more than one
/// byte in so many, the lane keeps to the wider way for so many times as long.
const DETOUR_RATIO: u64 = 32;

pub(super) struct Lane {
    id: LaneId,
    pub(super) queue: Queue,
    /// No command before this can still take effect. It trails the queue's head by the commands that
    /// were given up, until a replica confirms that they have run or never will.
    settled: u64,
    /// No command from this on has ever been sent.
    sent: u64,
    resent: u64,
    session: Option<u64>,
    /// A late `Opened` must not bring back a session that was used before.
    last_session: u64,
    owes_acknowledgement: bool,
    attempt: Attempt,
    /// In a lane of reads: nothing has been answered since this attempt began, except by itself.
    first_valid_attempt: u32,
    /// In a lane of pieces: before the commands from each number on were given, a replica had executed
    /// the group's slots before this. Both rise.
    noted: VecDeque<(u64, Slot)>,
    /// The link that runs leave on.
    via: Option<LinkIndex>,
    replier: Option<Replier>,
    /// The commands before this go a wider way: through the log, and if `wide` to all groups.
    detour_until: u64,
    wide: bool,
    /// In a lane of reads: those before this are for every replica to execute.
    shared_until: u64,
    /// The queue's offset at the end of the last detour.
    detour_end_offset: u64,
    /// The most commands sent and unanswered. It shrinks when their replies do not fit.
    flight_max: u64,
    window: Window,
    /// From sending a command to its answer.
    round_trip: RoundTrip,
    /// Waits in a row that got no answer.
    timeouts: u32,
    last_sent_at: Duration,
}

#[derive(Default)]
struct Attempt {
    number: u32,
    /// The commands before this were sent, or skipped, in this attempt.
    next: u64,
    /// The stream that was last tried, and the groups of the last run that was sent.
    stream: Option<StreamId>,
    groups: Groups,
    opening: bool,
    retry_at: Option<Duration>,
    /// In a lane of reads: the bytes that had come from the replier when that was set.
    received: u64,
    query: Option<Query>,
    /// Missed replies have been asked for.
    recalling: bool,
    /// The replier that the last probe named.
    probed: Option<Replier>,
}

/// A run without commands that is to be sent.
#[derive(Clone, Copy)]
enum Query {
    /// Asks whether all that were sent have run, of another replier or else of the lane's own.
    Probe(Option<Replier>),
    /// Asks for the replies that the session keeps.
    Recall,
}

impl Lane {
    pub(super) fn new(id: LaneId) -> Self {
        Self {
            id,
            queue: Queue::default(),
            settled: 0,
            sent: 0,
            resent: 0,
            session: None,
            last_session: 0,
            owes_acknowledgement: false,
            attempt: Attempt::default(),
            first_valid_attempt: 0,
            noted: VecDeque::new(),
            via: None,
            replier: None,
            detour_until: 0,
            wide: false,
            shared_until: 0,
            detour_end_offset: 0,
            flight_max: WINDOW_MAX as u64,
            window: Window::new(WINDOW_BYTES_MIN..=WINDOW_BYTES_MAX as u64),
            round_trip: RoundTrip::default(),
            timeouts: 0,
            last_sent_at: Duration::ZERO,
        }
    }

    pub(super) fn kind(&self) -> LaneKind {
        self.id.kind
    }

    pub(super) fn settled(&self) -> u64 {
        self.settled
    }

    pub(super) fn resent(&self) -> u64 {
        self.resent
    }

    /// Commands that were given up leave the window, but must not pile up without end.
    #[inline]
    pub(super) fn has_room(&self) -> bool {
        self.queue.tail() - self.settled < 2 * WINDOW_MAX as u64
    }

    /// Pieces do not count towards the proxy's window.
    #[inline]
    pub(super) fn has_room_for_pieces(&self) -> bool {
        self.has_room() && self.queue.bytes() < WINDOW_BYTES_MAX
    }

    /// In a lane of pieces: the reads before this number should take the log, which no piece does.
    pub(super) fn pieces_to_log(&self) -> Option<u64> {
        (self.id.kind == LaneKind::Pieces && self.is_on_detour()).then_some(self.detour_until)
    }

    /// The stream that the lane last tried.
    pub(super) fn stream(&self) -> StreamId {
        self.attempt.stream.unwrap_or(self.id.group.into())
    }

    pub(super) fn due_at(&self) -> Option<Duration> {
        self.attempt.retry_at.into_iter().chain(self.queue.next_deadline()).min()
    }

    pub(super) fn on_opened(&mut self, session: u64) {
        if self.session.is_none() && session > self.last_session && !self.only_reads() {
            (self.session, self.last_session) = (Some(session), session);
            (self.attempt.opening, self.attempt.retry_at, self.timeouts) = (false, None, 0);
        }
    }

    /// Finishes the commands that `items` answer. Returns whether the session has ended.
    pub(super) fn on_replies(
        &mut self,
        header: RepliesHeader,
        sender: Option<Replier>,
        items: Items<'_>,
        answer: &mut impl FnMut(u64, ItemResult<'_>),
    ) -> bool {
        if !self.accepts(header) {
            return false;
        }
        if self.id.kind == LaneKind::Pieces {
            self.note_executed(header.executed);
        }
        self.owes_acknowledgement |= items.as_bytes().len() > UNACKNOWLEDGED_BYTES_MAX;
        let (head, mut end) = (self.queue.head(), header.first);
        if header.first <= head {
            for item in items {
                end += 1;
                if let Some(tag) = self.queue.pop_before(end.min(self.sent)) {
                    answer(tag, item);
                }
            }
        }
        let settled = end.min(self.queue.head()).min(self.sent);
        if settled > self.settled {
            (self.settled, self.attempt.retry_at, self.timeouts) = (settled, None, 0);
            (self.flight_max, self.attempt.recalling) = (self.flight_max + 1, false);
        }
        if header.stop == Some(Stop::Expired) {
            return true;
        }
        let (is_current, answered) =
            (header.attempt == self.attempt.number, self.queue.head() - head);
        if self.only_reads() && answered > 0 {
            if !is_current {
                // Those that were sent again meanwhile may have seen an older state than these.
                self.begin_attempt();
            }
            self.first_valid_attempt = self.attempt.number;
        }
        if is_current && (header.stop.is_some() || header.first > head) {
            self.replier = sender.or(self.replier);
            self.on_stop(header.stop, answered);
        }
        false
    }

    fn note_executed(&mut self, executed: Slot) {
        let (head, tail) = (self.queue.head(), self.queue.tail());
        if self.noted.back().is_none_or(|(_, known)| *known < executed) {
            self.noted.pop_back_if(|(number, _)| *number == tail);
            self.noted.push_back((tail, executed));
        }
        while self.noted.get(1).is_some_and(|(number, _)| *number <= head) {
            self.noted.pop_front();
        }
    }

    /// How far the group was known to have executed when the command of this `number` was given.
    fn noted_for(&self, number: u64) -> Slot {
        let known = self.noted.partition_point(|(first, _)| *first <= number);
        known.checked_sub(1).map_or(0, |index| self.noted[index].1)
    }

    fn accepts(&self, header: RepliesHeader) -> bool {
        // An older attempt's reads may have seen an older state than reads that were answered since.
        let age = |attempt: u32| self.attempt.number.wrapping_sub(attempt);
        if self.only_reads() {
            age(header.attempt) <= age(self.first_valid_attempt)
        } else {
            self.session == Some(header.session)
        }
    }

    /// A run has stopped short after so many were `answered`. Without a `stop`, replies were missed.
    fn on_stop(&mut self, stop: Option<Stop>, answered: u64) {
        match stop {
            None if !self.only_reads() => {
                if !std::mem::replace(&mut self.attempt.recalling, true) {
                    self.attempt.query = Some(Query::Recall);
                }
                return;
            }
            Some(Stop::Full) => self.flight_max = answered.max(2),
            Some(Stop::Detour) if self.only_reads() => self.detour(self.sent, false),
            Some(Stop::Detour) => self.detour(self.sent + self.detour_extension(), true),
            Some(Stop::Unshared) => {
                self.shared_until = self.sent;
                self.detour(self.sent, false);
            }
            // All that are queued were routed by the old map, and all groups together hold anything.
            Some(Stop::Moved) => self.detour(self.queue.tail(), true),
            Some(Stop::Gap | Stop::Expired) | None => {}
        }
        self.restart();
    }

    /// How many commands, beyond those in flight, to send the wider way at once.
    fn detour_extension(&self) -> u64 {
        let (head, wasted) = (self.queue.head(), self.bytes_in_flight());
        if DETOUR_RATIO * wasted < self.queue.offset(head) - self.detour_end_offset {
            return 0;
        }
        // A small command costs less in a second log than at a barrier.
        DETOUR_RATIO * self.attempt.next.saturating_sub(head).min(wasted / BATCH_BYTES_MAX as u64)
    }

    /// Finishes the commands that were sent in a session which has ended. The rest go in a new one.
    pub(super) fn end_session(&mut self, unknown: &mut impl FnMut(u64)) {
        self.give_up(self.sent, &mut |tag, _| unknown(tag));
        (self.session, self.settled) = (None, self.settled.max(self.sent));
        self.restart();
    }

    /// Finishes the commands before `end` unanswered, and says of each whether it may take effect.
    pub(super) fn give_up(&mut self, end: u64, done: &mut impl FnMut(u64, bool)) {
        self.window.on_lost();
        while let Some(tag) = self.queue.pop_before(end) {
            let was_sent = self.queue.head() <= self.sent && !planted(Bug::FalseNotDone);
            done(tag, was_sent && !self.only_reads());
        }
        if self.id.kind == LaneKind::Pieces {
            // Their reads go on through the log, and no answer will come here to end the backing off.
            self.timeouts = 0;
        }
    }

    /// The coordinator of `stream` has changed.
    pub(super) fn on_leadership(&mut self, stream: StreamId) {
        if self.attempt.stream == Some(stream) {
            (self.via, self.replier, self.timeouts) = (None, None, 0);
            self.restart();
        }
    }

    pub(super) fn on_route(&mut self, stream: StreamId, link: LinkIndex) {
        if self.attempt.stream == Some(stream) && self.via == Some(link) {
            self.reroute();
        }
    }

    pub(super) fn on_lost_link(&mut self, lost: LinkIndex) {
        if self.via == Some(lost) || self.replier.is_some_and(|it| it.link == lost) {
            self.reroute();
        }
    }

    /// Takes the best way from now on. What was sent the old way may or may not have arrived.
    fn reroute(&mut self) {
        (self.via, self.replier) = (None, None);
        if self.can_probe() && !self.only_reads() {
            (self.attempt.query, self.attempt.recalling) = (Some(Query::Probe(None)), false);
            self.attempt.retry_at = None;
            self.window.on_lost();
        } else {
            self.restart();
        }
    }

    fn can_probe(&self) -> bool {
        self.attempt.next > self.settled
    }

    fn bytes_in_flight(&self) -> u64 {
        let head = self.queue.head();
        self.queue.offset(self.attempt.next.max(head)) - self.queue.offset(head)
    }

    fn detour(&mut self, until: u64, wide: bool) {
        self.wide = wide || self.is_widened();
        self.detour_until = self.detour_until.max(until);
    }

    /// Commands of the queue have been replaced by ones with short replies, which need not go a few
    /// at a time.
    pub(super) fn resend_replaced(&mut self) {
        self.flight_max = WINDOW_MAX as u64;
        self.restart();
    }

    /// Begins an attempt, and takes no more answers to reads from an earlier one.
    fn restart(&mut self) {
        self.window.on_lost();
        self.begin_attempt();
        self.first_valid_attempt = self.attempt.number;
    }

    fn begin_attempt(&mut self) {
        let (number, stream) = (self.attempt.number.wrapping_add(1), self.attempt.stream);
        self.attempt = Attempt { number, stream, ..Attempt::default() };
    }

    pub(super) fn home(&self) -> Groups {
        Groups::one(self.id.group.into())
    }

    fn only_reads(&self) -> bool {
        matches!(self.id.kind, LaneKind::Reads | LaneKind::Pieces)
    }

    fn is_on_detour(&self) -> bool {
        self.queue.head() < self.detour_until
    }

    fn is_widened(&self) -> bool {
        self.is_on_detour() && self.wide
    }
}
