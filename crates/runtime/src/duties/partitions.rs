//! Knows where the partitions are, and with `rebalance = "auto"` evens out their load.

use std::collections::BTreeMap;
use std::time::Duration;

use psmr_paxos::NodeId;

use super::PULSE_LASTS;
use crate::cluster::Rebalance;
use crate::commons::Commons;
use crate::groups::{Balancer, Load, PartitionMap, Reading};
use crate::service::Service;

#[derive(Default)]
pub(crate) struct Partitions {
    /// The map that clients have been told of, once any partition has moved.
    pub(crate) map: Option<PartitionMap>,
    /// At the last pulse.
    load: Load,
    /// The rest serves a coordinator. By replica: its last reading, and when that came.
    readings: BTreeMap<NodeId, (Duration, Reading)>,
    balancer: Balancer,
}

impl Partitions {
    /// The replica's map, and its load since the node started.
    pub(crate) fn reading<S: Service>(&self, commons: &Commons<S>) -> Reading {
        let first_map = || PartitionMap::new(commons.cluster.workers, commons.cluster.partitions);
        Reading { map: self.map.clone().unwrap_or_else(first_map), load: commons.meters.load() }
    }

    pub(super) fn epoch(&self) -> u64 {
        self.map.as_ref().map_or(0, PartitionMap::epoch)
    }

    /// The load since the last call, if the cluster balances itself.
    pub(super) fn take_reading<S: Service>(&mut self, commons: &Commons<S>) -> Option<Reading> {
        (commons.cluster.rebalance == Rebalance::Auto).then(|| {
            let Reading { map, load } = self.reading(commons);
            let earlier = std::mem::replace(&mut self.load, load);
            Reading { map, load: self.load.since(&earlier) }
        })
    }

    pub(super) fn hear(&mut self, from: NodeId, reading: Reading, now: Duration) {
        self.readings.insert(from, (now, reading));
    }

    /// New owners for the map of some epoch, if this node `coordinates` and they are called for.
    pub(super) fn plan_move(&mut self, coordinates: bool, now: Duration) -> Option<(u64, Vec<u8>)> {
        self.readings.retain(|_, (at, _)| now < *at + PULSE_LASTS);
        let readings = self.readings.values().map(|(_, reading)| reading);
        let latest = readings.clone().map(|reading| &reading.map).max_by_key(|map| map.epoch());
        let map = latest.filter(|_| coordinates)?;
        let load = Load::of_replicas(readings.map(|reading| &reading.load));
        Some((map.epoch(), self.balancer.observe(map, load)?))
    }
}
