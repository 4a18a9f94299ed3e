//! What a worker tells those who ask how it stands.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use psmr_transport::{Arrivals, ConnectionId, Network};

use super::Worker;
use crate::service::Service;
use crate::support::Usage;
use crate::wire::{Arrival, Frame, StreamReport, WorkerReport};

const MEASURE_INTERVAL: Duration = Duration::from_millis(500);

/// A report waits for the next turn, so that the driver can look at its sockets first.
#[derive(Default)]
pub(super) struct Reports {
    askers: BTreeSet<ConnectionId>,
    arrival: Option<Arrival>,
    measure_at: Duration,
}

impl Reports {
    pub(super) fn ask(&mut self, connection: ConnectionId) {
        self.askers.insert(connection);
    }
}

impl<S: Service> Worker<S> {
    /// Calls `find`, which takes system calls, if a report is about to need it.
    pub(crate) fn note_arrivals(&mut self, find: impl FnOnce() -> Arrivals) {
        if !self.reports.askers.is_empty() {
            let placement = self.context.gauges[self.index].placement.get();
            let bound = placement.filter(|placement| placement.interface.is_some());
            self.reports.arrival = bound.map(|placement| Arrival::new(&find(), placement));
        }
    }

    /// Shows the rest of the node that this worker runs, and what it has.
    pub(super) fn measure(&mut self, now: Duration) {
        if now < self.reports.measure_at {
            return;
        }
        let context = &self.context;
        context.gauges[self.index].pulse.fetch_add(1, Relaxed);
        let native = self.links.clients.values().filter(|client| client.home.is_none());
        context.meters.workers[self.index].clients.set(native.count() as u64);
        let occupancy = match &mut self.replica {
            Some(replica) => replica.executor.participant.alone(|held| {
                let group = &*held.owned[0].1;
                let version = group.metadata.version.service;
                context.service.occupancy(held.shared.get(), &group.shard, version)
            }),
            None => Some(None),
        };
        // A group that is lent to a barrier is measured once it is back.
        if let Some(occupancy) = occupancy {
            context.set_occupancy(self.index, occupancy);
            self.reports.measure_at = now + MEASURE_INTERVAL;
        }
    }

    pub(super) fn send_reports(&mut self, network: &mut dyn Network) {
        while let Some(connection) = self.reports.askers.pop_first() {
            Frame::Report(Box::new(self.report())).post(network, connection, &[]);
        }
    }

    fn report(&self) -> WorkerReport {
        let streams = self.sequencers().map(|sequencer| StreamReport {
            id: sequencer.id,
            ballot: sequencer.stream.ballot(),
            coordinating: sequencer.stream.is_coordinator(),
            decided: sequencer.stream.decided(),
            roster: sequencer.roster_version(),
            disk_stuck: sequencer.stream.is_disk_stuck(),
        });
        let placement = self.context.gauges[self.index].placement.get().cloned();
        let meters = &self.context.meters.workers[self.index];
        let duties = self.duties.as_deref();
        WorkerReport {
            state: self.node_state(),
            replica: self.context.contact.replica,
            usage: placement.as_ref().and_then(|_| Usage::of_this_process()),
            placement,
            arrival: self.reports.arrival.clone(),
            streams: streams.collect(),
            applied: self.applied(),
            blocker: self.context.blocker(),
            clock_fault_us: duties.and_then(|it| it.own_clock.recent_fault_us()),
            no_quorum: self.lacking_quorum(),
            is_restoring: self.context.meters.node.restoring.get() > 0,
            commands: meters.logged_commands.get() + meters.unlogged_reads.get(),
            barriers: meters.barriers.get(),
            barrier_commands: meters.barrier_commands.get(),
            differs_from: duties
                .map(|it| it.digests.differing_replicas(&self.context))
                .unwrap_or_default(),
            withholds_state: duties
                .is_some_and(|it| it.digests.withholds_state(&self.context, self.clock.now)),
            stored: self.context.stored_version(),
            stopped: self.context.stopped.get().cloned(),
            resources: duties.map(|_| self.context.resources()).unwrap_or_default(),
        }
    }
}
