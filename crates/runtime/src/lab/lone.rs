//! One replica alone: its workers merge and execute recorded logs, without sockets or votes.

use std::any::Any;
use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::time::ClockId;
use psmr_paxos::Slot;

use super::parking::Parking;
use super::recording::Recording;
use super::scheduler::Scheduler;
use super::{Execution, Experiment};
use crate::cluster::{Cluster, Replies};
use crate::meters::WorkerMeters;
use crate::node::{NodeParts, Setup, WakeTarget};
use crate::replica::{Replica, Snapshot};
use crate::service::Service;
use crate::support::Numa;
use crate::sync::{BARRIER_LINGER, BARRIER_SPINS};
use crate::version::{Founding, Program};
use crate::wire::{Frame, Items, LaneKind};

/// A replica that follows the recording of a cluster, one stretch at a time.
pub struct Lone<S: Service> {
    replayers: Vec<Replayer<S>>,
    parking: Arc<Parking>,
}

/// What a worker has executed. A command that was sent twice counts once.
#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    /// Commands that the service answered.
    pub commands: u64,
    /// Those of them that came through `all`.
    pub barrier_commands: u64,
    /// Commands that the service did not answer.
    pub failures: u64,
    /// The barriers that it has led.
    pub barriers: u64,
    /// Its processor time, spinning included.
    pub cpu_time: Duration,
}

/// One worker.
struct Replayer<S: Service> {
    index: usize,
    replica: Replica<S>,
    meters: Arc<WorkerMeters>,
    recording: Recording,
    /// On worker 0.
    all: Option<Recording>,
    /// By session: the commands before this are counted.
    counted: BTreeMap<u64, u64>,
}

impl<S: Service> Lone<S> {
    /// A new replica of `cluster`, one of whose nodes records in `folder`.
    ///
    /// # Errors
    ///
    /// If there is no such recording.
    pub fn new(
        cluster: &Cluster,
        service: S,
        execution: Execution,
        folder: &Path,
    ) -> io::Result<Self> {
        let mut cluster = Cluster { replies: Replies::All, ..cluster.clone() };
        // Or the node would have a replica of its own beside this one.
        cluster.nodes[0].replica = false;
        let parking = Arc::new(Parking::new(cluster.workers));
        let wake = {
            let parking = parking.clone();
            move |target| {
                if let WakeTarget::Worker(index) = target {
                    parking.wake(index);
                }
            }
        };
        let snapshot =
            Snapshot::new(&cluster, &service, Founding::at(Program::of(&service).newest()));
        let (spins, linger) = (BARRIER_SPINS, BARRIER_LINGER);
        let setup = Setup { seed: 1, disk: None, spins, linger, wake: Arc::new(wake) };
        let baseline = Experiment { execution, recording: None }.into_baseline(&cluster);
        let node = NodeParts::assemble(&cluster, 0, service, setup, Numa::default(), baseline)
            .map_err(io::Error::other)?;
        let mut all = Some(Recording::open(folder, cluster.workers)?);
        let replayer = |(index, replica): (usize, _)| {
            let (recording, counted) = (Recording::open(folder, index)?, BTreeMap::new());
            let meters = Arc::clone(&node.context.meters.workers[index]);
            Ok(Replayer { index, replica, meters, recording, all: all.take(), counted })
        };
        let replayers = node.context.assemble(snapshot).into_iter().enumerate().map(replayer);
        Ok(Self { replayers: replayers.collect::<io::Result<_>>()?, parking })
    }

    /// Reads each stream up to its slot in `ends`: the groups' streams, then `all`.
    ///
    /// # Errors
    ///
    /// If the recording does not get that far.
    pub fn wind_to(&mut self, ends: &[Slot]) -> io::Result<()> {
        for (Replayer { replica, recording, all, .. }, &end) in self.replayers.iter_mut().zip(ends)
        {
            recording.forget_before(replica.executor.applied);
            recording.wind_to(end)?;
            if let Some((all, relay)) = all.as_mut().zip(replica.relay.as_mut()) {
                let passed = relay.pass(all).expect("a recording keeps what is not passed");
                all.forget_before(passed);
                all.wind_to(ends[ends.len() - 1])?;
            }
        }
        Ok(())
    }

    /// Executes what has been read, until no worker can go on. The workers take `cores` in turn, and
    /// show `inspect` each encoded reply.
    pub fn play(&mut self, cores: &[usize], inspect: impl Fn(&[u8]) + Sync) -> Vec<Work> {
        self.parking.open();
        let (parking, inspect) = (&*self.parking, &inspect);
        // As on a node.
        let linger =
            if self.replayers.len() <= cores.len() { BARRIER_LINGER } else { Duration::ZERO };
        std::thread::scope(|scope| {
            let mut cores = cores.iter().cycle();
            let threads = Vec::from_iter(self.replayers.iter_mut().map(|replayer| {
                let core = cores.next().map(|&id| core_affinity::CoreId { id });
                scope.spawn(move || {
                    core.map(core_affinity::set_for_current);
                    replayer.play(parking, linger, inspect)
                })
            }));
            threads.into_iter().map(|thread| thread.join().expect("a worker panicked")).collect()
        })
    }
}

impl<S: Service> Replayer<S> {
    /// A worker's loop, with nothing in it but execution.
    fn play(&mut self, parking: &Parking, linger: Duration, inspect: &impl Fn(&[u8])) -> Work {
        let Replica { executor, relay, .. } = &mut self.replica;
        let (mut work, barriers_before) = (Work::default(), self.meters.barriers.get());
        let mut answer = |_, frame: &Frame, items: &[u8]| {
            let Frame::Replies(header) = frame else { return };
            let counted = self.counted.entry(header.session).or_default();
            let numbered = (header.first..).zip(Items::new(items));
            for (number, item) in numbered.skip(counted.saturating_sub(header.first) as usize) {
                *counted = number + 1;
                let Ok(reply) = item else {
                    work.failures += 1;
                    continue;
                };
                inspect(reply);
                work.commands += 1;
                work.barrier_commands += u64::from(header.lane.kind == LaneKind::Several);
            }
        };
        let start = Instant::now();
        loop {
            executor.doorbell.answer();
            if let Some((all, relay)) = self.all.as_ref().zip(relay.as_mut()) {
                relay.pass(all);
            }
            if executor.advance(&self.recording, &mut answer)
                || executor.lingers(start.elapsed(), linger)
                || !executor.doorbell.may_sleep()
            {
                continue;
            }
            let scheduler =
                executor.strategy.as_deref().and_then(|it| (it as &dyn Any).downcast_ref());
            let is_done = !scheduler.is_some_and(Scheduler::<S>::is_working);
            if !parking.sleep(self.index, is_done) {
                break;
            }
        }
        let cpu_time =
            ClockId::CLOCK_THREAD_CPUTIME_ID.now().map_or(Duration::ZERO, Duration::from);
        Work { barriers: self.meters.barriers.get() - barriers_before, cpu_time, ..work }
    }
}
