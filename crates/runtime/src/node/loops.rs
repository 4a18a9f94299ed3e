//! The loop of each of a node's threads.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant, SystemTime};

use psmr_paxos::HEARTBEAT_INTERVAL;
use psmr_transport::{Event, Network, Transport};

use super::local::{LocalConnections, Side};
use super::tunnel::SideNetwork;
use super::{DoorDriver, LogMaintainers, NodeError};
use crate::control::Control;
use crate::monitor::Server;
use crate::service::Service;
use crate::snapshotter::Snapshotter;
use crate::worker::Worker;

/// How often the log maintainers look for work that nobody has woken them for.
const MAINTAINER_INTERVAL: Duration = Duration::from_millis(50);

pub(super) fn run_worker<S: Service>(
    worker: Worker<S>,
    doors: Vec<DoorDriver<S>>,
    mut local: LocalConnections,
    mut transport: Box<dyn Transport>,
    stop: &AtomicBool,
) -> Result<(), NodeError> {
    let (context, index) = worker.context();
    let gauges = &context.gauges[index];
    let mut thread = WorkerThread { worker, doors, start: Instant::now() };
    while !stop.load(Relaxed) {
        let sleep = gauges.while_busy(|| thread.turn(&mut local, &mut *transport));
        while let Some((token, write)) = gauges.while_busy(|| thread.worker.poll_write()) {
            let file = write.file.os_file().ok_or(io::Error::from(io::ErrorKind::Unsupported))?;
            transport.write_synced(file, write.offset, write.buffer, write.start, token);
        }
        // Yielding first, like `SCHED_BATCH`, helps single commands and costs as much under full load.
        transport.poll(sleep, &mut |network, event| {
            gauges.while_busy(|| thread.handle(&mut local.beside(network), event));
        })?;
        thread.worker.note_arrivals(|| transport.arrivals());
        while let Some((token, buffer, result)) = transport.take_written() {
            thread.worker.handle_written(token, buffer, result, thread.start.elapsed())?;
        }
    }
    Ok(())
}

/// A worker, and the doors that share its thread.
struct WorkerThread<S: Service> {
    worker: Worker<S>,
    doors: Vec<DoorDriver<S>>,
    start: Instant,
}

impl<S: Service> WorkerThread<S> {
    fn handle(&mut self, network: &mut dyn Network, event: Event<'_>) {
        match self.doors.iter_mut().find(|door| door.claims(&event)) {
            Some(door) => door.handle(network, event, self.start.elapsed()),
            None => self.worker.handle(network, event, self.start.elapsed()),
        }
    }

    /// Takes a command from a door to the worker, and a reply back, with no poll in between. Returns
    /// how long the thread may sleep.
    fn turn(&mut self, local: &mut LocalConnections, outer: &mut dyn Network) -> Duration {
        let unix_time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let now = self.start.elapsed();
        let mut doors_sleep = self.turn_doors(&mut local.beside(outer), unix_time);
        local.deliver(Side::Accepted, outer, now, &mut |it, event| self.handle(it, event));
        let sleep = self.worker.turn(&mut local.beside(outer), self.start.elapsed(), unix_time);
        if local.deliver(Side::Dialled, outer, now, &mut |it, event| self.handle(it, event)) {
            doors_sleep = self.turn_doors(&mut local.beside(outer), unix_time);
        }
        if local.may_sleep(now) { sleep.min(doors_sleep) } else { Duration::ZERO }
    }

    fn turn_doors(&mut self, network: &mut dyn Network, unix_time: Duration) -> Duration {
        let turn = |door: &mut DoorDriver<S>| {
            let now = self.start.elapsed();
            door.turn(network, now, self.worker.cluster_time(now).unwrap_or(unix_time))
        };
        self.doors.iter_mut().map(turn).min().unwrap_or(Duration::MAX)
    }
}

pub(super) fn run_control<S: Service>(
    mut control: Control<S>,
    mut side: SideNetwork,
    stop: &AtomicBool,
) -> Result<(), NodeError> {
    let start = Instant::now();
    while !stop.load(Relaxed) {
        let sleep = control.turn(side.network(), start.elapsed())?;
        side.poll(sleep, &mut |network, event| control.handle(network, event, start.elapsed()))?;
    }
    Ok(())
}

pub(super) fn run_snapshotter<S: Service>(
    mut snapshotter: Snapshotter<S>,
    mut side: SideNetwork,
    stop: &AtomicBool,
) -> Result<(), NodeError> {
    let start = Instant::now();
    while !stop.load(Relaxed) {
        let sleep = snapshotter.turn(side.network(), start.elapsed())?;
        side.poll(sleep, &mut |network, event| {
            snapshotter.handle(network, event, start.elapsed())
        })?;
    }
    Ok(())
}

pub(super) fn run_monitor<S: Service>(
    mut server: Server<S>,
    mut transport: Box<dyn Transport>,
    stop: &AtomicBool,
) -> Result<(), NodeError> {
    let start = Instant::now();
    while !stop.load(Relaxed) {
        server.turn(&mut *transport, start.elapsed());
        transport.poll(HEARTBEAT_INTERVAL, &mut |network, event| {
            server.handle(network, event, start.elapsed());
        })?;
    }
    Ok(())
}

pub(super) fn run_maintainers(
    mut maintainers: LogMaintainers,
    calls: &Receiver<()>,
    stop: &AtomicBool,
) -> Result<(), NodeError> {
    while !stop.load(Relaxed) {
        maintainers.work()?;
        let _ = calls.recv_timeout(MAINTAINER_INTERVAL);
    }
    Ok(())
}
