//! The segments of an open log, and the place where it is written.

use std::collections::VecDeque;
use std::mem;

use super::files::{FIRST_PAGE, Segment};
use super::maintainer::Requests;
use super::page::{self, Position, Stamp};
use super::queue::Run;
use super::state::Mark;
use crate::aligned::PAGE_BYTES;

pub(super) struct Tail {
    pub(super) owner: u64,
    pub(super) segment: Segment,
    pub(super) next_page: u32,
    /// The last page that was given a place.
    pub(super) last: Mark,
    /// No record in `segment` has a higher slot.
    pub(super) slot_max: u64,
    /// The same for each full segment before it, oldest first.
    pub(super) earlier_slots_max: VecDeque<u64>,
}

impl Tail {
    /// How many pages the next write can take, moving on to a spare segment if need be. `None`
    /// while there is no spare.
    pub(super) fn make_room(&mut self, maintainer: &Requests) -> Option<usize> {
        if self.next_page == self.segment.pages {
            self.segment = maintainer.take_spare()?;
            self.next_page = FIRST_PAGE;
            self.earlier_slots_max.push_back(mem::take(&mut self.slot_max));
        }
        Some((self.segment.pages - self.next_page) as usize)
    }

    /// Seals the run's pages as the next of the log, and returns where they go.
    pub(super) fn place(&mut self, run: &mut Run, generation: u64) -> Position {
        let start = Position { segment: self.segment.number, page: self.next_page };
        self.next_page += (run.pages.len() / PAGE_BYTES) as u32;
        let stamp = Stamp { start, end_page: self.next_page, generation };
        let checksum = page::seal(&mut run.pages, self.owner, stamp, self.last.checksum);
        self.last = Mark { position: Position { page: self.next_page - 1, ..start }, checksum };
        self.slot_max = self.slot_max.max(run.slot_max);
        start
    }

    /// Asks for the next segment in good time, but not at once: an idle log has just one.
    pub(super) fn plan_ahead(&self, maintainer: &Requests) {
        if self.next_page > self.segment.pages / 4 {
            maintainer.supply(self.segment.number + 1);
        }
    }

    /// Forgets the oldest segments that have only slots below `slot`, and returns the first left.
    pub(super) fn trim(&mut self, slot: u64) -> u64 {
        while self.earlier_slots_max.pop_front_if(|slot_max| *slot_max < slot).is_some() {}
        self.segment.number - self.earlier_slots_max.len() as u64
    }
}
