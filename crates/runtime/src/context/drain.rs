//! The first step of stopping: the front doors finish what they have started.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// How far a node's doors are with stopping.
#[derive(Default)]
pub(crate) struct Drain {
    is_wanted: AtomicBool,
    /// The doors that have not drained.
    pub(crate) pending: AtomicUsize,
}

impl Drain {
    pub(crate) fn is_wanted(&self) -> bool {
        self.is_wanted.load(Relaxed)
    }

    /// Asks the doors to drain, and returns whether they all have.
    pub(crate) fn ask(&self) -> bool {
        self.is_wanted.store(true, Relaxed);
        self.pending.load(Relaxed) == 0
    }
}
