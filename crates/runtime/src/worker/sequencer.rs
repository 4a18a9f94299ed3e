//! One stream as a worker hosts it: the batches that wait for it, and its messages.

use std::collections::VecDeque;
use std::time::Duration;

use psmr_paxos::{Ballot, NodeId, Slot, Stream};
use psmr_transport::Network;

use super::links::Links;
use crate::Cluster;
use crate::groups::Groups;
use crate::limits::BATCH_BYTES_MAX;
use crate::node::stream_config;
use crate::wire::{BatchHeader, Frame, StreamId};

/// A batch that could take more runs is proposed only while fewer slots than this are undecided. So
/// an idle stream never waits, and a busy one fills its batches.
const PARTIAL_BATCH_SLOTS: u64 = 2;
/// Markers need no room in the stream, but are not proposed on top of this many undecided slots.
const MARKER_SLOTS: u64 = 64;

pub(super) struct Sequencer {
    pub(super) id: StreamId,
    pub(super) stream: Stream,
    name: String,
    /// The ballot in which clients were told that this node coordinates.
    office: Option<Ballot>,
    drafts: VecDeque<Draft>,
    draft_bytes: usize,
    /// The marker that this group needs, and the last one proposed in this term of office.
    wanted_marker: Slot,
    proposed_marker: Slot,
    rng: fastrand::Rng,
}

/// A batch that is not proposed yet.
struct Draft {
    /// Room for the header, then runs.
    bytes: Vec<u8>,
    groups: Groups,
}

impl Draft {
    fn new() -> Self {
        let mut bytes = Vec::with_capacity(BATCH_BYTES_MAX);
        bytes.resize(BatchHeader::BYTES, 0);
        Self { bytes, groups: Groups::default() }
    }
}

impl Sequencer {
    /// Absent if node `me` takes no part in the stream.
    pub(super) fn new(cluster: &Cluster, id: StreamId, me: NodeId, seed: u64) -> Option<Self> {
        let mut rng = fastrand::Rng::with_seed(seed ^ id as u64);
        Some(Self {
            id,
            stream: Stream::new(stream_config(cluster, id, me, rng.u64(..))?, Duration::ZERO),
            name: cluster.stream_name(id),
            office: None,
            drafts: VecDeque::new(),
            draft_bytes: 0,
            wanted_marker: 0,
            proposed_marker: 0,
            rng,
        })
    }

    pub(super) fn queued_bytes(&self) -> usize {
        self.draft_bytes
    }

    /// Queues a client's `run`. A node that does not coordinate drops it: the client will hear from
    /// the one that does.
    pub(super) fn enqueue(&mut self, run: &[u8], groups: Groups) {
        if !self.holds_office() {
            return;
        }
        if self.drafts.back().is_none_or(|draft| draft.bytes.len() + run.len() > BATCH_BYTES_MAX) {
            self.drafts.push_back(Draft::new());
        }
        if let Some(draft) = self.drafts.back_mut() {
            draft.bytes.extend_from_slice(run);
            draft.groups = draft.groups.union(groups);
            self.draft_bytes += run.len();
        }
    }

    pub(super) fn want_marker(&mut self, marker: Slot) {
        self.wanted_marker = marker;
    }

    pub(super) fn can_propose(&self) -> bool {
        self.holds_office() && (self.draft_is_due() || self.marker_is_due())
    }

    /// Proposes what the stream has room for. A marker rides on a batch if one is leaving anyway.
    pub(super) fn propose(&mut self, time_us: u64) {
        while self.can_propose() {
            let due = self.draft_is_due();
            let mut draft = self.drafts.pop_front_if(|_| due).unwrap_or_else(Draft::new);
            self.draft_bytes -= draft.bytes.len() - BatchHeader::BYTES;
            let marker =
                if self.wanted_marker > self.proposed_marker { self.wanted_marker } else { 0 };
            self.proposed_marker = self.wanted_marker;
            let (seed, groups) = (self.rng.u64(..), draft.groups);
            BatchHeader { time_us, seed, groups, marker }.write(&mut draft.bytes);
            self.stream.propose(draft.bytes.into());
        }
    }

    /// Ticks the stream, sends its messages, and tells clients if the office has changed hands.
    pub(super) fn flush(&mut self, network: &mut dyn Network, links: &mut Links, now: Duration) {
        self.stream.tick(now);
        while let Some(envelope) = self.stream.poll_message() {
            let frame = Frame::Paxos { stream: self.id, message: envelope.message };
            links.tell_peer(network, envelope.to, &frame, envelope.batch.as_deref().unwrap_or(&[]));
        }
        if let Some(ballot) = self.office.filter(|_| !self.holds_office()) {
            tracing::info!("no longer coordinating stream {}", self.name);
            links.tell_clients(network, &Frame::Office { stream: self.id, ballot, held: false });
            self.drafts.clear();
            (self.office, self.draft_bytes, self.proposed_marker) = (None, 0, 0);
        }
        if self.office.is_none() && self.stream.is_coordinator() {
            let ballot = self.stream.ballot();
            tracing::info!("coordinating stream {} in ballot {}", self.name, ballot.round);
            self.office = Some(ballot);
            links.tell_clients(network, &Frame::Office { stream: self.id, ballot, held: true });
        }
    }

    /// What a client that has just connected needs to know.
    pub(super) fn office_frame(&self) -> Option<Frame> {
        self.office.map(|ballot| Frame::Office { stream: self.id, ballot, held: true })
    }

    fn holds_office(&self) -> bool {
        self.stream.is_coordinator() && self.office == Some(self.stream.ballot())
    }

    fn draft_is_due(&self) -> bool {
        let due = match self.drafts.len() {
            0 => false,
            1 => self.stream.in_flight() < PARTIAL_BATCH_SLOTS || self.marker_is_due(),
            _ => true,
        };
        due && self.stream.has_room()
    }

    fn marker_is_due(&self) -> bool {
        self.wanted_marker > self.proposed_marker && self.stream.in_flight() < MARKER_SLOTS
    }
}
