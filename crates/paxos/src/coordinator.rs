//! Coordinating: proposing, counting votes, confirming reads and handing over.

use std::time::Duration;

use crate::config::{
    Config, ELECTION_TIMEOUT, FETCH_AFTER, HANDOVER_AFTER, HEARTBEAT_INTERVAL, WINDOW_BYTES,
};
use crate::log::{Log, Vote};
use crate::message::{Ack, Body, Horizon, Lead, Progress};
use crate::peer::Peer;
use crate::plant::{Bug, planted};
use crate::stream::{Role, Stream};
use crate::{Ballot, Batch, NodeId, Slot};

/// Orders a read without a log entry: once [confirmed](Stream::is_confirmed), any replica that has
/// executed the slots before `slot` may answer it.
#[derive(Clone, Copy, Debug)]
pub struct ReadIndex {
    /// Covers every slot that any member may have known as decided when the read arrived.
    pub slot: Slot,
    ballot: Ballot,
    round: u64,
}

pub(crate) struct Coordinator {
    /// The acceptors by preference, then the learners.
    peers: Vec<Peer>,
    round: u64,
    /// A read or a rewind waits for the next round to start.
    round_wanted: bool,
    pub(crate) heartbeat_at: Duration,
    /// When to invite a better coordinator, if one is at hand all the while.
    handover_at: Duration,
}

impl Coordinator {
    pub(crate) fn new(config: &Config, log: &Log, now: Duration) -> Self {
        Self {
            peers: config.members().map(|node| Peer::new(node, config, log, now)).collect(),
            round: 0,
            round_wanted: false,
            heartbeat_at: now,
            handover_at: now + HANDOVER_AFTER,
        }
    }

    pub(crate) fn hear(&mut self, node: NodeId, now: Duration) {
        if let Some(peer) = self.peer(node) {
            peer.heard_at = now;
        }
    }

    pub(crate) fn stop_waiting_for(&mut self, node: NodeId) {
        if let Some(peer) = self.peer(node) {
            peer.stop_waiting();
        }
    }

    fn peer(&mut self, node: NodeId) -> Option<&mut Peer> {
        self.peers.iter_mut().find(|peer| peer.node == node)
    }

    /// The highest value of `field` that a quorum has reached.
    fn quorum_reached<T: Ord + Copy + Default>(&self, field: impl Fn(&Peer) -> T) -> T {
        let values = self.peers.iter().filter(|peer| peer.votes).map(&field);
        reached_by(values.clone().count() / 2 + 1, values).unwrap_or_default()
    }

    fn horizon(&self, decided: Slot, now: Duration) -> Horizon {
        let members = self.peers.iter().map(|peer| peer.ack.progress);
        let applied = members.clone().filter(|each| each.executing).map(|each| each.applied);
        let by_half = reached_by(applied.clone().count().div_ceil(2), applied).unwrap_or(decided);
        // Pacing alone cannot keep a replica within the log: one large batch may fill it.
        let awaited = self.peers.iter().filter(|peer| peer.is_awaited(now));
        Horizon {
            unneeded: members.map(|each| each.applied).min().unwrap_or(0),
            safe: awaited.map(|peer| peer.ack.progress.applied).fold(by_half, Slot::min),
        }
    }

    /// The acceptor that should coordinate: the most preferred of the fit ones that keep up, or of
    /// all that keep up if none is fit.
    fn best(&self, log: &Log, now: Duration) -> Option<NodeId> {
        let keeping_up = self.peers.iter().filter(|peer| {
            let answers = peer.ack.round > 0 && now < peer.heard_at + FETCH_AFTER;
            peer.votes && answers && log.bytes_from(peer.ack.matched) <= 2 * WINDOW_BYTES
        });
        keeping_up.min_by_key(|peer| !peer.ack.fit).map(|peer| peer.node)
    }
}

/// The highest of `values` that at least `count` of them reach.
fn reached_by<T: Ord + Copy>(count: usize, values: impl Iterator<Item = T> + Clone) -> Option<T> {
    let reached = |value: &T| values.clone().filter(|other| other >= value).count() >= count;
    values.clone().filter(reached).max()
}

impl Stream {
    /// How many proposals are undecided.
    pub fn in_flight(&self) -> u64 {
        self.log.end() - self.log.decided()
    }

    /// Whether this member coordinates and should take another batch: the pipeline and the log have
    /// room, and the replicas keep up.
    pub fn has_room(&self) -> bool {
        let Role::Coordinator(coordinator) = &self.role else { return false };
        self.log.bytes_from(self.log.decided()) < WINDOW_BYTES
            && self.log.bytes_from(self.log.first()) <= self.config.log_bytes
            && !coordinator.peers.iter().any(|peer| peer.holds_back(&self.log, self.now))
    }

