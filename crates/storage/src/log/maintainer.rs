//! The blocking work behind a log: making segments ahead of need, and clearing trimmed ones away.
//!
//! A segment is written in full before the log uses it. A write to such blocks changes no allocation,
//! so its sync is cheaper than after an append or `fallocate`. The zeros double the bytes written,
//! which recycling a trimmed segment saves.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::mpsc::{self, Receiver, Sender};

use super::LogOptions;
use super::files::{Files, Segment};
use crate::Error;
use crate::aligned::PAGE_BYTES;

/// Each segment is this many times the size of the last, up to the full size.
const GROWTH: u32 = 4;
/// The most trimmed segments that are kept for reuse, which saves writing zeros.
const RECYCLABLE_MAX: usize = 8;

/// Does a [`Log`](super::Log)'s blocking work, on another thread.
pub struct LogMaintainer {
    files: Files,
    cursors: Arc<Cursors>,
    spares: Sender<Segment>,
    /// The size of the newest segment.
    pages: u32,
    pages_max: u32,
    /// Trimmed segments of full size.
    recyclable: Vec<u64>,
}

/// The log's end of the connection. Nothing here waits.
pub(super) struct Requests {
    cursors: Arc<Cursors>,
    spares: Receiver<Segment>,
}

struct Cursors {
    /// Counts the newest segment.
    supply: Cursor,
    /// Counts the oldest segment.
    clear: Cursor,
}

/// A segment number that the log moves ahead, and the maintainer follows.
struct Cursor {
    wanted: AtomicU64,
    done: AtomicU64,
}

impl Cursor {
    fn done_up_to(number: u64) -> Cursor {
        Cursor { wanted: number.into(), done: number.into() }
    }

    /// How far it is done, if there is more to do.
    fn pending(&self) -> Option<u64> {
        Some(self.done.load(Acquire)).filter(|&done| done < self.wanted.load(Acquire))
    }
}

impl Cursors {
    fn any_pending(&self) -> bool {
        self.supply.pending().or(self.clear.pending()).is_some()
    }
}

impl LogMaintainer {
    pub(super) fn new(
        files: Files,
        first_segment: u64,
        newest: &Segment,
        options: LogOptions,
    ) -> (LogMaintainer, Requests) {
        let (supply, clear) =
            (Cursor::done_up_to(newest.number), Cursor::done_up_to(first_segment));
        let cursors = Arc::new(Cursors { supply, clear });
        let (spares, receiver) = mpsc::channel();
        let requests = Requests { cursors: cursors.clone(), spares: receiver };
        let (pages, pages_max) = (newest.pages, options.full_pages());
        (
            LogMaintainer { files, cursors, spares, pages, pages_max, recyclable: Vec::new() },
            requests,
        )
    }

    /// Whether [`work`](Self::work) would do anything.
    pub fn has_work(&self) -> bool {
        self.cursors.any_pending()
    }

    /// Does all that the log has asked for. Poll the log afterwards: it may have been waiting for
    /// a segment.
    pub fn work(&mut self) -> Result<(), Error> {
        loop {
            // The log may stall for want of a segment, so that goes first.
            if let Some(newest) = self.cursors.supply.pending() {
                self.supply(newest + 1)?;
                self.cursors.supply.done.store(newest + 1, Release);
            } else if let Some(oldest) = self.cursors.clear.pending() {
                self.clear(oldest)?;
                self.cursors.clear.done.store(oldest + 1, Release);
            } else {
                return Ok(());
            }
        }
    }

    fn supply(&mut self, number: u64) -> Result<(), Error> {
        let old = self.recyclable.pop().map(|old| self.open_full_sized(old)).transpose()?;
        let spare = match old.flatten() {
            Some(old) => self.files.recycle_segment(old, number)?,
            None => self.files.create_segment(number, self.pages_max.min(self.pages * GROWTH))?,
        };
        self.pages = spare.pages;
        // If the log is gone, the next start removes the spare.
        let _ = self.spares.send(spare);
        Ok(())
    }

    fn clear(&mut self, number: u64) -> Result<(), Error> {
        if self.recyclable.len() < RECYCLABLE_MAX && self.open_full_sized(number)?.is_some() {
            self.recyclable.push(number);
            return Ok(());
        }
        self.files.remove_segment(number)
    }

    fn open_full_sized(&self, number: u64) -> Result<Option<Segment>, Error> {
        let Some(handle) = self.files.open_segment(number)? else { return Ok(None) };
        let is_full_sized = handle.len()? == u64::from(self.pages_max) * PAGE_BYTES as u64;
        Ok(is_full_sized.then_some(Segment { handle, number, pages: self.pages_max }))
    }
}

impl Requests {
    pub(super) fn any_pending(&self) -> bool {
        self.cursors.any_pending()
    }

    pub(super) fn supply(&self, number: u64) {
        self.cursors.supply.wanted.store(number, Release);
    }

    pub(super) fn clear_before(&self, first_segment: u64) {
        self.cursors.clear.wanted.store(first_segment, Release);
    }

    pub(super) fn take_spare(&self) -> Option<Segment> {
        self.spares.try_recv().ok()
    }
}
