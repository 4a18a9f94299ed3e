//! Where a node's workers run and listen.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};

use super::NodeError;
use super::startup::wait_for_port;
use crate::cluster::Cluster;

/// The cores that the calling thread may use.
pub(super) fn allowed_cores() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().iter().map(|core| core.id).collect()
}

/// A core for each worker of node `me`.
pub(super) fn choose_cores(
    cluster: &Cluster,
    me: usize,
    allowed: &[usize],
) -> Result<Vec<usize>, NodeError> {
    let node = &cluster.nodes[me];
    // Nodes that share a host take its cores in turn.
    let same_host = |other: &&crate::NodeConfig| other.address.host() == node.address.host();
    let taken = cluster.nodes[..me].iter().filter(same_host).count() * cluster.workers;
    let choose = |worker| {
        let in_turn = allowed.iter().copied().cycle().nth(taken + worker);
        let core = node.worker(worker).core.or(in_turn).unwrap_or_default();
        let missing = || NodeError::MissingCore { core, allowed: allowed.to_vec() };
        allowed.contains(&core).then_some(core).ok_or_else(missing)
    };
    (0..cluster.workers).map(choose).collect()
}

/// Whether each worker of node `me` has a core that no other worker of the cluster has, as far as
/// the cluster file shows. Nodes on loopback are on one host.
pub(super) fn has_own_cores(cluster: &Cluster, me: usize, allowed: &[usize]) -> bool {
    let host = |node: usize| {
        let host = cluster.nodes[node].address.host();
        let is_loopback =
            host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
        (!is_loopback).then_some(host)
    };
    // A neighbour whose cores this process may not use does not compete for those that it may.
    let cores_of = |node| choose_cores(cluster, node, allowed).unwrap_or_default();
    let neighbours = (0..cluster.nodes.len()).filter(|&node| host(node) == host(me));
    let taken = Vec::from_iter(neighbours.flat_map(cores_of));
    cores_of(me).iter().all(|core| taken.iter().filter(|&each| each == core).count() == 1)
}

/// Checks that nobody listens on `address`. Unframed listeners share their port, and so would not
/// notice another process on it.
pub(super) fn claim_port(address: SocketAddr) -> Result<SocketAddr, NodeError> {
    wait_for_port(|| TcpListener::bind(address)?.local_addr()).map_err(|error| {
        let text = format!("cannot listen on {address}: {error}");
        NodeError::Listen { address, source: io::Error::new(error.kind(), text) }
    })
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    #[test]
    fn nodes_on_one_host_take_the_allowed_cores_in_turn() {
        let text = "workers = 2\n\
            [[node]]\nname = 'a'\naddress = '127.0.0.1:7400'\n\
            [[node]]\nname = 'b'\naddress = '127.0.0.1:7410'\n\
            [[node]]\nname = 'c'\naddress = '127.0.0.2:7400'\n";
        let cluster = Cluster::parse(text, Path::new(".")).unwrap();
        let cores = |me| choose_cores(&cluster, me, &[4, 6, 8]).unwrap();
        assert_eq!([cores(0), cores(1), cores(2)], [[4, 6], [8, 4], [4, 6]]);
    }

    #[test]
    fn cores_are_a_nodes_own_unless_two_workers_of_a_host_take_the_same() {
        let has_own = |hosts: [&str; 2], allowed: &[usize]| {
            let [a, b] = hosts;
            let text = format!(
                "workers = 2\ninsecure = true\n\
                [[node]]\nname = 'a'\naddress = '{a}:7400'\n\
                [[node]]\nname = 'b'\naddress = '{b}:7410'\n"
            );
            has_own_cores(&Cluster::parse(&text, Path::new(".")).unwrap(), 0, allowed)
        };
        assert!(has_own(["one", "other"], &[0, 1]));
        assert!(!has_own(["one", "other"], &[0]));
        assert!(has_own(["one", "one"], &[0, 1, 2, 3]));
        assert!(!has_own(["one", "one"], &[0, 1, 2]));
        assert!(!has_own(["127.0.0.1", "127.0.0.2"], &[0, 1]));
        assert!(!has_own(["localhost", "[::1]"], &[0, 1]));
    }
}
