//! Confirmed reads that wait for their replica to execute up to their index.

use std::collections::VecDeque;

use psmr_paxos::Slot;

use crate::support::BufferPool;
use crate::wire::{LaneId, Run};

/// Reads are dropped while those that wait take more memory than this, and their clients ask again.
const BYTES_MAX: usize = 16 << 20;
/// Behind so many, reads share a buffer and wait for the latest of their slots.
const SEPARATE_MAX: usize = 32;

#[derive(Default)]
pub(crate) struct Reads {
    /// Oldest first: the slot to reach, and the runs.
    waiting: VecDeque<(Slot, Vec<u8>)>,
    bytes: usize,
    buffers: BufferPool,
}

impl Reads {
    pub(super) fn push(&mut self, slot: Slot, runs: &[u8]) {
        let is_long = self.waiting.len() > SEPARATE_MAX;
        let has_room =
            |(_, last): &&mut (Slot, Vec<u8>)| last.len() + runs.len() <= last.capacity();
        if let Some((last_slot, last)) =
            self.waiting.back_mut().filter(|_| is_long).filter(has_room)
        {
            *last_slot = slot.max(*last_slot);
            last.extend_from_slice(runs);
        } else if self.bytes < BYTES_MAX {
            let runs = self.buffers.copy_of(runs);
            self.bytes += runs.capacity();
            self.waiting.push_back((slot, runs));
        }
    }

    /// The oldest with their index, if they wait for no more than the slots before `applied`.
    pub(crate) fn due(&self, applied: Slot) -> Option<(Slot, &[u8])> {
        self.waiting
            .front()
            .filter(|(slot, _)| *slot <= applied)
            .map(|(slot, runs)| (*slot, &runs[..]))
    }

    pub(crate) fn pop(&mut self) {
        if let Some((_, runs)) = self.waiting.pop_front() {
            self.bytes -= runs.capacity();
            self.buffers.keep(runs);
        }
    }
}

/// The latest attempts whose replies did not fit. Their clients send all later reads again, so the runs
/// that are on their way would only make long replies for nobody.
#[derive(Default)]
pub(super) struct Overflows(VecDeque<(u64, LaneId, u32)>);

impl Overflows {
    const KEPT: usize = 16;

    pub(super) fn note(&mut self, run: &Run) {
        self.0.truncate(Self::KEPT - 1);
        self.0.push_front((run.proxy, run.lane, run.attempt));
    }

    pub(super) fn contains(&self, run: &Run) -> bool {
        self.0.contains(&(run.proxy, run.lane, run.attempt))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_small_reads_are_all_kept_and_none_is_due_early() {
        let mut reads = Reads::default();
        (0..100_000).for_each(|slot: Slot| reads.push(slot, &slot.to_le_bytes()));
        let mut served = Vec::new();
        for applied in 0..100_000 {
            while let Some((_, runs)) = reads.due(applied) {
                served.extend(runs.as_chunks().0.iter().map(|&slot| Slot::from_le_bytes(slot)));
                reads.pop();
            }
            assert!(served.last() <= Some(&applied));
        }
        assert!(served.into_iter().eq(0..100_000));
    }
}
