//! A node's meters. Each has one writer, so an update is a plain add to that thread's own cache line.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::cluster::Cluster;
use crate::groups::Load;

/// A number that one thread writes and any may read.
#[derive(Default)]
pub struct Meter(AtomicU64);

impl Meter {
    /// Counts up, or with wrapping down.
    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    /// Adds, and returns whether that has reached a further power of two.
    pub(crate) fn add_to_next_doubling(&self, amount: u64) -> bool {
        let before = self.get();
        self.add(amount);
        before.checked_ilog2() < self.get().checked_ilog2()
    }

    /// Replaces the number.
    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    /// The number.
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Counts values under the bounds `LEAST`, twice that, and so on. The last bucket has no bound.
#[derive(Default)]
pub struct Histogram<const LEAST: u64, Buckets> {
    buckets: Buckets,
    pub(crate) sum: Meter,
}

/// In microseconds, up to two seconds.
pub type Latencies = Histogram<16, [Meter; 19]>;
/// In bytes, up to a full batch.
type Sizes = Histogram<64, [Meter; 9]>;

impl<const LEAST: u64, const COUNT: usize> Histogram<LEAST, [Meter; COUNT]> {
    pub(crate) fn observe(&self, value: u64) {
        let doublings = u64::BITS - (value.saturating_sub(1) / LEAST).leading_zeros();
        self.buckets[(COUNT - 1).min(doublings as usize)].add(1);
        self.sum.add(value);
    }

    pub(crate) fn absorb(&self, other: &Self) {
        self.buckets.iter().zip(&other.buckets).for_each(|(own, other)| own.add(other.get()));
        self.sum.add(other.sum.get());
    }

    /// Each bucket's bound, and how many values are in it alone.
    pub(crate) fn buckets(&self) -> impl Iterator<Item = (Option<u64>, u64)> {
        let bounds = (0..COUNT - 1).map(|doublings| Some(LEAST << doublings)).chain([None]);
        bounds.zip(self.buckets.iter().map(Meter::get))
    }
}

impl Latencies {
    /// Counts one.
    pub fn observe_time(&self, time: Duration) {
        self.observe(time.as_micros() as u64);
    }
}

#[derive(Default)]
#[repr(align(128))]
pub(crate) struct WorkerMeters {
    /// Executed from the log: alone, at a barrier that this worker led, or in pieces that it joined.
    pub(crate) logged_commands: Meter,
    /// Its own, of commands from `all`.
    pub(crate) pieces: Meter,
    pub(crate) unlogged_reads: Meter,
    /// Those that were part of a read of several groups, and met a write.
    pub(crate) overwritten_reads: Meter,
    pub(crate) panicked_reads: Meter,
    /// How many wait on it now.
    pub(crate) parked_reads: Meter,
    pub(crate) fired_timers: Meter,
    pub(crate) aborted_timers: Meter,
    /// The size of the batches that had such commands.
    pub(crate) executed_bytes: Meter,
    /// Those that it led, and their commands.
    pub(crate) barriers: Meter,
    pub(crate) barrier_commands: Meter,
    pub(crate) barrier_wait_us: Meter,
    /// Decided slots of its group that it has yet to execute.
    pub(crate) lag: Meter,
    /// The native clients that are connected to it, and the callers that it has refused for good.
    pub(crate) clients: Meter,
    pub(crate) refusals: Meter,
    /// By partition: the commands and the pieces that it ran there alone.
    pub(crate) partitions: Box<[Meter]>,
}

#[derive(Default)]
#[repr(align(128))]
pub(crate) struct StreamMeters {
    /// These two are of the batches that this node has proposed.
    pub(crate) batch_bytes: Sizes,
    pub(crate) commit: Latencies,
    pub(crate) sync: Latencies,
    pub(crate) decided: Meter,
    pub(crate) elections: Meter,
    pub(crate) coordinating: Meter,
}

/// Written by the snapshotter, or by worker 0.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct NodeMeters {
    pub(crate) checkpoints: Meter,
    pub(crate) snapshots_fetched: Meter,
    pub(crate) map_epoch: Meter,
    pub(crate) digests_compared: Meter,
    /// How many other replicas differ from this one, and whether that is most of all.
    pub(crate) replicas_differing: Meter,
    pub(crate) outvoted: Meter,
    pub(crate) restoring: Meter,
    /// How far the wall clock is ahead of the cluster's time, as an `i64`, and how often it has gone wrong.
    pub(crate) clock_error_us: Meter,
    pub(crate) clock_faults: Meter,
}

pub(crate) struct Meters {
    pub(crate) workers: Vec<Arc<WorkerMeters>>,
    pub(crate) streams: Vec<Arc<StreamMeters>>,
    pub(crate) node: NodeMeters,
}

impl WorkerMeters {
    pub(crate) fn new(cluster: &Cluster) -> Arc<Self> {
        let partitions = (0..cluster.partitions).map(|_| Meter::default()).collect();
        Arc::new(Self { partitions, ..Self::default() })
    }
}

impl Meters {
    pub(crate) fn new(cluster: &Cluster) -> Self {
        Self {
            workers: (0..cluster.workers).map(|_| WorkerMeters::new(cluster)).collect(),
            streams: (0..=cluster.workers).map(|_| Arc::default()).collect(),
            node: NodeMeters::default(),
        }
    }

    pub(crate) fn executed_bytes(&self) -> u64 {
        self.workers.iter().map(|worker| worker.executed_bytes.get()).sum()
    }

    /// Since the node started.
    pub(crate) fn load(&self) -> Load {
        let of =
            |worker: &Arc<WorkerMeters>| Load(worker.partitions.iter().map(Meter::get).collect());
        self.workers.iter().map(of).fold(Load::default(), |sum, load| load.plus(&sum))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_counts_under_the_least_bound_that_it_does_not_exceed() {
        let sizes = Sizes::default();
        [0, 64, 65, 128, 8192, 8193, u64::MAX].into_iter().for_each(|size| sizes.observe(size));
        let used: Vec<_> = sizes.buckets().filter(|(_, count)| *count > 0).collect();
        assert_eq!(used, [(Some(64), 2), (Some(128), 2), (Some(8192), 1), (None, 2)]);
    }
}
