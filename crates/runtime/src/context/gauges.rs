//! What each worker says of itself to the rest of its node.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, OnceLock};

use crate::service::Occupancy;
use crate::wire::Placement;

#[derive(Default)]
pub(crate) struct Gauges {
    /// Counts up on entering and on leaving a piece of work, so odd means inside.
    pub(crate) busy: AtomicU64,
    /// Counts up at least twice a second, while it takes turns.
    pub(crate) pulse: AtomicU64,
    pub(crate) logged_bytes: AtomicU64,
    /// Of its group, on a replica that has its state.
    pub(crate) occupancy: Mutex<Option<Occupancy>>,
    /// Its streams hear of decisions.
    pub(crate) fed: AtomicBool,
    /// It knows the time to stamp batches with.
    pub(crate) has_time: AtomicBool,
    /// One of its streams has long had a full log, which too few replicas execute.
    pub(crate) held_up: AtomicBool,
    /// Its streams have admitted this node, and it has caught up.
    pub(crate) ready: AtomicBool,
    /// The node is leaving, and this worker coordinates nothing that another could.
    pub(crate) handed_over: AtomicBool,
    pub(crate) placement: OnceLock<Placement>,
}

impl Gauges {
    /// Runs `work`, and lets the control thread vouch for the worker should that take long.
    pub(crate) fn while_busy<R>(&self, work: impl FnOnce() -> R) -> R {
        let count = self.busy.load(Relaxed);
        self.busy.store(count + 1, Relaxed);
        let result = work();
        self.busy.store(count + 2, Relaxed);
        result
    }
}
