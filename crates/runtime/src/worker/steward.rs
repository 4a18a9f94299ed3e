//! Worker 0's care for the whole replica: it tells clients where the partitions are, has replicas
//! compare digests, and with `rebalance = "auto"` evens out the load.

use std::collections::BTreeMap;
use std::time::Duration;

use psmr_paxos::{NodeId, Slot};
use psmr_transport::Network;

use super::Worker;
use super::auditor::Auditor;
use crate::cluster::Rebalance;
use crate::groups::{Balancer, Groups, Load, PartitionMap, Reading};
use crate::membership::Contact;
use crate::service::Service;
use crate::wire::{Action, Audit, Frame, Pulse, Run, Slice};

const PULSE_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Steward {
    pulse_at: Duration,
    pub(super) auditor: Auditor,
    /// The map that clients have been told of.
    pub(super) map: Option<PartitionMap>,
    /// At the last pulse.
    load: Load,
    /// When a peer last said that it is not outvoted.
    sound_peer_at: Option<Duration>,
    /// The rest serves a coordinator. By replica: its last reading, and when that came.
    readings: BTreeMap<NodeId, (Duration, Reading)>,
    balancer: Balancer,
    /// By replica: when its last pulse came, and the place of its last audit.
    last_audits: BTreeMap<NodeId, (Duration, Option<(Slot, usize)>)>,
    audit_allowed_at: Duration,
}

impl<S: Service> Worker<S> {
    /// On worker 0 of a replica: how often partitions have been moved, and the group of each.
    pub fn partition_map(&self) -> Option<(u64, Vec<u8>)> {
        self.reading().map(|Reading { map, .. }| (map.epoch(), map.owners().to_vec()))
    }

    /// On the coordinator of all groups: proposes new `owners` for the map of `epoch`.
    pub fn propose_move(&mut self, epoch: u64, owners: &[u8]) {
        self.propose_for_all(Action::Move { epoch }, owners);
    }

    /// On the coordinator of all groups: proposes to make the newest version of its program active.
    pub fn propose_upgrade(&mut self) {
        let program = self.commons.catalog.program.clone();
        let settings = program.settings(S::VERSION).unwrap_or_default();
        self.propose_for_all(Action::Upgrade(program.newest()), settings.as_bytes());
    }

    /// The version of the service that this node knows as active.
    pub fn active_version(&self) -> Option<u32> {
        self.commons.versions.active.get().map(|active| active.service)
    }

    /// The replica's map, and its load since the node started.
    pub(super) fn reading(&self) -> Option<Reading> {
        let cluster = &self.commons.cluster;
        let first_map = || PartitionMap::new(cluster.workers, cluster.partitions);
        (self.index == 0 && self.replica.is_some()).then(|| Reading {
            map: self.steward.map.clone().unwrap_or_else(first_map),
            load: self.commons.meters.load(),
        })
    }

    /// Passes on what commands for all groups have changed: the version, a restore, and the map.
    pub(super) fn follow_ledger(&mut self, network: &mut dyn Network) {
        let known = self.steward.map.as_ref().map_or(0, PartitionMap::epoch);
        let Some(replica) = self.replica.as_mut().filter(|it| !it.board.is_halted()) else {
            return;
        };
        let newer = replica.executor.with_ledger(|ledger| {
            self.commons.versions.active.raise(ledger.version);
            self.commons.versions.executed.raise(ledger.version);
            self.commons.meters.node.restoring.set(ledger.is_restoring().into());
            ledger.map.as_ref().filter(|map| map.epoch() > known).cloned()
        });
        if let Some(map) = newer.flatten().filter(|map| self.commons.cluster.accepts_map(map)) {
            tracing::info!(epoch = map.epoch(), "partitions have moved, to map {}", map.epoch());
            self.commons.meters.node.map_epoch.set(map.epoch());
            self.links.tell_clients(network, &Frame::Map(map.clone()));
            self.steward.map = Some(map);
        }
    }

    pub(super) fn pulse(&mut self, network: &mut dyn Network, now: Duration) {
        if now < self.steward.pulse_at {
            return;
        }
        self.steward.pulse_at = now + PULSE_INTERVAL;
        if self.replica.is_some() {
            let (cluster, meters) = (&self.commons.cluster, &self.commons.meters);
            let is_auto = cluster.rebalance == Rebalance::Auto;
            let reading = is_auto.then(|| self.reading()).flatten().map(|Reading { map, load }| {
                let earlier = std::mem::replace(&mut self.steward.load, load);
                Reading { map, load: self.steward.load.since(&earlier) }
            });
            let has_peers = self.replicas().len() > 1;
            let due = self.steward.auditor.due(cluster, now, meters.executed_bytes());
            let (audits, due) = (self.steward.auditor.audits(), due.filter(|_| has_peers));
            let frame = Frame::Pulse(Box::new(Pulse {
                audits,
                outvoted: self.is_outvoted(),
                due,
                reading,
            }));
            self.links.tell_peers(network, &frame);
            if let Frame::Pulse(pulse) = frame {
                self.on_pulse(self.commons.contact.id, *pulse);
            }
        }
        self.balance(now);
        self.count_dissent();
    }

