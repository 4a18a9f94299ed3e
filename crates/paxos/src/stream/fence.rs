//! Fences, which say how much of the log may be dropped while some replica still needs it.
//!
//! A replica executes several streams, and is of use only while it has missed nothing in any of
//! them. If each stream went by who has executed its own slots, each could leave another replica
//! behind, and none would be left to take a snapshot from. So a stream goes by fences: points that
//! cut through all streams at once, one after the other. Whichever is the latest that any stream has
//! relied on, half of the replicas have passed it in every stream.
//!
//! The driver makes them. A coordinator [wants](Stream::poll_fence_wanted) one when its log fills;
//! its node [asks](Stream::ask_for_fence) in the stream that orders them; that stream's coordinator
//! [proposes](Stream::propose_fence) it; and replicas [say](Stream::set_fenced) that they are past it.

use std::time::Duration;

use super::{Role, Stream};
use crate::Slot;
use crate::config::ELECTION_TIMEOUT;

/// A coordinator's dealings with fences.
#[derive(Default)]
pub(crate) struct Fencing {
    /// The driver has yet to hear that one is wanted.
    wanted: bool,
    /// How far the replicas had executed when one was last wanted, and when to want it again.
    wanted_for: Slot,
    again_at: Duration,
    /// In the stream that orders them: the slot after the last one proposed.
    proposed: Slot,
}

impl Stream {
    /// Whether this coordinator has come to want a fence since it was last asked.
    pub fn poll_fence_wanted(&mut self) -> bool {
        let Role::Coordinator(coordinator) = &mut self.role else { return false };
        std::mem::take(&mut coordinator.fencing.wanted)
    }

    /// Has this stream's coordinator, whoever that is or will be, propose a fence.
    pub fn ask_for_fence(&mut self) {
        self.fence_asked = self.log.decided() + 1;
    }

    /// Whether a member has asked this coordinator for a fence, and it could propose one now.
    pub fn is_fence_due(&self) -> bool {
        let Role::Coordinator(coordinator) = &self.role else { return false };
        coordinator.fence_asked() > coordinator.fencing.proposed && self.is_open()
    }

    /// Proposes `batch` as the fence that [is due](Self::is_fence_due). It needs no room.
    pub fn propose_fence(&mut self, batch: &[u8]) {
        self.propose(batch);
        if let Role::Coordinator(coordinator) = &mut self.role {
            coordinator.fencing.proposed = self.log.end().max(coordinator.fence_asked());
        }
    }

    /// Says that this replica has passed a fence in all its streams, and has
    /// [secured](Self::secure) it in each. Here it comes after the slots before `frontier`.
    pub fn set_fenced(&mut self, frontier: Slot) {
        self.fenced = frontier;
    }

    /// Wants a fence for each half of the log that half of the replicas have `executed`. If they
    /// have executed everything and still no fence has come of it, one was lost in a crash.
    pub(crate) fn tick_fencing(&mut self, executed: Slot) {
        let Role::Coordinator(coordinator) = &mut self.role else { return };
        let (log, safe, fencing) = (&self.log, self.horizon.safe, &mut coordinator.fencing);
        let is_far = |from| log.offset(executed) > log.offset(from) + self.config.log_bytes / 2;
        let is_overdue = executed == log.end() && self.now >= fencing.again_at;
        if is_far(safe) && (is_far(fencing.wanted_for) || is_overdue) {
            (fencing.wanted, fencing.wanted_for) = (true, executed);
            fencing.again_at = self.now + ELECTION_TIMEOUT;
        }
    }
}
