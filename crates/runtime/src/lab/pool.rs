//! The threads that a scheduler hands commands to.

use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender, unbounded};
use smallvec::smallvec;

use crate::service::{Abort, Access, Cause, Clock, PREFETCH_COMMANDS, Service, Shard, State};
use crate::sync::{Doorbell, SharedRef};
use crate::wire::{Failure, push_failure, push_reply};

/// How often a thread with a core of its own looks for a job before it sleeps.
const SPINS: u32 = 1 << 14;

/// Threads that take jobs from one queue as they come free. They end when this is dropped.
pub(super) struct Pool<S: Service> {
    pub(super) service: Arc<S>,
    pub(super) threads: usize,
    /// Every thread has a core of its own, and so has the scheduler.
    pub(super) is_pinned: bool,
    assignments: Sender<Assignment<S>>,
}

/// Some partitions with commands to run on them.
pub(super) struct Job<S: Service> {
    pub(super) bucket: usize,
    pub(super) shard: Shard<S>,
    pub(super) commands: Commands<S>,
    /// An item for each command that has run.
    pub(super) replies: Vec<u8>,
}

/// A job on its way to a thread.
pub(super) struct Assignment<S: Service> {
    pub(super) job: Box<Job<S>>,
    pub(super) shared: Arc<S::Shared>,
    /// Where to return it, and whom to tell.
    pub(super) done: Sender<Box<Job<S>>>,
    pub(super) doorbell: Arc<Doorbell>,
}

impl<S: Service> Pool<S> {
    /// The threads are pinned if there are enough `cores`.
    pub(super) fn start(service: Arc<S>, threads: usize, cores: &[usize]) -> Self {
        let (assignments, queue) = unbounded();
        let is_pinned = threads <= cores.len();
        for index in 0..threads {
            let (service, queue) = (service.clone(), queue.clone());
            let core = cores.get(index).copied().filter(|_| is_pinned);
            std::thread::spawn(move || {
                if let Some(id) = core {
                    core_affinity::set_for_current(core_affinity::CoreId { id });
                }
                serve(&*service, &queue, if is_pinned { SPINS } else { 0 });
            });
        }
        Self { service, threads, is_pinned, assignments }
    }

    /// The queue is bounded by the scheduler's buckets, each of which has one job.
    pub(super) fn give(&self, assignment: Assignment<S>) {
        self.assignments.send(assignment).expect("the service has panicked on every thread");
    }
}

fn serve<S: Service>(service: &S, queue: &Receiver<Assignment<S>>, spins: u32) {
    let look = |_| {
        std::hint::spin_loop();
        queue.try_recv().ok()
    };
    while let Some(assignment) = (0..spins).find_map(look).or_else(|| queue.recv().ok()) {
        let Assignment { mut job, shared, done, doorbell } = assignment;
        let Job { shard, commands, replies, .. } = &mut *job;
        commands.run(service, SharedRef::Readable(&shared), shard, replies);
        // While this copy lives, the next command that writes the shared value would copy it.
        drop(shared);
        // The scheduler is gone if its replica has taken on a snapshot.
        let _ = done.send(job);
        doorbell.ring();
    }
}

/// Commands to run in order.
pub(super) struct Commands<S: Service> {
    commands: Vec<S::Command>,
    accesses: Vec<Access>,
    /// For each stretch of them: where it ends, and its clock, which unlogged reads lack.
    stretches: Vec<(usize, Option<Clock>)>,
}

impl<S: Service> Default for Commands<S> {
    fn default() -> Self {
        Self { commands: Vec::new(), accesses: Vec::new(), stretches: Vec::new() }
    }
}

impl<S: Service> Commands<S> {
    pub(super) fn is_empty(&self) -> bool {
        self.commands.is_empty()
    }

    #[inline]
    pub(super) fn push(&mut self, command: S::Command, access: Access) {
        self.commands.push(command);
        self.accesses.push(access);
    }

    /// Gives `clock` to the commands that were pushed since the last call.
    pub(super) fn seal(&mut self, clock: Option<Clock>) {
        if self.stretches.last().map_or(0, |(end, _)| *end) < self.commands.len() {
            self.stretches.push((self.commands.len(), clock));
        }
    }

    /// Runs them all, and appends an item for each to `replies`.
    pub(super) fn run(
        &mut self,
        service: &S,
        mut shared: SharedRef<'_, S::Shared>,
        shard: &mut Shard<S>,
        replies: &mut Vec<u8>,
    ) {
        let (mut commands, mut accesses) = (self.commands.drain(..), self.accesses.drain(..));
        let mut start = 0;
        for (end, clock) in self.stretches.drain(..) {
            let mut state = State::new(shared.reborrow(), smallvec![&mut *shard], clock);
            for index in std::mem::replace(&mut start, end)..end {
                if index.is_multiple_of(PREFETCH_COMMANDS) {
                    let keys = accesses.as_slice().iter().map(Access::some_key);
                    state.prefetch(service, commands.as_slice(), keys);
                }
                let Some((command, mut access)) = commands.next().zip(accesses.next()) else {
                    return;
                };
                match state.execute(service, command, &mut access) {
                    Ok(reply) => push_reply(replies, &reply),
                    Err(Abort(Cause::Undeclared)) => push_failure(replies, Failure::Undeclared),
                    // Later commands may have run by now, so there is no place to run this again.
                    Err(Abort(Cause::Detour | Cause::Unshared)) => {
                        push_failure(replies, Failure::Misrouted)
                    }
                }
            }
        }
    }
}
