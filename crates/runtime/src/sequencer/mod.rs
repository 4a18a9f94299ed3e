//! One stream as a worker hosts it: the batches that wait for it, and its messages.

mod favourite;
mod timing;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use psmr_paxos::{Ballot, Config, NodeId, Record, Saved, Slot, Stream};
use psmr_storage::Log;
use psmr_transport::Network;

use crate::cluster::{Cluster, Replies};
use crate::groups::{Groups, StreamId};
use crate::limits::{BATCH_BYTES_MAX, COMMAND_BYTES_MAX};
use crate::links::Links;
use crate::membership::{Contact, Roster};
use crate::meters::StreamMeters;
use crate::support::BufferPool;
use crate::wire::{BatchHeader, Frame, SCREENED};
use favourite::Favourite;
use timing::Timing;

/// Batches leave in waves: all that have gathered, once the stream has decided the wave before. So an
/// idle stream never waits, and a busy one pays for a round of messages and syncs once for many
/// commands. Full batches beyond this many, or their bytes, do not wait for that.
const WAVE_BATCHES: usize = 8;
/// Markers need no room in the stream, but are not proposed on top of this many undecided slots.
const MARKER_SLOTS: u64 = 64;
/// What an entry counts towards the next checkpoint, however small: one that is written alone takes
/// a sector.
const ENTRY_BYTES_MIN: usize = 512;

const _: () = assert!(COMMAND_BYTES_MAX + BATCH_BYTES_MAX <= Log::RECORD_BYTES_MAX);

pub(crate) struct Sequencer {
    pub(crate) id: StreamId,
    pub(crate) stream: Stream,
    pub(crate) log: Option<Log>,
    pub(crate) timing: Timing,
    pub(crate) favourite: Favourite,
    /// The cluster's time in this turn. Without one, no command is proposed.
    pub(crate) time_us: Option<u64>,
    name: String,
    everyone: Groups,
    me: NodeId,
    /// Whether a batch is awaited by every replica, whichever is to answer.
    holds_up_all: bool,
    /// The stream's epoch when its members were last looked at, and the roster that they are of.
    roster: Option<(u32, u64)>,
    /// Whether the latest roster gives this node a part in the stream.
    expected: bool,
    /// The ballot in which clients were told that this node coordinates.
    leadership: Option<Ballot>,
    /// The way to another coordinator that clients were told of.
    route: Option<(Ballot, u8)>,
    /// This node is stopping, and has coordinated, and no other does yet.
    awaits_successor: bool,
    pending: VecDeque<PendingBatch>,
    pending_bytes: usize,
    buffers: BufferPool,
    /// How many of the first pending batches are of a wave that has started.
    leaving: usize,
    /// The marker that this group needs, and the last one proposed in this ballot.
    wanted_marker: Slot,
    proposed_marker: Slot,
    rng: fastrand::Rng,
}

/// A batch that is not proposed yet.
struct PendingBatch {
    /// Room for the header, then runs.
    bytes: Vec<u8>,
    groups: Groups,
    /// Another node has to execute it before a client is answered.
    is_awaited_elsewhere: bool,
}

impl PendingBatch {
    fn new(buffers: &mut BufferPool) -> Self {
        let bytes = buffers.copy_of(&[0; BatchHeader::BYTES]);
        Self { bytes, groups: Groups::default(), is_awaited_elsewhere: false }
    }
}

