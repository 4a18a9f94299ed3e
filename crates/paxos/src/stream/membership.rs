//! How a stream's members change.
//!
//! A change is decided in the log by the old members, with nothing else in flight, and only once a
//! quorum of the new acceptors holds every earlier slot. It ends the old members' ballots, and the new
//! ones hold an election. Since the two never decide the same slot, any change is safe in one step.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use super::{Role, Stream};
use crate::config::{ELECTION_TIMEOUT, HEARTBEAT_INTERVAL};
use crate::log::{Kind, Value};
use crate::members::{Members, Membership};
use crate::message::Body;
use crate::round_trip::stretched;
use crate::saved::encode;
use crate::{Ballot, NodeId, Slot};

/// A coordinator's attempt to bring its stream to a halt, for a change.
#[derive(Clone, Copy, Default)]
pub(crate) struct Drain {
    /// No batch is proposed until then.
    pub(crate) until: Duration,
    next_at: Duration,
}

impl Stream {
    /// The latest members that this node knows of; none at first.
    pub fn members(&self) -> &Members {
        &self.membership.members
    }

    /// Rises with each change of members.
    pub fn epoch(&self) -> u32 {
        self.membership.epoch
    }

    /// Gives a new stream its first members, on which they have agreed by other means.
    pub fn found(&mut self, members: Members, now: Duration) {
        self.now = now;
        if self.membership.epoch == 0 {
            let rank = members.acceptors.iter().take_while(|&&id| id != self.config.me).count();
            self.adopt(Membership { epoch: 1, start: 0, members });
            // Time enough for the preferred acceptor's links to come up, so that it goes first.
            self.pre_vote_at = now + ELECTION_TIMEOUT * 2 * rank as u32;
        }
    }

    /// Has the stream change to `goal` whenever this member coordinates and enough of them keep up.
    /// Any change, by whomever, ends the goal.
    pub fn set_goal(&mut self, goal: Option<Members>) {
        self.goal = goal.filter(|goal| goal != self.members());
        self.enlist_peers();
    }

    /// What the stream is about to change to.
    pub fn goal(&self) -> Option<&Members> {
        self.goal.as_ref()
    }

    pub(crate) fn tell_membership(&mut self, to: NodeId) {
        if to != self.config.me {
            self.outbox.send_with(to, Body::Membership, &encode(&self.membership).into());
        }
    }

    pub(crate) fn on_membership(&mut self, bytes: &[u8]) {
        if let Ok(membership) = postcard::from_bytes(bytes) {
            self.adopt(membership);
        }
    }

    /// Adopts the changes in `slots`, which are decided.
    pub(crate) fn adopt_changes(&mut self, slots: Range<Slot>) {
        for slot in slots {
            if let Some(vote) = self.log.get(slot).filter(|vote| vote.value.kind == Kind::Change) {
                self.on_membership(&vote.value.bytes.clone());
            }
        }
        self.learn_own_change();
    }

    /// A member that lacks only the slot of its own membership knows what is in it.
    pub(crate) fn learn_own_change(&mut self) {
        if self.log.decided() + 1 == self.membership.start {
            self.learn(Value { kind: Kind::Change, bytes: encode(&self.membership).into() });
        }
    }

    fn adopt(&mut self, membership: Membership) {
        if membership.epoch <= self.membership.epoch {
            return;
        }
        let old = std::mem::replace(&mut self.membership, membership);
        let (epoch, was_coordinator) = (self.membership.epoch, self.is_coordinator());
        (self.outbox.epoch, self.goal, self.pre_vote) = (epoch, None, None);
        self.promise(Ballot { epoch, round: self.promised.round, node: 0 });
        self.step_down();
        let others: BTreeSet<_> = old.members.all().chain(self.members().all()).collect();
        for node in others.into_iter().filter(|_| old.epoch > 0) {
            self.tell_membership(node);
        }
        if was_coordinator {
            // It has the whole log, so it is the quickest to lead again.
            self.pre_vote_at = self.now;
        } else {
            self.pre_vote_after(HEARTBEAT_INTERVAL);
        }
        self.learn_own_change();
    }

    /// Takes the next step towards the goal.
    pub(crate) fn pursue_goal(&mut self) {
        let (Role::Coordinator(coordinator), Some(goal)) = (&mut self.role, &self.goal) else {
            return;
        };
        let (log, now) = (&self.log, self.now);
        let acceptors = || coordinator.peers_among(&goal.acceptors);
        if acceptors().filter(|peer| peer.keeps_up(log, now)).count() < goal.quorum()
            || !coordinator
                .peers_among(&goal.replicas)
                .any(|p| p.answers(now) && p.ack.progress.executing)
            || log.ends_in_open_change()
        {
            return;
        }
        let holders = acceptors().filter(|peer| peer.ack.decided >= log.end()).count();
        if holders >= goal.quorum() && log.decided() == log.end() {
            let (epoch, slot) = (self.membership.epoch.saturating_add(1), log.end());
            let change = Membership { epoch, start: slot + 1, members: goal.clone() };
            self.vote(
                slot,
                self.promised,
                Value { kind: Kind::Change, bytes: encode(&change).into() },
            );
        } else if now >= coordinator.drain.next_at {
            // If the halt leads nowhere, the stream serves for a while before it tries again.
            let round_trip = acceptors().map(|peer| peer.round_trip).max().unwrap_or_default();
            let halt = stretched(ELECTION_TIMEOUT, 2 * round_trip);
            coordinator.drain = Drain { until: now + halt, next_at: now + 3 * halt };
        }
    }
}
