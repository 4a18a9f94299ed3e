//! Confirmed reads that wait for their replica to execute up to their index.

use std::collections::VecDeque;

use psmr_paxos::Slot;

/// More reads than this are dropped while they wait, and their clients ask again.
const BYTES_MAX: usize = 16 << 20;
/// What is kept of the queue's memory after a burst.
const RESTING_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(crate) struct Reads {
    /// Oldest first: the slot to reach, and the length of the runs.
    waiting: VecDeque<(Slot, usize)>,
    /// Their bytes, from `start` on.
    runs: Vec<u8>,
    start: usize,
}

impl Reads {
    pub(super) fn push(&mut self, slot: Slot, runs: &[u8]) {
        if self.runs.len() - self.start < BYTES_MAX && !runs.is_empty() {
            self.runs.extend_from_slice(runs);
            self.waiting.push_back((slot, runs.len()));
        }
    }

    /// The oldest, if they wait for no more than the slots before `applied`.
    pub(crate) fn due(&self, applied: Slot) -> Option<&[u8]> {
        let (_, length) = self.waiting.front().filter(|(slot, _)| *slot <= applied)?;
        Some(&self.runs[self.start..][..*length])
    }

    pub(crate) fn pop(&mut self) {
        self.start += self.waiting.pop_front().map_or(0, |(_, length)| length);
        if 2 * self.start >= self.runs.len() {
            self.runs.drain(..std::mem::take(&mut self.start));
            self.runs.shrink_to(RESTING_BYTES.max(2 * self.runs.len()));
        }
    }
}
