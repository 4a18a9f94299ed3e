//! What worker 0 does for its whole node, beside running its own group.

mod auditor;
mod digests;
mod goal;
mod marks;
mod own_clock;
mod partitions;
mod transfers;

use std::time::Duration;

use psmr_paxos::NodeId;
use psmr_transport::Network;

use crate::commons::Commons;
use crate::groups::Groups;
use crate::links::Links;
use crate::membership::{Contact, Roster};
use crate::replica::{Markers, Replica};
use crate::sequencer::Sequencer;
use crate::service::Service;
use crate::wire::{Action, Frame, Pulse, Run};
use digests::Digests;
use goal::Goal;
use marks::MarkSharing;
use own_clock::OwnClock;
use partitions::Partitions;
use transfers::Transfers;

const PULSE_INTERVAL: Duration = Duration::from_secs(1);
/// How long what a replica has said in one still counts.
const PULSE_LASTS: Duration = PULSE_INTERVAL.saturating_mul(2);

pub(crate) struct Duties {
    /// The stream `all`, and the markers that it calls for.
    pub(crate) all: Sequencer,
    markers: Markers,
    pub(crate) digests: Digests,
    goal: Goal,
    pub(crate) marks: MarkSharing,
    pub(crate) own_clock: OwnClock,
    pub(crate) partitions: Partitions,
    pub(crate) transfers: Transfers,
    pulse_at: Duration,
}

/// What the duties borrow of their worker.
pub(crate) struct Host<'a, S: Service> {
    pub(crate) commons: &'a Commons<S>,
    pub(crate) group: &'a mut Sequencer,
    pub(crate) links: &'a mut Links,
    pub(crate) replica: Option<&'a mut Replica<S>>,
    pub(crate) roster: Option<&'a Roster>,
    /// On the streams' clock.
    pub(crate) now: Duration,
}

impl<S: Service> Host<'_, S> {
    fn replicas(&self) -> Vec<Contact> {
        replicas_of(self.commons)
    }
}

fn replicas_of<S: Service>(commons: &Commons<S>) -> Vec<Contact> {
    let directory = commons.directory();
    let nodes = directory.roster.iter().flat_map(|roster| &roster.nodes);
    nodes.filter(|node| node.replica).cloned().collect()
}

impl Duties {
    pub(crate) fn new(all: Sequencer) -> Self {
        let (markers, digests, goal, marks, own_clock, partitions, transfers, pulse_at) =
            Default::default();
        Self { all, markers, digests, goal, marks, own_clock, partitions, transfers, pulse_at }
    }

    /// Proposes in `all`, and tells the groups what it has decided. `format` is the active one.
    pub(crate) fn sequence<S: Service>(&mut self, host: Host<'_, S>, is_fit: bool, format: u32) {
        let (Commons { wanted, doorbells, .. }, all) = (host.commons, &mut self.all);
        all.stream.set_fit(is_fit);
        if wanted.take_fence() {
            all.stream.ask_for_fence();
        }
        all.propose(format, host.now);
        self.markers.note(&all.stream, wanted, doorbells);
        if let Some(Replica { relay: Some(relay), board, .. }) = host.replica {
            all.stream.set_applied(board.note(relay.pass(&all.stream)));
        }
    }

    /// Passes on what commands for all groups have changed: the version, a restore, and the map.
    pub(crate) fn follow_ledger<S: Service>(
        &mut self,
        host: Host<'_, S>,
        network: &mut dyn Network,
    ) {
        let Host { commons, links, replica, .. } = host;
        let Some(replica) = replica.filter(|it| !it.board.is_halted()) else { return };
        let known = self.partitions.epoch();
        let newer = replica.executor.with_ledger(|ledger| {
            commons.versions.active.raise(ledger.version);
            commons.versions.executed.raise(ledger.version);
            commons.meters.node.restoring.set(ledger.is_restoring().into());
            ledger.map.as_ref().filter(|map| map.epoch() > known).cloned()
        });
        if let Some(map) = newer.flatten().filter(|map| commons.cluster.accepts_map(map)) {
            tracing::info!(epoch = map.epoch(), "partitions have moved, to map {}", map.epoch());
            commons.meters.node.map_epoch.set(map.epoch());
            links.tell_clients(network, &Frame::Map(map.clone()));
            self.partitions.map = Some(map);
        }
    }

    /// Once a second: tells the peers of this replica, and acts on what they have told.
    pub(crate) fn pulse<S: Service>(&mut self, host: &mut Host<'_, S>, network: &mut dyn Network) {
        if host.now < self.pulse_at {
            return;
        }
        self.pulse_at = host.now + PULSE_INTERVAL;
        if host.replica.is_some() {
            let pulse = self.digests.pulse(host, self.partitions.take_reading(host.commons));
            let frame = Frame::Pulse(Box::new(pulse));
            host.links.tell_peers(network, &frame);
            if let Frame::Pulse(pulse) = frame {
                self.on_pulse(host, host.commons.contact.id, *pulse);
            }
        }
        let coordinates = self.all.stream.is_coordinator();
        if let Some((epoch, owners)) = self.partitions.plan_move(coordinates, host.now) {
            self.propose(host, Action::Move { epoch }, &owners);
        }
        self.digests.publish(host);
    }

    pub(crate) fn on_pulse<S: Service>(
        &mut self,
        host: &mut Host<'_, S>,
        from: NodeId,
        pulse: Pulse,
    ) {
        let replicas = host.replicas();
        let Some(sender) = replicas.iter().find(|replica| replica.id == from) else { return };
        if from != host.commons.contact.id {
            self.digests.compare(host, sender, &pulse);
        }
        if let Some(slice) = self.digests.next_audit(from, &pulse, host.now) {
            self.propose(host, Action::Audit { start: slice.start, end: slice.end }, &[]);
        }
        if let Some(reading) = pulse.reading.filter(|it| host.commons.cluster.accepts_reading(it)) {
            self.partitions.hear(from, reading, host.now);
        }
    }

    /// Proposes one of the runtime's own commands, if this worker coordinates those for all groups.
    pub(crate) fn propose<S: Service>(
        &mut self,
        host: &mut Host<'_, S>,
        action: Action,
        bytes: &[u8],
    ) {
        let Commons { cluster, contact, .. } = host.commons;
        let everyone = Groups::first(cluster.workers);
        let sequencer = if cluster.stream_of(everyone) == self.all.id {
            &mut self.all
        } else {
            &mut *host.group
        };
        sequencer.enqueue(&Run::system(cluster.workers, 0, 0, action, bytes), everyone, contact.id);
    }
}
