//! The loop of each of a node's threads.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant, SystemTime};

use psmr_paxos::HEARTBEAT_INTERVAL;
use psmr_transport::Transport;

use super::tunnel::SideNetwork;
use super::{DoorDriver, LogMaintainers, NodeError};
use crate::control::Control;
use crate::monitor::Server;
use crate::security::Reminder;
use crate::service::Service;
use crate::snapshotter::Snapshotter;
use crate::worker::Worker;

/// How often the log maintainers look for work that nobody has woken them for.
const MAINTAINER_INTERVAL: Duration = Duration::from_millis(50);

pub(super) fn run_worker<S: Service>(
    mut worker: Worker<S>,
    mut doors: Vec<DoorDriver<S>>,
    mut transport: Box<dyn Transport>,
    stop: &AtomicBool,
) -> Result<(), NodeError> {
    let start = Instant::now();
    while !stop.load(Relaxed) {
        let unix_time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let mut sleep = worker.turn(&mut *transport, start.elapsed(), unix_time);
        for door in &mut doors {
            let now = start.elapsed();
            let time = worker.cluster_time(now).unwrap_or(unix_time);
            sleep = sleep.min(door.turn(&mut *transport, now, time));
        }
        while let Some((token, write)) = worker.poll_write() {
            let file = write.file.os_file().ok_or(io::Error::from(io::ErrorKind::Unsupported))?;
            transport.write_synced(file, write.offset, write.buffer, write.start, token);
        }
        // Yielding first, like `SCHED_BATCH`, helps single commands and costs as much under full load.
        transport.poll(sleep, &mut |network, event| match doors
            .iter_mut()
            .find(|door| door.claims(&event))
        {
            Some(door) => door.handle(network, event),
            None => worker.handle(network, event, start.elapsed()),
        })?;
        worker.note_arrivals(|| transport.arrivals());
        while let Some((token, buffer, result)) = transport.take_written() {
            worker.handle_written(token, buffer, result, start.elapsed())?;
        }
    }
    Ok(())
}

pub(super) fn run_control<S: Service>(
    mut control: Control<S>,
    mut side: SideNetwork,
    mut reminder: Reminder,
    stop: &AtomicBool,
) -> Result<(), NodeError> {
    let start = Instant::now();
    while !stop.load(Relaxed) {
        reminder.turn(start.elapsed());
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
        server.close_slow_connections(&mut *transport, start.elapsed());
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
