//! What a worker tells those who ask how it stands.

use std::collections::BTreeSet;

use psmr_transport::{Arrivals, ConnectionId, Network};

use super::Worker;
use crate::service::Service;
use crate::support::Usage;
use crate::wire::{Arrival, Frame, StreamReport, WorkerReport};

/// A report waits for the next turn, so that the driver can look at its sockets first.
#[derive(Default)]
pub(super) struct Reports {
    askers: BTreeSet<ConnectionId>,
    arrival: Option<Arrival>,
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
        }
    }
}
