//! Knows where the partitions are, and with `rebalance = "auto"` evens out their load.

use std::collections::BTreeMap;
use std::time::Duration;

use psmr_paxos::NodeId;

use super::GOSSIP_LASTS;
use crate::cluster::Rebalance;
use crate::context::NodeContext;
use crate::groups::{Balancer, Load, LoadReport, PartitionMap};
use crate::service::Service;

#[derive(Default)]
pub(crate) struct Partitions {
    /// The map that clients have been told of, once any partition has moved.
    pub(crate) map: Option<PartitionMap>,
    /// At the last gossip.
    load: Load,
    /// The rest serves a coordinator. By replica: its last load report, and when that came.
    load_reports: BTreeMap<NodeId, (Duration, LoadReport)>,
    balancer: Balancer,
}

impl Partitions {
    /// The replica's map, and its load since the node started.
    pub(crate) fn load_report<S: Service>(&self, context: &NodeContext<S>) -> LoadReport {
        let first_map = || PartitionMap::new(context.cluster.workers, context.cluster.partitions);
        LoadReport { map: self.map.clone().unwrap_or_else(first_map), load: context.meters.load() }
    }

    pub(super) fn epoch(&self) -> u64 {
        self.map.as_ref().map_or(0, PartitionMap::epoch)
    }

    /// The load since the last call, if the cluster balances itself.
    pub(super) fn take_load_report<S: Service>(
        &mut self,
        context: &NodeContext<S>,
    ) -> Option<LoadReport> {
        (context.cluster.rebalance == Rebalance::Auto).then(|| {
            let LoadReport { map, load } = self.load_report(context);
            let earlier = std::mem::replace(&mut self.load, load);
            LoadReport { map, load: self.load.since(&earlier) }
        })
    }

    pub(super) fn hear(&mut self, from: NodeId, load_report: LoadReport, now: Duration) {
        self.load_reports.insert(from, (now, load_report));
    }

    /// New owners for the map of some epoch, if this node `coordinates` and they are called for.
    pub(super) fn plan_move(&mut self, coordinates: bool, now: Duration) -> Option<(u64, Vec<u8>)> {
        self.load_reports.retain(|_, (at, _)| now < *at + GOSSIP_LASTS);
        let load_reports = self.load_reports.values().map(|(_, load_report)| load_report);
        let latest =
            load_reports.clone().map(|load_report| &load_report.map).max_by_key(|map| map.epoch());
        let map = latest.filter(|_| coordinates)?;
        let load = Load::of_replicas(load_reports.map(|load_report| &load_report.load));
        Some((map.epoch(), self.balancer.observe(map, load)?))
    }
}