    pub(super) fn on_pulse(&mut self, from: NodeId, pulse: Pulse) {
        let (now, replicas) = (self.clock.now, self.replicas());
        let Some(sender) = replicas.iter().find(|replica| replica.id == from) else { return };
        if from != self.commons.contact.id {
            if !pulse.outvoted {
                self.steward.sound_peer_at = Some(now);
            }
            let (compared, differing) = self.steward.auditor.compare(from, &pulse.audits);
            self.commons.meters.node.digests_compared.add(compared);
            if let Some(Audit { place: (slot, _), slice, .. }) = differing {
                tracing::error!(
                    peer = sender.name,
                    slot,
                    "REPLICAS DIFFER: this node and node {} have different state at slot {slot}, in \
                     pieces {} to {}. The service is not deterministic, or a host is faulty; \
                     `psmr check` compares the whole state",
                    sender.name,
                    slice.start,
                    slice.end.saturating_sub(1)
                );
            }
        }
        // A replica that has stopped executing would ask for the same slice for ever.
        let last = pulse.audits.last().map(|audit| audit.place);
        let Steward { last_audits, audit_allowed_at, .. } = &mut self.steward;
        last_audits.insert(from, (now, last));
        last_audits.retain(|_, (at, _)| now < *at + 2 * PULSE_INTERVAL);
        let may_ask = now >= *audit_allowed_at && last_audits.values().all(|(_, it)| *it <= last);
        if let Some(Slice { start, end }) = pulse.due.filter(|_| may_ask) {
            self.steward.audit_allowed_at = now + PULSE_INTERVAL;
            self.propose_for_all(Action::Audit { start, end }, &[]);
        }
        if let Some(reading) = pulse.reading.filter(|it| self.commons.cluster.accepts_reading(it)) {
            self.steward.readings.insert(from, (now, reading));
        }
    }

    /// The names of the replicas whose digests differ from this one's.
    pub(super) fn differing_replicas(&self) -> Vec<String> {
        let differs = |node: &Contact| self.steward.auditor.differing().any(|id| id == node.id);
        self.replicas().into_iter().filter(differs).map(|node| node.name).collect()
    }

    /// Whether answers, snapshots and backups are better had from a peer. If all replicas differ, none is.
    pub(super) fn withholds_state(&self) -> bool {
        let is_recent = |at| self.clock.now < at + 2 * PULSE_INTERVAL;
        self.is_outvoted() && self.steward.sound_peer_at.is_some_and(is_recent)
    }

    /// Whether this replica differs from more than half of all.
    fn is_outvoted(&self) -> bool {
        2 * self.steward.auditor.differing().count() > self.replicas().len()
    }

    fn count_dissent(&mut self) {
        let (replicas, meters) = (self.replicas(), &self.commons.meters.node);
        self.steward.auditor.keep_peers(|id| replicas.iter().any(|node| node.id == id));
        meters.replicas_differing.set(self.steward.auditor.differing().count() as u64);
        meters.outvoted.set(self.is_outvoted().into());
        self.commons.set_withholding(self.withholds_state());
    }

    fn balance(&mut self, now: Duration) {
        let Steward { readings, balancer, .. } = &mut self.steward;
        readings.retain(|_, (at, _)| now < *at + 2 * PULSE_INTERVAL);
        let readings = readings.values().map(|(_, reading)| reading);
        let map = readings.clone().map(|reading| &reading.map).max_by_key(|map| map.epoch());
        let coordinates = self.all.as_ref().is_some_and(|all| all.stream.is_coordinator());
        let Some(map) = map.filter(|_| coordinates) else { return };
        let load = Load::of_replicas(readings.map(|reading| &reading.load));
        if let Some(owners) = balancer.observe(map, load) {
            let epoch = map.epoch();
            self.propose_move(epoch, &owners);
        }
    }

    /// Does nothing unless this worker coordinates the commands for all groups.
    fn propose_for_all(&mut self, action: Action, bytes: &[u8]) {
        let (workers, me) = (self.commons.cluster.workers, self.commons.contact.id);
        let (run, all) = (Run::system(workers, 0, 0, action, bytes), Groups::first(workers));
        if let Some(sequencer) = self.sequencer(self.commons.cluster.stream_of(all)) {
            sequencer.enqueue(&run, all, me);
        }
    }

    fn replicas(&self) -> Vec<Contact> {
        let directory = self.commons.directory();
        let nodes = directory.roster.iter().flat_map(|roster| &roster.nodes);
        nodes.filter(|node| node.replica).cloned().collect()
    }
}
