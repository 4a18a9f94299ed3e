//! Learning decided slots from any peer, for a member that no coordinator feeds.

use std::time::Duration;

use crate::config::{ELECTION_TIMEOUT, FETCH_AFTER, HEARTBEAT_INTERVAL, WINDOW_BYTES};
use crate::log::Value;
use crate::message::{Body, Horizon, Progress};
use crate::stream::{Role, Stream};
use crate::{Ballot, NodeId, Slot};

/// Asks one peer at a time, and stays with one that hears the coordinator.
pub(crate) struct Fetcher {
    ask_at: Duration,
    /// Counts through the peers.
    turn: usize,
    /// The slot last asked for.
    asked: Slot,
    /// The peer that last answered while it heard a coordinator, and when.
    relay: Option<(NodeId, Duration)>,
}

impl Fetcher {
    pub(crate) fn new(now: Duration) -> Self {
        Self { ask_at: now + FETCH_AFTER, turn: 0, asked: 0, relay: None }
    }

    pub(crate) fn hurry(&mut self, now: Duration) {
        self.ask_at = now;
    }

    pub(crate) fn is_relayed(&self, now: Duration) -> bool {
        self.relay.is_some_and(|(_, at)| now < at + ELECTION_TIMEOUT)
    }
}

impl Stream {
    pub(crate) fn tick_fetcher(&mut self) {
        if self.now < self.fetcher.ask_at || self.journal.is_full() {
            return;
        }
        let source = match &self.role {
            Role::Follower(follower) if follower.heard(self.now, FETCH_AFTER) => None,
            Role::Follower(_) if self.members().includes(self.config.me) => self.next_source(),
            Role::Candidate(candidate) => candidate.ahead_of(self.log.decided()),
            _ => None,
        };
        if let Some(source) = source {
            self.fetcher.ask_at = self.now + HEARTBEAT_INTERVAL;
            self.fetcher.asked = self.log.decided();
            let (from, progress) = (self.fetcher.asked, self.own_ack().progress);
            self.outbox.send(source, Body::Fetch { from, progress });
        }
    }

    fn next_source(&mut self) -> Option<NodeId> {
        if let Some((relay, _)) = self.fetcher.relay.filter(|(_, at)| self.now < *at + FETCH_AFTER)
        {
            return Some(relay);
        }
        let mut peers = self.membership.members.all().filter(|&node| node != self.config.me);
        self.fetcher.turn = (self.fetcher.turn + 1).checked_rem(peers.clone().count())?;
        peers.nth(self.fetcher.turn)
    }

    pub(crate) fn on_fetch(&mut self, to: NodeId, from: Slot, progress: Progress) {
        // A coordinator that heard nothing of the replicas would fill its log, and then stop.
        match self.coordinator().filter(|&coordinator| coordinator != self.config.me) {
            Some(coordinator) => {
                self.outbox.send(coordinator, Body::Relayed { member: to, progress });
            }
            None => self.on_progress(to, progress),
        }
        let (promised, log) = (self.promised, &self.log);
        for slot in from..log.decided() {
            let within_window = log.offset(slot) - log.offset(from) < WINDOW_BYTES;
            let Some(vote) = log.get(slot).filter(|_| within_window) else { break };
            let decided = Body::Decided { promised, slot, kind: vote.value.kind };
            self.outbox.send_with(to, decided, &vote.value.bytes);
        }
        let (first, horizon, led) = (log.first(), self.horizon, self.coordinator().is_some());
        self.outbox.send(to, Body::Fetched { promised, first, horizon, led });
    }

    pub(crate) fn on_decided(&mut self, promised: Ballot, slot: Slot, value: Value) {
        if slot == self.log.decided() && self.may_learn_under(promised) {
            self.learn(value);
        }
    }

    pub(crate) fn on_fetched(
        &mut self,
        from: NodeId,
        promised: Ballot,
        first: Slot,
        horizon: Horizon,
        led: bool,
    ) {
        if first > self.log.decided() && self.may_learn_under(promised) {
            self.skip_to(first);
        }
        self.horizon.raise(horizon);
        if led {
            self.fetcher.relay = Some((from, self.now));
        }
        if self.log.decided() > self.fetcher.asked {
            self.fetcher.hurry(self.now);
            if let Role::Candidate(_) = self.role {
                self.canvass_at = self.now + ELECTION_TIMEOUT;
            }
        }
        self.try_to_take_office();
    }

    /// Adopts the promise of a peer that tells of decisions. Otherwise this member could acknowledge
    /// those slots to an older coordinator that proposed something else in them.
    fn may_learn_under(&mut self, promised: Ballot) -> bool {
        self.raise_promise(promised);
        !self.is_coordinator()
    }
}
