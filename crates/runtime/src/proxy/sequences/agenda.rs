//! Which sequences have something to do, so that a turn need not look at those that only wait.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use crate::proxy::lane::Lane;
use crate::proxy::order::CommandRef;

#[derive(Default)]
pub(super) struct Agenda {
    due: Vec<u32>,
    /// By lane: the sequences that are due once the command of a number is settled.
    waiting: Vec<BinaryHeap<Reverse<(u64, u32)>>>,
    /// No command is to be given up before this.
    pub(super) deadline: Option<Duration>,
}

/// What the agenda has of one sequence, so that it has nothing twice.
#[derive(Default)]
pub(super) struct Entry {
    pub(super) is_due: bool,
    awaited: Option<CommandRef>,
}

impl Agenda {
    #[inline]
    pub(super) fn add(&mut self, sequence: u32, entry: &mut Entry) {
        if !std::mem::replace(&mut entry.is_due, true) {
            self.due.push(sequence);
        }
    }

    /// Has `sequence` be due once the `awaited` command is settled.
    pub(super) fn add_after(&mut self, awaited: CommandRef, sequence: u32, entry: &mut Entry) {
        if entry.awaited.replace(awaited) != Some(awaited) {
            self.waiting.resize_with(self.waiting.len().max(awaited.lane + 1), BinaryHeap::new);
            self.waiting[awaited.lane].push(Reverse((awaited.number, sequence)));
        }
    }

    pub(super) fn note_deadline(&mut self, deadline: Option<Duration>) {
        self.deadline = self.deadline.into_iter().chain(deadline).min();
    }

    /// Moves the sequences that are due to `taken`, in the order in which they came to be.
    pub(super) fn take_due(&mut self, lanes: &[Lane], taken: &mut Vec<u32>) {
        for (waiting, lane) in self.waiting.iter_mut().zip(lanes) {
            while let Some(&Reverse((number, sequence))) = waiting.peek()
                && number < lane.settled()
            {
                taken.push(sequence);
                waiting.pop();
            }
        }
        taken.append(&mut self.due);
    }
}
