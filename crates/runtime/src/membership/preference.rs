//! Which of its acceptors each stream prefers as coordinator.

/// Each stream's acceptors, the preferred coordinator first. First choices are spread evenly over the
/// nodes, and each node's streams have their second choices spread over the others.
pub(super) fn preferences(acceptors: &[Vec<usize>]) -> Vec<Vec<usize>> {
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
