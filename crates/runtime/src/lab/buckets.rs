//! Keeps dependent commands apart while a pool runs the others.
//!
//! The partitions are dealt into buckets, a few for each thread. A bucket's commands run in order, on
//! whichever thread is free when the bucket is. Replies come back in the order of the commands.

use std::collections::VecDeque;
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender, unbounded};

use super::pool::{Assignment, Commands, Job, Pool};
use crate::replica::runner::HeldGroups;
use crate::service::{Access, Clock, Scope, Service};
use crate::sync::Doorbell;
use crate::wire::Items;

/// More balance a skewed load better, and fewer make longer jobs.
const BUCKETS_PER_THREAD: usize = 4;

pub(super) struct Buckets<S: Service> {
    pool: Arc<Pool<S>>,
    buckets: Vec<Bucket<S>>,
    /// While the buckets have the partitions: a frozen view of the shared value.
    shared: Option<Arc<S::Shared>>,
    /// The way back from the pool.
    done: Sender<Box<Job<S>>>,
    returned: Receiver<Box<Job<S>>>,
    /// For each command whose reply has not been taken, oldest first: its bucket.
    order: VecDeque<u16>,
}

struct Bucket<S: Service> {
    /// Absent while it is with the pool.
    job: Option<Box<Job<S>>>,
    queue: Commands<S>,
    /// From `taken` on: the replies of its commands in `order` that have run.
    replies: Vec<u8>,
    taken: usize,
}

/// Whether a command can run beside any on other partitions.
#[inline]
pub(super) fn is_independent(access: &Access) -> bool {
    access.scope != Scope::All && access.keys.len() <= 1
}

impl<S: Service> Buckets<S> {
    pub(super) fn new(pool: Arc<Pool<S>>, partitions: usize) -> Self {
        let count = (pool.threads * BUCKETS_PER_THREAD).next_power_of_two().min(partitions);
        let bucket = |bucket| {
            let shard = (0..partitions).map(|_| None).collect();
            let job = Job { bucket, shard, commands: Commands::default(), replies: Vec::new() };
            let (queue, replies, taken) = Default::default();
            Bucket { job: Some(Box::new(job)), queue, replies, taken }
        };
        let buckets = (0..count).map(bucket).collect();
        let (done, returned) = unbounded();
        Self { pool, buckets, shared: None, done, returned, order: VecDeque::new() }
    }

    /// How many commands have a reply that has not been taken, or none yet.
    pub(super) fn in_flight(&self) -> usize {
        self.order.len()
    }

    /// Queues independent `commands` for the pool.
    pub(super) fn schedule(
        &mut self,
        held: &mut HeldGroups<'_, S>,
        commands: impl Iterator<Item = (S::Command, Access)>,
        clock: Option<Clock>,
    ) {
        if self.shared.is_none() {
            self.shared = Some(Arc::new(held.shared.get().clone()));
            self.swap_partitions(held);
        }
        let count = self.buckets.len();
        for (number, (command, access)) in commands.enumerate() {
            let index = access.keys.first().map_or(number % count, |key| key.partition(count));
            self.buckets[index].queue.push(command, access);
            self.order.push_back(index as u16);
        }
        for (index, bucket) in (0..).zip(&mut self.buckets) {
            bucket.queue.seal(clock.map(|clock| Clock { seed: clock.seed ^ index, ..clock }));
        }
    }

    /// Runs any `commands` on this thread, once the partitions are [gathered](Self::gather).
    pub(super) fn run_here(
        &mut self,
        held: &mut HeldGroups<'_, S>,
        commands: impl Iterator<Item = (S::Command, Access)>,
        clock: Option<Clock>,
    ) {
        let Bucket { queue, replies, .. } = &mut self.buckets[0];
        for (command, access) in commands {
            queue.push(command, access);
            self.order.push_back(0);
        }
        queue.seal(clock);
        queue.run(&self.pool.service, held.shared.reborrow(), &mut held.owned[0].1.shard, replies);
    }

    /// Takes back the jobs that are done, and hands out those that are ready.
    pub(super) fn exchange(&mut self, doorbell: &Arc<Doorbell>) {
        let Some(shared) = &self.shared else { return };
        for mut job in self.returned.try_iter() {
            let bucket = &mut self.buckets[job.bucket];
            bucket.replies.append(&mut job.replies);
            bucket.job = Some(job);
        }
        for bucket in self.buckets.iter_mut().filter(|bucket| !bucket.queue.is_empty()) {
            if let Some(mut job) = bucket.job.take() {
                std::mem::swap(&mut job.commands, &mut bucket.queue);
                let (shared, done) = (shared.clone(), self.done.clone());
                self.pool.give(Assignment { job, shared, done, doorbell: doorbell.clone() });
            }
        }
    }

    /// Gives the partitions back to their group, unless some command has yet to run.
    pub(super) fn gather(&mut self, held: &mut HeldGroups<'_, S>) -> bool {
        let rests = |bucket: &Bucket<S>| bucket.job.is_some() && bucket.queue.is_empty();
        if self.buckets.iter().all(rests) && self.shared.take().is_some() {
            self.swap_partitions(held);
        }
        self.shared.is_none()
    }

    /// Appends the next replies to `replies`, up to `count` of them, and returns how many there were.
    pub(super) fn take_replies(&mut self, count: usize, replies: &mut Vec<u8>) -> usize {
        let mut taken = 0;
        for &index in self.order.iter().take(count) {
            let bucket = &mut self.buckets[usize::from(index)];
            let rest = &bucket.replies[bucket.taken..];
            if rest.is_empty() {
                break;
            }
            let bytes = Items::new(rest).bytes_of(1);
            replies.extend_from_slice(&rest[..bytes]);
            bucket.taken += bytes;
            if 2 * bucket.taken > bucket.replies.len() && bucket.taken > 16 << 10 {
                bucket.replies.drain(..std::mem::take(&mut bucket.taken));
            }
            taken += 1;
        }
        self.order.drain(..taken);
        taken
    }

    fn swap_partitions(&mut self, held: &mut HeldGroups<'_, S>) {
        let count = self.buckets.len();
        for (index, partition) in held.owned[0].1.shard.iter_mut().enumerate() {
            let job = self.buckets[index % count].job.as_mut().expect("no job is out");
            std::mem::swap(partition, &mut job.shard[index]);
        }
    }
}
