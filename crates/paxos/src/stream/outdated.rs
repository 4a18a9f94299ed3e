//! A member whose storage may have gone back in time, as when a copy of it is put back.
//!
//! It may have forgotten votes, like one whose log has rotted, and also promises. So it first asks the
//! other acceptors what they have promised, and neither votes nor promises until all have answered.
//! Otherwise it could make a quorum with a coordinator that it has helped to depose.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Stream;
use crate::message::Body;
use crate::{Ballot, HEARTBEAT_INTERVAL, Health, NodeId};

#[derive(Default)]
pub(crate) struct Outdated {
    /// The membership that the answers are of.
    epoch: u32,
    answered: BTreeSet<NodeId>,
    ask_at: Duration,
}

impl Stream {
    /// Says that this member may have started from older records than it had synced. None of this is
    /// stored, so say it again after a restart, unless it [was repaired](Self::is_repaired).
    pub fn set_outdated(&mut self) {
        (self.outdated, self.pre_vote) = (Some(Outdated::default()), None);
        self.outbox.drop_held();
        self.step_down();
    }

    /// Whether this member would be [whole](Health::Whole) even after a crash.
    pub fn is_repaired(&self) -> bool {
        self.health() == Health::Whole && self.journal.state_pending_for(self.now).is_none()
    }

    /// Whether this member may have promised a higher ballot than it knows. No majority can rule that
    /// out: a candidate that holds the promise may be the only one to know of its ballot so far.
    pub(crate) fn may_have_forgotten_promises(&self) -> bool {
        let Some(outdated) = self.outdated.as_ref().filter(|_| self.votes()) else { return false };
        let answers = if outdated.epoch == self.epoch() { outdated.answered.len() } else { 0 };
        answers + 1 < self.members().acceptors.len()
    }

    pub(crate) fn ask_for_promises(&mut self) {
        let (now, is_needed) = (self.now, self.may_have_forgotten_promises());
        if let Some(outdated) = self.outdated.as_mut().filter(|it| is_needed && now >= it.ask_at) {
            outdated.ask_at = now + HEARTBEAT_INTERVAL;
            for acceptor in self.membership.members.acceptors_but(self.config.me) {
                self.outbox.send(acceptor, Body::AskPromised);
            }
        }
    }

    pub(crate) fn on_ask_promised(&mut self, from: NodeId) {
        self.outbox.send(from, Body::Promised { promised: self.promised });
    }

    pub(crate) fn on_promised(&mut self, from: NodeId, promised: Ballot) {
        self.raise_promise(promised);
        let (epoch, counts) = (self.epoch(), self.members().votes(from));
        if let Some(outdated) = self.outdated.as_mut().filter(|_| counts) {
            if std::mem::replace(&mut outdated.epoch, epoch) != epoch {
                outdated.answered.clear();
            }
            outdated.answered.insert(from);
        }
    }

    /// This member holds every vote that could matter in its membership.
    pub(crate) fn note_repair(&mut self) {
        let before = (self.health, self.outdated.is_some());
        if before == (Health::Whole, false) {
            return;
        }
        self.health = Health::Whole;
        // Among the members that an open change leads to, it may have voted already.
        if !self.log.ends_in_open_change() && !self.may_have_forgotten_promises() {
            self.outdated = None;
        }
        if before != (self.health, self.outdated.is_some()) {
            self.save_state();
        }
    }
}
