//! Waiting for a cluster to become fit for use.

use std::time::{Duration, Instant};

use psmr_runtime::Cluster;
use psmr_runtime::admin::{self, AdminError, ClusterStatus, NodeState, NodeStatus, StreamStatus};

use crate::error::{Context, Error};
use crate::interrupt;

/// Short, because a child that exits goes unnoticed while the others are asked.
const STATUS_TIMEOUT: Duration = Duration::from_millis(500);

const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// Asks the nodes for their status until `is_fit` is content or fails, or `timeout` has passed.
pub fn wait_until(
    cluster: &Cluster,
    timeout: Duration,
    mut is_fit: impl FnMut(&ClusterStatus) -> Result<bool, Error>,
) -> Result<(), Error> {
    let started = Instant::now();
    loop {
        let status = status(cluster)?;
        if is_fit(&status)? {
            return Ok(());
        }
        if started.elapsed() >= timeout {
            let cause = format!("the cluster is not ready after {timeout:?}: {}", lacking(&status));
            return Err(Error::Unavailable(cause));
        }
        interrupt::sleep_until(Instant::now() + RETRY_PAUSE)?;
    }
}

/// Asks the nodes once, and waits only briefly for a silent one.
pub fn status(cluster: &Cluster) -> Result<ClusterStatus, Error> {
    admin::status(cluster, STATUS_TIMEOUT).trying_to("ask the nodes")
}

/// Tells the nodes to form their cluster, if by this `status` they all wait for that.
pub(crate) fn form_if_empty(cluster: &Cluster, status: &ClusterStatus) -> Result<(), Error> {
    let are_empty = status.nodes.iter().all(|node| node.state == Some(NodeState::Forming));
    match are_empty.then(|| admin::form(cluster, STATUS_TIMEOUT)) {
        // Whoever waits for the cluster finds out whether it is only slow.
        None | Some(Ok(_) | Err(AdminError::Unavailable(_))) => Ok(()),
        Some(Err(error)) => Err(Error::Unavailable(format!("cannot form the cluster: {error}"))),
    }
}

/// Whether every replica has executed the slots that were decided `earlier`.
pub(crate) fn has_executed(status: &ClusterStatus, earlier: &[StreamStatus]) -> bool {
    status.nodes.iter().filter(|node| node.replica).all(|node| {
        let mut groups = node.workers.iter().zip(&status.streams).zip(earlier);
        groups.all(|((worker, now), then)| {
            worker.lag.is_some_and(|lag| now.decided >= then.decided + lag)
        })
    })
}

/// What keeps a cluster from being ready.
pub fn lacking(status: &ClusterStatus) -> String {
    let problem = |node: &NodeStatus| {
        let lag: u64 = node.workers.iter().filter_map(|worker| worker.lag).sum();
        let problem = node.problem.clone().or((lag > 0).then(|| format!("{lag} slots behind")));
        Some(format!("node {}: {}", node.name, problem?))
    };
    let nodes = status.nodes.iter().filter_map(problem);
    let streams = status.streams.iter().filter(|stream| stream.coordinator.is_none());
    let streams = streams.map(|stream| format!("stream {} has no coordinator", stream.name));
    nodes.chain(streams).collect::<Vec<_>>().join("; ")
}
