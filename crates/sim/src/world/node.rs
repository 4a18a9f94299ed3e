//! One run of one node, from its start to its crash. Each step is one round of a thread's loop.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use psmr_paxos::Stream;
use psmr_runtime::admin::NodeState;
use psmr_runtime::step::{Contact, Setup, WakeTarget};
use psmr_runtime::{Cluster, StorageError};
use psmr_storage::Disk;
use psmr_transport::Event;

use super::clock::Clock;
use super::drive::PendingWrite;
use super::watch::Watch;
use super::{Context, Machine};
use crate::coverage::Reached;
use crate::layout::name_of;
use crate::program::{Parts, Program, Worker};
use crate::thread::Thread;
use crate::workload::{Reply, Workload};

/// The log maintainers run only when they are woken, so that a lost wake-up shows.
const MAINTAINER_SLEEP: Duration = Duration::from_secs(3600);

pub(super) struct Node<W: Workload> {
    pub(super) index: usize,
    pub(super) clock: Clock,
    pub(super) parts: Parts<Reply<W>>,
    /// It runs the program that the workload is upgraded from.
    pub(super) is_earlier: bool,
    pub(super) watch: Watch,
    /// By worker.
    pending_writes: Vec<Vec<PendingWrite>>,
    woken: Receiver<WakeTarget>,
}

impl<W: Workload> Node<W> {
    pub(super) fn start(
        index: usize,
        file: &Cluster,
        machine: &Machine<W>,
        context: &mut Context<W>,
    ) -> Result<Self, StorageError> {
        let Context { setup, workload, rng, .. } = context;
        let ((wake, woken), is_earlier) = (channel(), machine.has_earlier_program);
        let earlier = workload.earlier_program().filter(|_| is_earlier);
        let program = earlier.unwrap_or_else(|| Program::converting(workload.service(), |it| it));
        let driver = Setup {
            seed: rng.u64(..),
            disk: machine.disk.clone().map(|disk| Arc::new(disk) as Arc<dyn Disk>),
            spins: setup.barrier_spins,
            linger: Duration::ZERO,
            wake: Arc::new(move |target| wake.send(target).expect("a node outlasts its parts")),
        };
        let me = file.node(&name_of(index)).expect("a node is started with a file that names it");
        let parts = (program.start)(file, me, driver, super::redis::doors(file, me, context))?;
        let Context { setup, rng, now, .. } = context;
        Ok(Self {
            index,
            clock: Clock::draw(rng, setup, machine.clock_error_ms.unwrap_or(0), *now),
            watch: Watch::new(index, &parts.workers, context),
            is_earlier,
            pending_writes: parts.workers.iter().map(|_| Vec::new()).collect(),
            parts,
            woken,
        })
    }

    pub(super) fn threads(&self) -> impl Iterator<Item = Thread> {
        let node = self.index;
        let workers =
            (0..self.parts.workers.len()).map(move |index| Thread::Worker { node, index });
        workers.chain([
            Thread::Control { node },
            Thread::Snapshotter { node },
            Thread::Maintainer { node },
        ])
    }

    pub(super) fn pop_woken(&mut self) -> Option<Thread> {
        let node = self.index;
        self.woken.try_recv().ok().map(|target| match target {
            WakeTarget::Worker(index) => Thread::Worker { node, index },
            WakeTarget::Snapshotter => Thread::Snapshotter { node },
            WakeTarget::Maintainer => Thread::Maintainer { node },
        })
    }

    /// Worker 0, which speaks for the node.
    pub(super) fn host(&self) -> &dyn Worker {
        &*self.parts.workers[0]
    }

    pub(super) fn contact(&self) -> &Contact {
        self.host().contact()
    }

    /// A group's stream, or for the number of groups `all`.
    pub(super) fn stream(&self, id: usize) -> &Stream {
        let host = self.parts.workers.get(id).unwrap_or(&self.parts.workers[0]);
        let mut streams = host.streams().into_iter().flatten();
        streams.find(|(each, _)| *each == id).expect("there is such a stream").1
    }

