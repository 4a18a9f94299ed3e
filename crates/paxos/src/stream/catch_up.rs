//! Learning decided slots from any peer, for a member that no coordinator feeds.

use std::time::Duration;

use super::{Role, Stream};
use crate::config::{FETCH_AFTER, HEARTBEAT_INTERVAL};
use crate::log::Value;
use crate::message::{Body, Source};
use crate::round_trip::stretched;
use crate::{Ballot, NodeId, Route, Slot};

/// Asks one peer at a time, and stays with one that hears the coordinator. Asking again is harmless:
/// a peer sends a slot twice only when it is told of a gap.
pub(crate) struct Fetcher {
    ask_at: Duration,
    /// Counts through the peers.
    turn: usize,
    /// The slot last asked for.
    asked: Slot,
    /// A peer that has sent slots which did not arrive, and in which pass.
    gap: Option<(NodeId, u32)>,
    /// The way through a peer that hears a coordinator, and when that peer was last heard.
    relay: Option<(Route, Duration)>,
}

impl Fetcher {
    pub(crate) fn new(now: Duration) -> Self {
        Self { ask_at: now + FETCH_AFTER, turn: 0, asked: 0, gap: None, relay: None }
    }

    pub(crate) fn hurry(&mut self, now: Duration) {
        self.ask_at = now;
    }

    /// Takes in a sign of life from `peer`, whose answers may be behind a large slot.
    pub(crate) fn hear(&mut self, peer: NodeId, now: Duration) {
        if let Some((_, at)) = self.relay.as_mut().filter(|(route, _)| route.next_hop == peer) {
            *at = now;
        }
    }

    pub(crate) fn forget_relay(&mut self, peer: Option<NodeId>) {
        self.relay.take_if(|(route, _)| peer.is_none_or(|peer| route.next_hop == peer));
    }
}

impl Stream {
    /// The way through a peer, if that was heard within the stretched `timeout`.
    pub(crate) fn relay(&self, timeout: Duration) -> Option<Route> {
        let (route, at) = self.fetcher.relay?;
        (self.now < at + stretched(timeout, self.round_trip(route.next_hop))).then_some(route)
    }

    pub(crate) fn tick_fetcher(&mut self) {
        if self.now < self.fetcher.ask_at || self.journal.is_full() {
            return;
        }
        let source = match &self.role {
            Role::Follower(_) if self.has_heard_leader(FETCH_AFTER) => None,
            Role::Follower(_) if self.members().includes(self.config.me) => self.next_source(),
            Role::Candidate(candidate) => candidate.ahead_of(self.log.decided()),
            _ => None,
        };
        let Some(source) = source else { return self.fetcher.forget_relay(None) };
        self.fetcher.ask_at = self.now + HEARTBEAT_INTERVAL;
        self.fetcher.asked = self.log.decided();
        let gap_in = self.fetcher.gap.take_if(|(peer, _)| *peer == source).map(|(_, pass)| pass);
        let (from, progress) = (self.fetcher.asked, self.own_ack().progress);
        self.outbox.send(source, Body::Fetch { from, gap_in, progress });
    }

    fn next_source(&mut self) -> Option<NodeId> {
        if let Some(route) = self.relay(FETCH_AFTER) {
            return Some(route.next_hop);
        }
        let mut peers = self.membership.members.all().filter(|&node| node != self.config.me);
        self.fetcher.turn = (self.fetcher.turn + 1).checked_rem(peers.clone().count())?;
        peers.nth(self.fetcher.turn)
    }

    pub(crate) fn on_decided(&mut self, promised: Ballot, slot: Slot, value: Value) {
        if slot == self.log.decided() && self.may_learn_under(promised) {
            self.learn(value);
        }
    }

    pub(crate) fn on_fetched(&mut self, from: NodeId, source: Source) {
        if source.first > self.log.decided() && self.may_learn_under(source.promised) {
            self.skip_to(source.first);
        }
        self.horizon.raise(source.horizon);
        if source.sent > self.log.decided() {
            self.fetcher.gap = Some((from, source.pass));
        }
        if !source.led {
            self.fetcher.forget_relay(Some(from));
        } else if self.relay(FETCH_AFTER).is_none_or(|route| route.next_hop == from) {
            self.fetcher.relay =
                Some((Route { ballot: source.promised, next_hop: from }, self.now));
        }
        if self.log.decided() > self.fetcher.asked {
            self.fetcher.hurry(self.now);
            if let Role::Candidate(_) = self.role {
                self.prolong_candidacy(Duration::MAX);
            }
        }
        self.try_to_lead();
    }

    /// Adopts the promise of a peer that tells of decisions. Otherwise this member could acknowledge
    /// those slots to an older coordinator that proposed something else in them.
    fn may_learn_under(&mut self, promised: Ballot) -> bool {
        self.raise_promise(promised);
        !self.is_coordinator()
    }
}
