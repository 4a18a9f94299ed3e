//! What a log has been given and has not yet begun to write.

use std::collections::VecDeque;

use super::page;
use crate::aligned::{Aligned, PAGE_BYTES};

/// One buffer fills while the other is written.
const FREE_BUFFERS_MAX: usize = 2;
/// A buffer that a burst has grown beyond this is not kept.
const FREE_BUFFER_BYTES_MAX: usize = 2 << 20;

/// A point in the sequence of appends and changes of state: how many there have been.
pub(super) type Progress = u64;

/// A reason to write the state file. Even an empty one moves the high-water mark.
#[derive(Default)]
pub(super) struct StateChange {
    pub(super) opaque: Option<Vec<u8>>,
    pub(super) trim_slot: u64,
}

/// Records for one write, and the change of state that comes after them.
#[derive(Default)]
pub(super) struct Run {
    pub(super) pages: Aligned,
    pub(super) slot_max: u64,
    pub(super) change: Option<StateChange>,
    /// What is durable once all of this is.
    pub(super) reaches: Progress,
    /// Whether further records need a run of their own.
    closed: bool,
}

#[derive(Default)]
pub(super) struct Queue {
    runs: VecDeque<Run>,
    free: Vec<Vec<u8>>,
    pub(super) appended: Progress,
}

impl Queue {
    pub(super) fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub(super) fn append(&mut self, slot: u64, parts: &[&[u8]], length: usize) {
        if self.runs.back().is_some_and(|run| run.closed) {
            self.open_run();
        }
        let run = self.count_call();
        page::push_record(&mut run.pages, slot, parts, length);
        run.slot_max = run.slot_max.max(slot);
    }

    pub(super) fn set_state(&mut self, opaque: &[u8]) {
        // Later records must not reach the disk before this does.
        self.count_call().closed = true;
        self.change_state().opaque = Some(opaque.to_vec());
    }

    /// The change that follows all records so far.
    pub(super) fn change_state(&mut self) -> &mut StateChange {
        self.last_run().change.get_or_insert_default()
    }

    /// Sees to it that another page is written, if only an empty one.
    pub(super) fn demand_page(&mut self) {
        self.last_run();
    }

    /// The oldest run, or as much of it as fits, in whole pages.
    pub(super) fn take(&mut self, pages_max: usize) -> Option<Run> {
        let mut run = self.runs.pop_front()?;
        page::close_page(&mut run.pages);
        if run.pages.len() <= pages_max * PAGE_BYTES {
            return Some(run);
        }
        let mut front = Run { pages: self.buffer(), slot_max: run.slot_max, ..Run::default() };
        run.pages.move_front(pages_max, &mut front.pages);
        // Or it might grow as fast as it is written, and never count as synced.
        run.closed = true;
        self.runs.push_front(run);
        Some(front)
    }

    pub(super) fn buffer(&mut self) -> Aligned {
        Aligned::reuse(self.free.pop().unwrap_or_default())
    }

    pub(super) fn give_back(&mut self, buffer: Vec<u8>) {
        if self.free.len() < FREE_BUFFERS_MAX && buffer.capacity() <= FREE_BUFFER_BYTES_MAX {
            self.free.push(buffer);
        }
    }

    fn count_call(&mut self) -> &mut Run {
        self.appended += 1;
        let appended = self.appended;
        let run = self.last_run();
        run.reaches = appended;
        run
    }

    fn last_run(&mut self) -> &mut Run {
        if self.runs.is_empty() {
            self.open_run();
        }
        self.runs.back_mut().expect("there is a run")
    }

    fn open_run(&mut self) {
        let pages = self.buffer();
        self.runs.push_back(Run { pages, ..Run::default() });
    }
}
