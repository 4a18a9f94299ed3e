//! What the nodes say of themselves at one moment, and what happened between two such moments.

use std::collections::BTreeSet;
use std::time::Duration;

use psmr_local::{Context, Error};
use psmr_runtime::Cluster;
use psmr_runtime::admin::{self, ClusterStatus, NodeStatus};
use serde::{Deserialize, Serialize};

use crate::folders::FolderWatch;
use crate::report::NodeReport;
use crate::usage::own_cpu_time;

/// A node that takes longer than this to answer counts as down.
const STATUS_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(crate) struct Sample {
    status: ClusterStatus,
    client_cpu_time: Duration,
    checkpoints: Option<u64>,
}

/// What all replicas together have executed in some time.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Counts {
    /// By group.
    commands: Vec<u64>,
    barriers: u64,
    barrier_commands: u64,
}

impl Counts {
    pub(crate) fn commands_per_barrier(&self) -> Option<f64> {
        (self.barrier_commands > 0).then(|| self.barrier_commands as f64 / self.barriers as f64)
    }

    /// Each group's commands over the mean of all groups'.
    pub(crate) fn over_mean(&self) -> impl Iterator<Item = f64> {
        let mean = self.commands.iter().sum::<u64>() as f64 / self.commands.len() as f64;
        self.commands.iter().map(move |&commands| commands as f64 / mean)
    }
}

impl Sample {
    pub(crate) fn take(cluster: &Cluster, folders: Option<&FolderWatch>) -> Result<Sample, Error> {
        Ok(Sample {
            client_cpu_time: own_cpu_time().trying_to("read this process's CPU time")?,
            checkpoints: folders.map(FolderWatch::checkpoints),
            status: admin::status(cluster, STATUS_TIMEOUT).trying_to("ask the nodes")?,
        })
    }

    /// The back ends of the nodes that are up.
    pub(crate) fn io(&self) -> String {
        let names: BTreeSet<_> =
            self.status.nodes.iter().filter_map(|node| node.io.as_deref()).collect();
        Vec::from_iter(names).join(",")
    }

    pub(crate) fn elections_since(&self, earlier: &Sample) -> u64 {
        let streams = self.status.streams.iter().zip(&earlier.status.streams);
        streams.map(|(now, then)| now.ballot.saturating_sub(then.ballot)).sum()
    }

    pub(crate) fn checkpoints_since(&self, earlier: &Sample) -> Option<u64> {
        Some(self.checkpoints? - earlier.checkpoints?)
    }

    /// By node, and zero for one that is down.
    pub(crate) fn server_cpu_seconds(&self) -> Vec<f64> {
        self.status.nodes.iter().map(|node| node.cpu_seconds.unwrap_or(0.0)).collect()
    }

    /// By node.
    pub(crate) fn server_cpu_seconds_since(&self, earlier: &Sample) -> Vec<f64> {
        let used =
            self.nodes_with(earlier).map(|(now, then)| Some(now.cpu_seconds? - then.cpu_seconds?));
        // A node that has restarted counts from zero again.
        used.flatten().map(|seconds| seconds.max(0.0)).collect()
    }

    pub(crate) fn client_cpu_seconds_since(&self, earlier: &Sample) -> f64 {
        self.client_cpu_time.saturating_sub(earlier.client_cpu_time).as_secs_f64()
    }

    pub(crate) fn counts_since(&self, earlier: &Sample) -> Counts {
        let groups = self.status.streams.len() - 1;
        let mut counts = Counts { commands: vec![0; groups], barriers: 0, barrier_commands: 0 };
        for (now, then) in self.nodes_with(earlier).filter(|(now, then)| now.up && then.up) {
            for (group, (now, then)) in now.workers.iter().zip(&then.workers).enumerate() {
                counts.commands[group] += now.commands.saturating_sub(then.commands);
                counts.barriers += now.barriers.saturating_sub(then.barriers);
                counts.barrier_commands +=
                    now.barrier_commands.saturating_sub(then.barrier_commands);
            }
        }
        counts
    }

    pub(crate) fn memory_since(&self, earlier: &Sample) -> Vec<NodeReport> {
        let report = |(now, then): (&NodeStatus, &NodeStatus)| NodeReport {
            name: now.name.clone(),
            resident_bytes_start: then.resident_bytes,
            resident_bytes_end: now.resident_bytes,
            ..NodeReport::default()
        };
        self.nodes_with(earlier).map(report).collect()
    }

    fn nodes_with<'a>(
        &'a self,
        earlier: &'a Sample,
    ) -> impl Iterator<Item = (&'a NodeStatus, &'a NodeStatus)> {
        self.status.nodes.iter().zip(&earlier.status.nodes)
    }
}
