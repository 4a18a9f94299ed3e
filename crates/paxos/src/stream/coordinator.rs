//! Coordinating: proposing, counting votes, confirming reads and handing over.

use std::cmp::Reverse;
use std::ops::Range;
use std::time::Duration;

use super::fence::Fencing;
use super::membership::Drain;
use super::peer::{Need, Peer};
use super::{Role, Stream};
use crate::config::{HANDOVER_AFTER, HEARTBEAT_INTERVAL, WINDOW_BYTES_MIN};
use crate::log::{Kind, Log};
use crate::message::{Ack, Body, Horizon, Lead, Progress};
use crate::plant::{Bug, planted};
use crate::{Ballot, Members, NodeId, Slot};

/// How far the others may get ahead of the coordinator's own disk.
const UNSYNCED_BYTES_MAX: u64 = 8 << 20;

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
    /// The members, and those of the goal, who are fed so that they can catch up first.
    peers: Vec<Peer>,
    round: u64,
    /// A read or a rewind waits for the next round to start.
    round_wanted: bool,
    pub(crate) heartbeat_at: Duration,
    /// The latest slots that were proposed thriftily, one after the other.
    thrifty: Range<Slot>,
    /// When to invite a better coordinator, if one is at hand all the while.
    handover_at: Duration,
    pub(crate) drain: Drain,
    pub(crate) fencing: Fencing,
}

impl Coordinator {
    pub(crate) fn new(now: Duration) -> Self {
        Self {
            peers: Vec::new(),
            round: 0,
            round_wanted: false,
            heartbeat_at: now,
            thrifty: 0..0,
            handover_at: now + HANDOVER_AFTER,
            drain: Drain::default(),
            fencing: Fencing::default(),
        }
    }

    /// When there is something to send, if nothing arrives before.
    pub(crate) fn next_tick(&self) -> Duration {
        self.peers.iter().filter_map(Peer::held_until).fold(self.heartbeat_at, Duration::min)
    }

    pub(crate) fn hear(&mut self, node: NodeId, now: Duration) {
        if let Some(peer) = self.peer(node) {
            peer.heard_at = now;
        }
    }

    pub(crate) fn peer(&mut self, node: NodeId) -> Option<&mut Peer> {
        self.peers.iter_mut().find(|peer| peer.node == node)
    }