impl Sequencer {
    pub(crate) fn new(
        cluster: &Cluster,
        id: StreamId,
        me: &Contact,
        saved: Saved,
        log: Option<Log>,
        seed: u64,
        meters: Arc<StreamMeters>,
    ) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed ^ id as u64);
        let config = Config {
            me: me.id,
            executes: me.replica,
            durable: log.is_some(),
            log_bytes: cluster.log_bytes as u64,
            seed: rng.u64(..),
        };
        Self {
            id,
            stream: Stream::new(config, saved, Duration::ZERO),
            log,
            timing: Timing::new(meters),
            favourite: Favourite::new(me.id),
            time_us: None,
            name: cluster.stream_name(id),
            everyone: Groups::first(cluster.workers),
            me: me.id,
            holds_up_all: id == cluster.workers || cluster.replies == Replies::All,
            roster: None,
            expected: true,
            leadership: None,
            route: None,
            awaits_successor: false,
            pending: VecDeque::new(),
            pending_bytes: 0,
            buffers: BufferPool::default(),
            leaving: 0,
            wanted_marker: 0,
            proposed_marker: 0,
            rng,
        }
    }

    /// Prefers the node that has the clients as coordinator. The worker has run so many `commands`.
    pub(crate) fn follow_clients(&mut self, now: Duration, commands: u64) {
        let favourite = self.favourite.choose(self.stream.is_coordinator(), now, commands);
        self.stream.set_favourite(favourite);
    }

    /// The roster that the stream has changed to, the first time that it is asked for.
    pub(crate) fn take_new_roster(
        &mut self,
        founders: Option<&Roster>,
        now: Duration,
    ) -> Option<Roster> {
        if let Some(founders) = founders.filter(|_| self.stream.epoch() == 0) {
            self.stream.found(founders.members(self.id), now);
        }
        if !self.has_new_epoch() {
            return None;
        }
        let roster = Roster::of(self.stream.members());
        self.roster = Some((self.stream.epoch(), roster.as_ref().map_or(0, |each| each.version)));
        roster
    }

    pub(crate) fn roster_version(&self) -> Option<u64> {
        self.roster.map(|(_, version)| version)
    }

    /// Whether this node is a member here, or may become one. No other hears of the stream's changes.
    pub(crate) fn takes_part(&self, latest: Option<&Roster>) -> bool {
        // A newcomer's part is open until a roster names it.
        let latest = latest.filter(|roster| roster.includes(self.me));
        self.stream.members().includes(self.me)
            || latest.is_none_or(|roster| roster.members(self.id).includes(self.me))
    }

    /// Has a group's stream change to the `latest` roster.
    pub(crate) fn pursue(&mut self, latest: &Roster) {
        let members = latest.members(self.id);
        self.expected = members.includes(self.me);
        let is_behind = self.roster_version().is_some_and(|version| version < latest.version);
        self.stream.set_goal(is_behind.then_some(members));
    }

    /// Whether this node does all that the latest roster wants of it here.
    pub(crate) fn has_caught_up(&self) -> bool {
        !self.expected || self.stream.members().includes(self.me) && self.stream.is_caught_up()
    }

    /// Whether this node hears of the stream's decisions, or has no part in it.
    pub(crate) fn is_fed(&self) -> bool {
        !self.expected || self.stream.is_learning()
    }

    /// Whether this node has forgotten no vote that it is expected to hold.
    pub(crate) fn is_repaired(&self) -> bool {
        !self.expected || self.stream.is_repaired()
    }

    /// Gives up coordinating for good, and returns whether the stream can do without this node. That
    /// is only once the successor is elected, since until then it may have slots to fetch from here.
    pub(crate) fn hand_over(&mut self) -> bool {
        self.stream.resign();
        if let Some(coordinator) = self.stream.coordinator() {
            self.awaits_successor = coordinator == self.me;
        }
        !self.awaits_successor || self.stream.members().acceptors.len() == 1
    }

    pub(crate) fn note_checkpoint(&mut self, frontier: Slot) {
        self.stream.set_checkpoint(frontier);
        self.log.iter_mut().for_each(Log::note_high_water);
    }

    /// Whether the next turn has something to do here, with no further input.
    pub(crate) fn has_work(&self) -> bool {
        self.can_propose()
            || self.stream.is_fence_due()
            || self.stream.is_filler_due()
            || self.has_new_epoch()
    }

    fn has_new_epoch(&self) -> bool {
        self.stream.epoch() != self.roster.map_or(0, |(epoch, _)| epoch)
    }

    pub(crate) fn queued_bytes(&self) -> usize {
        self.pending_bytes
    }

    /// Queues a client's `run`. A node that does not coordinate drops it: the client will hear from
    /// the one that does.
    pub(crate) fn enqueue(&mut self, run: &[u8], groups: Groups, replier: NodeId) {
        if !self.leads() {
            return;
        }
        if self
            .pending
            .back()
            .is_none_or(|batch| batch.bytes.len() + run.len() + SCREENED.len() > BATCH_BYTES_MAX)
        {
            self.pending.push_back(PendingBatch::new(&mut self.buffers));
        }
        if let Some(batch) = self.pending.back_mut() {
            batch.bytes.extend_from_slice(run);
            batch.groups = batch.groups.union(groups);
            batch.is_awaited_elsewhere |= self.holds_up_all || replier != self.me;
            self.pending_bytes += run.len();
        }
    }

    pub(crate) fn want_marker(&mut self, marker: Slot) {
        self.wanted_marker = marker;
    }

    fn can_propose(&self) -> bool {
        self.leads() && (self.batch_is_due() || self.marker_is_due())
    }

    /// Proposes what the stream has room for. A marker rides on a batch if one is leaving anyway.
    /// `format` is the active one, or an earlier one.
    pub(crate) fn propose(&mut self, format: u32, now: Duration) {
        let time_us = self.time_us.unwrap_or(0);
        while self.can_propose() {
            let due = self.batch_is_due();
            self.leaving = self.leaving.max(self.wave()) - usize::from(due);
            let batch = self.pending.pop_front_if(|_| due);
            let mut batch = batch.unwrap_or_else(|| PendingBatch::new(&mut self.buffers));
            self.pending_bytes -= batch.bytes.len() - BatchHeader::BYTES;
            if format == 1 && batch.bytes.len() > BatchHeader::BYTES {
                batch.bytes.extend_from_slice(SCREENED);
            }
            let marker =
                if self.wanted_marker > self.proposed_marker { self.wanted_marker } else { 0 };
            self.proposed_marker = self.wanted_marker;
            let (seed, groups) = (self.rng.u64(..), batch.groups);
            BatchHeader { time_us, seed, groups, marker }.write(&mut batch.bytes);
            self.timing.note_proposal(&self.stream, batch.bytes.len(), now);
            if batch.is_awaited_elsewhere || marker > 0 {
                self.stream.propose(&batch.bytes);
            } else {
                self.stream.propose_thriftily(&batch.bytes);
            }
            self.buffers.keep(batch.bytes);
        }
        while self.stream.is_filler_due() {
            self.stream.propose(&[0; BatchHeader::BYTES]);
        }
        if self.stream.is_fence_due() {
            let mut fence = [0; BatchHeader::BYTES];
            BatchHeader { time_us, groups: self.everyone, ..BatchHeader::default() }
                .write(&mut fence);
            self.stream.propose_fence(&fence);
        }
    }

    /// Ticks the stream, sends its messages, and tells clients if the way to its coordinator has changed.
    /// Returns how many bytes it has appended to the log.
    pub(crate) fn flush(
        &mut self,
        network: &mut dyn Network,
        links: &mut Links,
        now: Duration,
    ) -> u64 {
        self.stream.tick(now);
        self.timing.note_turn(&self.stream, now);
        while let Some(envelope) = self.stream.poll_message() {
            let frame = Frame::Paxos { stream: self.id, message: envelope.message };
            links.tell_peer(network, envelope.to, &frame, envelope.batch.as_deref().unwrap_or(&[]));
        }
        self.tell_clients(network, links);
        if self.stream.is_disk_stuck() {
            let text = "the disk does not keep up, so this node's votes are late or missing";
            links.warnings.warn(text.into(), now);
        }
        self.store()
    }

    /// A client goes by the last that it has heard from this node.
    fn tell_clients(&mut self, network: &mut dyn Network, links: &Links) {
        if let Some(ballot) = self.leadership.filter(|_| !self.leads()) {
            tracing::info!(stream = self.name, "no longer coordinating stream {}", self.name);
            links
                .tell_clients(network, &Frame::Leadership { stream: self.id, ballot, held: false });
            self.pending.clear();
            (self.leadership, self.pending_bytes, self.leaving, self.proposed_marker) =
                (None, 0, 0, 0);
        }
        let route =
            self.stream.route().map(|it| (it.ballot, 1 + u8::from(it.next_hop != it.ballot.node)));
        if std::mem::replace(&mut self.route, route) != route {
            links.tell_clients(network, &Frame::Route { stream: self.id, route });
        }
        if self.leadership.is_none() && self.stream.is_coordinator() {
            let ballot = self.stream.ballot();
            let (name, round) = (&self.name, ballot.round);
            tracing::info!(
                stream = name,
                ballot = round,
                "coordinating stream {name} in ballot {round}"
            );
            self.leadership = Some(ballot);
            links.tell_clients(network, &Frame::Leadership { stream: self.id, ballot, held: true });
        }
    }

    fn store(&mut self) -> u64 {
        let mut appended = 0;
        while let Some((log, record)) = self.log.as_mut().zip(self.stream.poll_record()) {
            match record {
                Record::Entry { slot, header, batch } => {
                    let batch = batch.as_deref().unwrap_or(&[]);
                    log.append(slot, &[&header, batch]);
                    appended += (header.len() + batch.len()).max(ENTRY_BYTES_MIN) as u64;
                }
                Record::State { bytes, first } => {
                    log.set_state(&bytes);
                    log.trim(first);
                }
            }
        }
        appended
    }

    /// What a client that has just connected needs to know.
    pub(crate) fn route_frame(&self) -> Option<Frame> {
        let leadership =
            self.leadership.map(|ballot| Frame::Leadership { stream: self.id, ballot, held: true });
        leadership.or(self.route.map(|_| Frame::Route { stream: self.id, route: self.route }))
    }

    fn leads(&self) -> bool {
        self.stream.is_coordinator() && self.leadership == Some(self.stream.ballot())
    }

    fn batch_is_due(&self) -> bool {
        self.time_us.is_some() && (self.leaving > 0 || self.wave() > 0) && self.stream.has_room()
    }

    /// How many pending batches make up a wave that starts now.
    fn wave(&self) -> usize {
        match self.pending.len() {
            pending if self.stream.in_flight() == 0 || self.marker_is_due() => pending,
            pending
                if pending > WAVE_BATCHES
                    || self.pending_bytes > WAVE_BATCHES * BATCH_BYTES_MAX =>
            {
                let has_room = |last: &PendingBatch| last.bytes.len() < BATCH_BYTES_MAX;
                pending - usize::from(self.pending.back().is_some_and(has_room))
            }
            _ => 0,
        }
    }

    fn marker_is_due(&self) -> bool {
        self.wanted_marker > self.proposed_marker
            && self.stream.in_flight() < MARKER_SLOTS
            && self.stream.is_open()
    }
}
