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

use crate::context::NodeContext;
use crate::groups::Groups;
use crate::links::Links;
use crate::membership::{Contact, Roster};
use crate::replica::{Markers, Replica};
use crate::sequencer::Sequencer;
use crate::service::Service;
use crate::wire::{Action, Frame, Gossip, Run};
use digests::Digests;
use goal::Goal;
use marks::MarkSharing;
use own_clock::OwnClock;
use partitions::Partitions;
use transfers::Transfers;

const GOSSIP_INTERVAL: Duration = Duration::from_secs(1);
/// How long what a replica has said in one still counts.
const GOSSIP_LASTS: Duration = GOSSIP_INTERVAL.saturating_mul(2);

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
    gossip_at: Duration,
}

/// What the duties borrow of their worker.
pub(crate) struct Host<'a, S: Service> {
    pub(crate) context: &'a NodeContext<S>,
    pub(crate) group: &'a mut Sequencer,
    pub(crate) links: &'a mut Links,
    pub(crate) replica: Option<&'a mut Replica<S>>,
    pub(crate) roster: Option<&'a Roster>,
    /// On the streams' clock.
    pub(crate) now: Duration,
}

impl<S: Service> Host<'_, S> {
    fn replicas(&self) -> Vec<Contact> {
        replicas_of(self.context)
    }
}

fn replicas_of<S: Service>(context: &NodeContext<S>) -> Vec<Contact> {
    let directory = context.directory();
    let nodes = directory.roster.iter().flat_map(|roster| &roster.nodes);
    nodes.filter(|node| node.replica).cloned().collect()
}

impl Duties {
    pub(crate) fn new(all: Sequencer) -> Self {
        let (markers, digests, goal, marks, own_clock, partitions, transfers, gossip_at) =
            Default::default();
        Self { all, markers, digests, goal, marks, own_clock, partitions, transfers, gossip_at }
    }

    /// Proposes in `all`, and tells the groups what it has decided. `format` is the active one.
    pub(crate) fn sequence<S: Service>(&mut self, host: Host<'_, S>, is_fit: bool, format: u32) {
        let (NodeContext { wanted, doorbells, .. }, all) = (host.context, &mut self.all);
        all.stream.set_fit(is_fit);
        if wanted.take_fence() {
            all.stream.ask_for_fence();
        }
        all.stream.await_slots(wanted.awaited());
        all.propose(format, host.now);
        // The first release fills no slots. And a group must not wait for acceptors that it can do without.
        let may_be_early = || format > 1 && host.roster.is_some_and(Roster::has_common_acceptors);
        self.markers.note(&all.stream, may_be_early, wanted, doorbells);
        if let Some(Replica { relay: Some(relay), progress, .. }) = host.replica {
            all.stream.set_applied(progress.note(relay.pass(&all.stream)));
        }
    }

    /// Passes on what commands for all groups have changed: the version, a restore, and the map.
    pub(crate) fn follow_metadata<S: Service>(
        &mut self,
        host: Host<'_, S>,
        network: &mut dyn Network,
    ) {
        let Host { context, links, replica, .. } = host;
        let Some(replica) = replica.filter(|it| !it.progress.is_halted()) else { return };
        let Some(view) = &replica.executor.view else { return };
        context.versions.active.raise(view.version);
        context.versions.executed.raise(view.version);
        context.meters.node.restoring.set(view.is_restoring.into());
        let newer = view.map.as_ref().filter(|map| map.epoch() > self.partitions.epoch());
        if let Some(map) = newer.filter(|map| context.cluster.accepts_map(map)).cloned() {
            tracing::info!(epoch = map.epoch(), "partitions have moved, to map {}", map.epoch());
            context.meters.node.map_epoch.set(map.epoch());
            links.tell_clients(network, &Frame::Map(map.clone()));
            self.partitions.map = Some(map);
        }
    }

    /// Once a second: tells the peers of this replica, and acts on what they have told.
    pub(crate) fn gossip<S: Service>(&mut self, host: &mut Host<'_, S>, network: &mut dyn Network) {
        if host.now < self.gossip_at {
            return;
        }
        self.gossip_at = host.now + GOSSIP_INTERVAL;
        if host.replica.is_some() {
            let gossip = self.digests.gossip(host, self.partitions.take_load_report(host.context));
            let frame = Frame::Gossip(Box::new(gossip));
            host.links.tell_peers(network, &frame);
            if let Frame::Gossip(gossip) = frame {
                self.on_gossip(host, host.context.contact.id, *gossip);
            }
        }
        let coordinates = self.all.stream.is_coordinator();
        if let Some((epoch, owners)) = self.partitions.plan_move(coordinates, host.now) {
            self.propose(host, Action::Move { epoch }, &owners);
        }
        self.digests.publish(host);
    }

    pub(crate) fn on_gossip<S: Service>(
        &mut self,
        host: &mut Host<'_, S>,
        from: NodeId,
        gossip: Gossip,
    ) {
        let replicas = host.replicas();
        let Some(sender) = replicas.iter().find(|replica| replica.id == from) else { return };
        if from != host.context.contact.id {
            self.digests.compare(host, sender, &gossip);
        }
        if let Some(slice) = self.digests.next_audit(from, &gossip, host.now) {
            self.propose(host, Action::Audit { start: slice.start, end: slice.end }, &[]);
        }
        if let Some(load_report) =
            gossip.load_report.filter(|it| host.context.cluster.accepts_load_report(it))
        {
            self.partitions.hear(from, load_report, host.now);
        }
    }

    /// Proposes one of the runtime's own commands, if this worker coordinates those for all groups.
    pub(crate) fn propose<S: Service>(
        &mut self,
        host: &mut Host<'_, S>,
        action: Action,
        bytes: &[u8],
    ) {
        let NodeContext { cluster, contact, .. } = host.context;
        let everyone = Groups::first(cluster.workers);
        let sequencer = if cluster.stream_of(everyone) == self.all.id {
            &mut self.all
        } else {
            &mut *host.group
        };
        sequencer.enqueue(&Run::system(cluster.workers, 0, 0, action, bytes), everyone, contact.id);
    }
}