    pub(super) fn is_member(&self) -> bool {
        self.watch.state == NodeState::Member
    }

    /// Whether it is a replica that has its state.
    pub(super) fn executes(&self) -> bool {
        self.parts.workers.iter().all(|worker| worker.applied().is_some())
    }

    pub(super) fn is_synced(&self) -> bool {
        self.pending_writes.iter().all(Vec::is_empty)
    }

    /// Whether a write has failed, and the node has yet to hear of it.
    pub(super) fn is_doomed(&self) -> bool {
        self.pending_writes.iter().flatten().any(|pending| pending.written.is_err())
    }

    /// Polls, takes a turn, and returns how long the thread sleeps.
    pub(super) fn step(
        &mut self,
        thread: Thread,
        context: &mut Context<W>,
    ) -> Result<Duration, StorageError> {
        let Context { fabric, observer, now, .. } = context;
        let (mut port, time) = (fabric.port(thread, *now), self.clock.monotonic(*now));
        let Parts { control, snapshotter, maintainers, .. } = &mut self.parts;
        let sleep = match thread {
            Thread::Worker { index, .. } => return self.step_worker(index, context),
            Thread::Control { .. } => {
                port.poll(&mut observer.tracer, |network, event| {
                    control.handle(network, event, time)
                });
                let sleep = control.turn(&mut port, time)?;
                self.watch.show_state(&*self.parts.workers[0], observer, *now);
                sleep
            }
            Thread::Snapshotter { .. } => {
                port.poll(&mut observer.tracer, |network, event| {
                    snapshotter.handle(network, event, time)
                });
                snapshotter.turn(&mut port, time)?
            }
            _ => maintainers.work().map(|()| MAINTAINER_SLEEP)?,
        };
        Ok(self.clock.real(sleep))
    }

    fn step_worker(
        &mut self,
        index: usize,
        context: &mut Context<W>,
    ) -> Result<Duration, StorageError> {
        let Context { fabric, drives, observer, rng, now, .. } = context;
        let (thread, now) = (Thread::Worker { node: self.index, index }, *now);
        let (worker, pending_writes) =
            (&mut *self.parts.workers[index], &mut self.pending_writes[index]);
        let (mut port, time) = (fabric.port(thread, now), self.clock.monotonic(now));
        let (mut door, mut dialled) = (self.parts.doors.get_mut(index), Vec::new());
        port.poll(&mut observer.tracer, |network, event| match &mut door {
            Some(door) if door.claims(&event) => {
                dialled
                    .extend(matches!(event, Event::Connected { .. }).then(|| event.connection()));
                door.handle(network, event, time);
            }
            _ => worker.handle(network, event, time),
        });
        dialled.into_iter().for_each(|connection| port.make_lossless(connection));
        for pending in pending_writes.extract_if(.., |pending| pending.due_at <= now) {
            let (token, (buffer, result)) = (pending.token, pending.finish());
            worker.handle_written(token, buffer, result, time)?;
        }
        // Before the turn as well, since that may trim what has just been decided.
        self.watch.show_streams(worker, observer, now);
        let sleep = worker.turn(&mut port, time, self.clock.wall(now));
        let unix_time = worker.cluster_time(time).unwrap_or(self.clock.wall(now));
        let sleep = door.map_or(sleep, |door| sleep.min(door.turn(&mut port, time, unix_time)));
        self.watch.show_streams(worker, observer, now);
        self.watch.show_replica(
            index,
            worker,
            std::iter::from_fn(&self.parts.pop_observation),
            observer,
            now,
        );

        while let Some((token, write)) = worker.poll_write() {
            let held_until = drives.held_until(thread, now);
            observer.coverage.add(Reached::SlowWrite, held_until.is_some().into());
            pending_writes.push(PendingWrite::start(
                token,
                write,
                held_until.unwrap_or(now) + drives.latency(rng),
            ));
        }
        Ok(pending_writes
            .iter()
            .map(|pending| pending.due_at - now)
            .fold(self.clock.real(sleep), Ord::min))
    }
}