    /// Proposes `batch` for the next slot. It is lost if the coordinator changes too soon. A batch
    /// that others wait for may be proposed without [room](Self::has_room).
    ///
    /// # Panics
    ///
    /// Unless this member [coordinates](Self::is_coordinator).
    pub fn propose(&mut self, batch: Batch) {
        assert!(self.is_coordinator(), "only a coordinator proposes");
        self.log.put(self.log.end(), Vote { ballot: self.promised, batch });
        self.count_votes();
    }

    /// Starts to order a read that has just arrived, if this member coordinates. One round of
    /// messages confirms all the reads of a turn.
    pub fn read_index(&mut self) -> Option<ReadIndex> {
        let Role::Coordinator(coordinator) = &mut self.role else { return None };
        coordinator.round_wanted = true;
        // A follower can know a slot as decided before its coordinator does, so the index is the end
        // of the log. That also covers the open slots of earlier coordinators.
        let slot =
            if planted(Bug::DecidedAsReadIndex) { self.log.decided() } else { self.log.end() };
        Some(ReadIndex { slot, ballot: self.promised, round: coordinator.round + 1 })
    }

    /// Whether the office in which the read arrived still lasts. If not, it is never confirmed.
    pub fn may_confirm(&self, read: ReadIndex) -> bool {
        self.is_coordinator() && read.ballot == self.promised
    }

    /// Whether the read may be answered.
    pub fn is_confirmed(&self, read: ReadIndex) -> bool {
        let Role::Coordinator(coordinator) = &self.role else { return false };
        let confirmed = coordinator.quorum_reached(|peer| peer.ack.round) >= read.round;
        self.may_confirm(read)
            && read.slot <= self.log.decided()
            && (confirmed || planted(Bug::UnconfirmedRead))
    }

    pub(crate) fn on_ack(&mut self, from: NodeId, ack: Ack) {
        let Role::Coordinator(coordinator) = &mut self.role else { return };
        if ack.ballot != self.promised || ack.round > coordinator.round {
            return;
        }
        let next_round = coordinator.round + 1;
        let Some(peer) = coordinator.peer(from) else { return };
        peer.record(ack, &self.config, &self.log, self.now);
        coordinator.round_wanted |= peer.rewind(ack, next_round);
        self.count_votes();
    }

    /// Takes in the progress of a member that learns by fetching. It is a fact in any ballot.
    pub(crate) fn on_progress(&mut self, member: NodeId, progress: Progress) {
        if let Role::Coordinator(coordinator) = &mut self.role
            && let Some(peer) = coordinator.peer(member)
        {
            peer.record_progress(progress, &self.config, &self.log, self.now);
        }
    }

    /// Decides what a quorum has voted for. The coordinator's own votes count here and nowhere else.
    pub(crate) fn count_votes(&mut self) {
        let progress = self.progress();
        let Role::Coordinator(coordinator) = &mut self.role else { return };
        let own = Ack {
            ballot: self.promised,
            round: coordinator.round,
            matched: self.log.end(),
            missing: false,
            progress,
            fit: self.fit,
        };
        if let Some(me) = coordinator.peer(self.config.me) {
            me.record(own, &self.config, &self.log, self.now);
        }
        self.log.decide(coordinator.quorum_reached(|peer| peer.ack.matched));
    }

    pub(crate) fn tick_coordinator(&mut self) {
        let Role::Coordinator(coordinator) = &mut self.role else { return };
        let heartbeat_due = self.now >= coordinator.heartbeat_at;
        if std::mem::take(&mut coordinator.round_wanted) || heartbeat_due {
            coordinator.round += 1;
        }
        if heartbeat_due {
            coordinator.heartbeat_at = self.now + HEARTBEAT_INTERVAL;
        }
        self.count_votes();
        self.feed_peers();
        if heartbeat_due {
            self.review_office();
        }
    }

    fn feed_peers(&mut self) {
        let Role::Coordinator(coordinator) = &mut self.role else { return };
        self.horizon.raise(coordinator.horizon(self.log.decided(), self.now));
        let lead = Lead {
            ballot: self.promised,
            round: coordinator.round,
            first: self.log.first(),
            decided: self.log.decided(),
            voted: self.log.end(),
            horizon: self.horizon,
        };
        for peer in coordinator.peers.iter_mut().filter(|peer| peer.node != self.config.me) {
            peer.feed(lead, &self.config, &self.log, &mut self.outbox);
        }
    }

    /// Steps down without a quorum, so that the followers left are free to elect another. Invites a
    /// better coordinator, which spreads coordinators again after a failure.
    fn review_office(&mut self) {
        let Role::Coordinator(coordinator) = &mut self.role else { return };
        if self.now > coordinator.quorum_reached(|peer| peer.heard_at) + ELECTION_TIMEOUT {
            return self.step_down();
        }
        match coordinator.best(&self.log, self.now).filter(|&best| best != self.config.me) {
            Some(_) if self.now < coordinator.handover_at => return,
            Some(best) => self.outbox.send(best, Body::Invite { ballot: self.promised }),
            None => {}
        }
        coordinator.handover_at = self.now + HANDOVER_AFTER;
    }
}
