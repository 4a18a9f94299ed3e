//! Finds the latest fence that a whole replica has passed, and would pass again after a crash.
//!
//! A fence is a batch of `all` that names every group and holds nothing. The streams go by fences
//! to drop slots that a lagging replica needs, so that they never all leave a different one behind.

use std::collections::VecDeque;

use psmr_paxos::{Slot, Stream};

use super::SharedProgress;

/// One worker's fences that are not known to be secure in every stream.
#[derive(Default)]
pub(crate) struct Fences {
    /// Oldest first: the frontier of `all` behind each, and its marker's slot in the group's stream.
    passed: VecDeque<(Slot, Slot)>,
    /// How many of them are secure in this worker's streams.
    secure: usize,
}

impl Fences {
    pub(crate) fn pass(&mut self, slot: Slot, marker_slot: Slot) {
        self.passed.push_back((slot + 1, marker_slot));
    }

    /// Tells the streams of this `worker` of the fences that every worker has secured.
    pub(crate) fn report(
        &mut self,
        worker: usize,
        progress: &SharedProgress,
        group: &mut Stream,
        mut all: Option<&mut Stream>,
    ) {
        while let Some(&(fence, marker_slot)) = self.passed.get(self.secure) {
            let in_all = all.as_mut().is_none_or(|all| all.secure(fence));
            if !(group.secure(marker_slot + 1) && in_all) {
                break;
            }
            progress.note_fence(worker, fence);
            self.secure += 1;
        }
        while let Some((fence, marker_slot)) =
            self.passed.pop_front_if(|(fence, _)| progress.is_past(*fence))
        {
            group.set_fenced(marker_slot);
            all.iter_mut().for_each(|all| all.set_fenced(fence));
            self.secure -= 1;
        }
    }
}
