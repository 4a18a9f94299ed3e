//! Slots that a driver counts on before they are decided.
//!
//! What is decided in them may differ from what was voted for, or they may stay empty, if the
//! coordinator changes. So a member that comes to [wait](Stream::await_slots) for them has whoever
//! coordinates [fill](Stream::is_filler_due) them.

use super::{Role, Stream};
use crate::{Batch, Slot};

/// How far beyond the decided slots a driver may count, and so the most that are filled at once.
const IMMINENT_SLOTS_MAX: u64 = 64;
/// More than this takes long enough to decide that nothing should be made to wait for it.
const IMMINENT_BYTES_MAX: u64 = 128 << 10;

impl Stream {
    /// This member has voted in the undecided slots before this, and they should soon be decided.
    pub fn imminent(&self) -> Slot {
        let (log, decided) = (&self.log, self.log.decided());
        let is_near = |end: &Slot| log.offset(*end) - log.offset(decided) <= IMMINENT_BYTES_MAX;
        let ends = decided + 1..=log.end().min(decided + IMMINENT_SLOTS_MAX);
        ends.rev().find(is_near).unwrap_or(decided)
    }

    /// The batch that is decided in `slot`, or else that this member has voted for.
    pub fn voted_batch(&self, slot: Slot) -> Option<&Batch> {
        self.log.batch(slot)
    }

    /// Says that this replica cannot go on until the slots before `frontier` are decided, which some
    /// member has taken to be [imminent](Self::imminent).
    pub fn await_slots(&mut self, frontier: Slot) {
        // Only what may be news to the coordinator, since each change takes a message. Votes of an earlier
        // ballot are no sign that it has those slots.
        let proposed = match &self.role {
            Role::Follower(follower) => follower.matched(&self.log),
            _ => self.log.end(),
        };
        if frontier > proposed {
            self.awaited = frontier;
        }
    }

    /// Whether a member waits for a slot in which this coordinator has proposed nothing. Any batch
    /// will do, and needs no room.
    pub fn is_filler_due(&self) -> bool {
        let Role::Coordinator(coordinator) = &self.role else { return false };
        let unfilled = self.log.end() + 1..=self.log.decided() + IMMINENT_SLOTS_MAX;
        coordinator.awaited().any(|frontier| unfilled.contains(&frontier)) && self.is_open()
    }
}
