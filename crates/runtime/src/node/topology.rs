//! Who takes part in each stream, and who should coordinate it.

use psmr_paxos::{Config, NodeId};

use crate::Cluster;
use crate::groups::Groups;
use crate::wire::{StreamId, node_id};

impl Cluster {
    pub(crate) fn stream_name(&self, stream: StreamId) -> String {
        if stream == self.workers { "all".into() } else { stream.to_string() }
    }

    /// The stream that orders commands for `groups`.
    pub(crate) fn stream_of(&self, groups: Groups) -> StreamId {
        if groups.len() > 1 { self.workers } else { groups.lowest() }
    }

    /// The worker that hosts `stream`.
    pub(crate) fn host_of(&self, stream: StreamId) -> usize {
        if stream == self.workers { 0 } else { stream }
    }
}

/// Stream `id` as node `me` sees it, if that takes part.
pub(crate) fn stream_config(
    cluster: &Cluster,
    id: StreamId,
    me: NodeId,
    seed: u64,
) -> Option<Config> {
    let nodes = || 0..cluster.nodes.len();
    // A node that may coordinate a group must learn `all`, to propose the group's markers.
    let learns = |&node: &usize| {
        let may_coordinate = cluster.acceptors.iter().any(|acceptors| acceptors.contains(&node));
        !cluster.acceptors[id].contains(&node)
            && (cluster.nodes[node].replica || id == cluster.workers && may_coordinate)
    };
    let config = Config {
        me,
        acceptors: preferences(&cluster.acceptors)
            .swap_remove(id)
            .into_iter()
            .map(node_id)
            .collect(),
        learners: nodes().filter(learns).map(node_id).collect(),
        replicas: nodes().filter(|&node| cluster.nodes[node].replica).map(node_id).collect(),
        log_bytes: cluster.log_bytes as u64,
        seed,
    };
    (config.acceptors.contains(&me) || config.learners.contains(&me)).then_some(config)
}

/// Each stream's acceptors, the preferred coordinator first. First choices are spread evenly over the
/// nodes, and each node's streams have their second choices spread over the others.
fn preferences(acceptors: &[Vec<usize>]) -> Vec<Vec<usize>> {
    let mut streams = acceptors.to_vec();
    let mut load = [0; crate::limits::NODES_MAX];
    // The last stream is `all`, which most workloads use less than a group's.
    let weight = |stream| if stream + 1 == acceptors.len() { 1 } else { 2 };
    for (stream, nodes) in streams.iter_mut().enumerate() {
        nodes.sort_by_key(|&node| (load[node], node));
        load[nodes[0]] += weight(stream);
    }
    for failed in 0..load.len() {
        let mut load = load;
        for (stream, nodes) in streams.iter_mut().enumerate() {
            if nodes[0] == failed && nodes.len() > 1 {
                nodes[1..].sort_by_key(|&node| (load[node], node));
                load[nodes[1]] += weight(stream);
            }
        }
    }
    streams
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many groups each of three nodes coordinates while `failed` is down.
    fn spread(groups: usize, failed: Option<usize>) -> Vec<usize> {
        let streams = preferences(&vec![vec![0, 1, 2]; groups + 1]);
        let coordinators =
            streams[..groups].iter().map(|nodes| nodes.iter().find(|&&n| Some(n) != failed));
        let up = (0..3).filter(|&node| Some(node) != failed);
        up.map(|node| coordinators.clone().filter(|first| *first == Some(&node)).count()).collect()
    }

    #[test]
    fn coordinators_are_spread_evenly_with_any_one_node_down() {
        for groups in 1..=64 {
            for failed in [None, Some(0), Some(1), Some(2)] {
                let counts = spread(groups, failed);
                let difference = counts.iter().max().unwrap() - counts.iter().min().unwrap();
                assert!(difference <= 1, "{groups} groups without {failed:?}: {counts:?}");
            }
        }
    }
}