    /// Those of `nodes`, in their order.
    pub(crate) fn peers_among<'a>(
        &'a self,
        nodes: &'a [NodeId],
    ) -> impl Iterator<Item = &'a Peer> + Clone {
        nodes.iter().filter_map(|&node| self.peers.iter().find(|peer| peer.node == node))
    }

    /// The highest value of `field` that a quorum has reached.
    fn quorum_reached<T>(&self, members: &Members, field: impl Fn(&Peer) -> T) -> T
    where
        T: Ord + Copy + Default,
    {
        let values = self.peers_among(&members.acceptors).map(&field);
        reached_by(members.quorum(), values).unwrap_or_default()
    }

    /// Whether `node` is among the acceptors that are furthest on, and make a quorum. One that falls
    /// silent is overtaken as soon as another has been fed. The coordinator `me` is one of them unless
    /// the others have `decided` what its own disk lacks.
    fn is_in_first_quorum(
        &self,
        node: NodeId,
        me: NodeId,
        members: &Members,
        decided: Slot,
    ) -> bool {
        let acceptors = self.peers_among(&members.acceptors);
        let rank = |peer: &Peer| (peer.ack.matched, peer.ack.round, Reverse(peer.node));
        acceptors.clone().find(|peer| peer.node == node).is_some_and(|own| {
            let is_ahead = |peer: &&Peer| {
                if peer.node == me { peer.ack.matched >= decided } else { rank(peer) > rank(own) }
            };
            acceptors.filter(is_ahead).count() < members.quorum()
        })
    }

    /// The highest value of `field` that half of the replicas have reached.
    fn half_reached(&self, members: &Members, field: impl Fn(Progress) -> Slot) -> Slot {
        let replicas = self.peers_among(&members.replicas).map(|peer| peer.ack.progress);
        let values = replicas.filter(|progress| progress.executing).map(&field);
        reached_by(members.replicas.len().div_ceil(2), values).unwrap_or(0)
    }

    fn horizon(&self, members: &Members, now: Duration) -> Horizon {
        let applied = |peer: &Peer| peer.ack.progress.applied;
        let by_all = self.peers_among(&members.replicas).map(applied).min().unwrap_or(0);
        let fenced = self.half_reached(members, |Progress { fenced, applied, .. }| {
            if planted(Bug::UnfencedTrim) { applied } else { fenced.min(applied) }
        });
        // Pacing alone cannot keep a replica within the log: one large batch may fill it.
        let awaited = self.peers.iter().filter(|peer| peer.is_awaited(now));
        Horizon {
            unneeded: self.peers.iter().map(applied).min().unwrap_or(0),
            safe: awaited.map(applied).fold(by_all.max(fenced), Slot::min),
            is_full: false,
        }
    }

    pub(crate) fn fence_asked(&self) -> Slot {
        self.peers.iter().map(|peer| peer.ack.progress.fence_asked).max().unwrap_or(0)
    }

    pub(crate) fn awaited(&self) -> impl Iterator<Item = Slot> {
        self.peers.iter().map(|peer| peer.ack.progress.awaited)
    }

    /// The acceptor that should coordinate: the most preferred of the fit ones that keep up, or of
    /// all that keep up if none is fit. A new coordinator answers the clients, so one that has much
    /// left to execute comes last.
    fn best(
        &self,
        (me, favourite): (NodeId, Option<NodeId>),
        members: &Members,
        log: &Log,
        now: Duration,
    ) -> Option<NodeId> {
        let keeping_up = self.peers_among(&members.acceptors).filter(|p| p.keeps_up(log, now));
        let rank = |peer: &&Peer| {
            let is_behind = peer.node != me && peer.has_much_to_execute(log);
            (!peer.ack.fit, is_behind, Some(peer.node) != favourite)
        };
        keeping_up.min_by_key(rank).map(|peer| peer.node)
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

    /// Whether this member may propose: it coordinates, and has not halted for a change of members.
    pub fn is_open(&self) -> bool {
        let Role::Coordinator(coordinator) = &self.role else { return false };
        self.now >= coordinator.drain.until && !self.log.ends_in_open_change()
    }

    /// Whether the stream [is open](Self::is_open) and should take another batch: the pipeline and
    /// the log have room, and the replicas keep up.
    pub fn has_room(&self) -> bool {
        let Role::Coordinator(coordinator) = &self.role else { return false };
        let window = |peer: &Peer| {
            if peer.node == self.config.me { u64::MAX } else { peer.window.limit() }
        };
        let undecided = self.log.bytes_from(self.log.decided());
        self.is_open()
            && (undecided < WINDOW_BYTES_MIN
                || undecided < coordinator.quorum_reached(self.members(), window))
            && !self.is_log_full()
            && self.log.bytes_from(self.synced_point().voted) <= self.unsynced_bytes_max()
            && !coordinator.peers.iter().any(|peer| peer.holds_back(&self.log, self.now))
    }

    fn is_log_full(&self) -> bool {
        self.log.bytes_from(self.horizon.safe) > self.config.log_bytes
    }

    /// On any member: the slot that too few replicas have passed, if the stream takes no batch until
    /// they do.
    pub fn waits_for_replicas_at(&self) -> Option<Slot> {
        self.horizon.is_full.then_some(self.horizon.safe)
    }

    /// Less than the log keeps, because what has left the log can no longer be weighed.
    fn unsynced_bytes_max(&self) -> u64 {
        UNSYNCED_BYTES_MAX.min(self.config.log_bytes / 2)
    }

    /// Proposes `batch` for the next slot. It is lost if the coordinator changes too soon. A batch
    /// that others wait for may be proposed without [room](Self::has_room).
    ///
    /// # Panics
    ///
    /// Unless the stream [is open](Self::is_open).
    pub fn propose(&mut self, batch: &[u8]) {
        assert!(self.is_open(), "only the coordinator of an open stream proposes");
        let value = self.log.value(Kind::Batch, batch);
        self.vote(self.log.end(), self.promised, value);
        self.count_votes();
    }

    /// Like [`propose`](Self::propose), for a batch whose decision only this member waits for. A
    /// quorum gets it at once, and the others within 5 ms, together with later ones.
    pub fn propose_thriftily(&mut self, batch: &[u8]) {
        let slot = self.log.end();
        self.propose(batch);
        if let Role::Coordinator(Coordinator { thrifty, .. }) = &mut self.role {
            *thrifty = if thrifty.end == slot { thrifty.start } else { slot }..slot + 1;
        }
    }

    /// Has every member hear at once of the batches so far, since another one now waits for them.
    pub fn hurry(&mut self) {
        if let Role::Coordinator(coordinator) = &mut self.role {
            coordinator.thrifty = 0..0;
        }
    }

    /// On the coordinator: whether `node` has answered lately.
    pub fn hears(&self, node: NodeId) -> bool {
        let Role::Coordinator(coordinator) = &self.role else { return false };
        coordinator.peers_among(&[node]).any(|peer| peer.answers(self.now))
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

    /// Whether the leadership in which the read arrived still lasts. If not, it is never confirmed.
    pub fn may_confirm(&self, read: ReadIndex) -> bool {
        self.is_coordinator() && read.ballot == self.promised
    }

    /// Whether the read may be answered.
    pub fn is_confirmed(&self, read: ReadIndex) -> bool {
        let Role::Coordinator(coordinator) = &self.role else { return false };
        let round = coordinator.quorum_reached(self.members(), |peer| peer.ack.round);
        self.may_confirm(read)
            && read.slot <= self.log.decided()
            && (round >= read.round || planted(Bug::UnconfirmedRead))
    }

    pub(crate) fn on_ack(&mut self, from: NodeId, ack: Ack) {
        if let Role::Follower(_) = self.role {
            // This node's other traffic would keep the sender waiting for it.
            self.outbox.send(from, Body::Retired { ballot: ack.ballot });
        }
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

    /// Takes in the progress of a member that learns by fetching, from it or from a `relay`. It is a
    /// fact in any ballot.
    pub(crate) fn on_progress(
        &mut self,
        member: NodeId,
        relay: Option<NodeId>,
        progress: Progress,
    ) {
        if let Role::Coordinator(coordinator) = &mut self.role
            && let Some(peer) = coordinator.peer(member)
        {
            peer.relay = relay;
            peer.record_progress(progress, &self.config, &self.log, self.now);
        }
    }

    /// Decides what a quorum has voted for. The coordinator's own votes count here and nowhere else.
    pub(crate) fn count_votes(&mut self) {
        let own = self.own_ack();
        let Role::Coordinator(coordinator) = &mut self.role else { return };
        let own = Ack { round: coordinator.round, ..own };
        if let Some(me) = coordinator.peer(self.config.me) {
            me.record(own, &self.config, &self.log, self.now);
        }
        let chosen = coordinator.quorum_reached(&self.membership.members, |peer| peer.ack.matched);
        self.decide(chosen);
    }

    /// Makes the coordinator's peers the members and those of the goal.
    pub(crate) fn enlist_peers(&mut self) {
        let Role::Coordinator(coordinator) = &mut self.role else { return };
        let nodes = self.membership.members.all().chain(self.goal.iter().flat_map(Members::all));
        coordinator.peers.retain(|peer| nodes.clone().any(|node| node == peer.node));
        for node in nodes {
            if coordinator.peer(node).is_none() {
                let executes = self.membership.members.replicas.contains(&node);
                let round_trip = self.round_trips.get(&node).copied().unwrap_or_default();
                let peer = Peer::new(node, executes, round_trip, &self.config, &self.log, self.now);
                coordinator.peers.push(peer);
            }
        }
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
        self.pursue_goal();
        self.raise_horizon();
        self.feed_peers();
        if heartbeat_due {
            self.review_leadership();
        }
    }

    fn raise_horizon(&mut self) {
        let Role::Coordinator(coordinator) = &self.role else { return };
        self.horizon.raise(coordinator.horizon(&self.membership.members, self.now));
        self.horizon.is_full = self.is_log_full();
    }

    fn feed_peers(&mut self) {
        let Role::Coordinator(coordinator) = &mut self.role else { return };
        let lead = Lead {
            ballot: self.promised,
            round: coordinator.round,
            first: self.log.first(),
            decided: self.log.decided(),
            end: self.log.end(),
            horizon: self.horizon,
        };
        let (me, members, thrifty) =
            (self.config.me, &self.membership.members, &coordinator.thrifty);
        let urgent_before = if thrifty.end == lead.end { thrifty.start } else { lead.end };
        for index in 0..coordinator.peers.len() {
            let node = coordinator.peers[index].node;
            if node != me {
                let need = Need {
                    urgent_before,
                    by_voting: members.decides_by_voting(node, &self.config),
                    in_first_quorum: coordinator.is_in_first_quorum(
                        node,
                        me,
                        members,
                        lead.decided,
                    ),
                };
                coordinator.peers[index].feed(lead, need, &self.log, self.now, &mut self.outbox);
            }
        }
        let executed = coordinator.half_reached(&self.membership.members, |it| it.applied);
        self.tick_fencing(executed);
    }

    /// Steps down without a quorum, so that the followers left are free to elect another. Invites a
    /// better coordinator, which spreads coordinators again after a failure.
    fn review_leadership(&mut self) {
        let timeout = self.election_timeout();
        let Role::Coordinator(coordinator) = &mut self.role else { return };
        let members = &self.membership.members;
        if self.now > coordinator.quorum_reached(members, |peer| peer.heard_at) + timeout {
            return self.step_down();
        }
        let me = self.config.me;
        let best = coordinator.best((me, self.favourite), members, &self.log, self.now);
        match best.filter(|&best| best != me) {
            Some(_) if self.now < coordinator.handover_at && !self.resigned => return,
            Some(best) => self.outbox.send(best, Body::Invite { ballot: self.promised }),
            None => {}
        }
        coordinator.handover_at = self.now + HANDOVER_AFTER;
    }
}
