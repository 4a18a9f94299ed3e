//! Where a node's workers run and listen.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};

use super::NodeError;
use super::startup::wait_for_port;
use crate::cluster::{Cluster, Poll};
use crate::support::{Numa, numa};

/// Where a node's workers run.
pub(super) struct Cores {
    /// By worker: the core that it is pinned to, if any.
    pub(super) pinned: Vec<Option<usize>>,
    /// Each worker has a core to itself, and so may spin.
    pub(super) are_own: bool,
    pub(super) numa: Numa,
}

impl Cores {
    /// For node `me`, among those that the calling thread may use.
    pub(super) fn of_process(cluster: &Cluster, me: usize) -> Result<Self, NodeError> {
        let allowed = core_affinity::get_core_ids().unwrap_or_default();
        let allowed = Vec::from_iter(allowed.iter().map(|core| core.id));
        // This is the cgroup's quota, where that is less than those cores.
        let quota = std::thread::available_parallelism().map_or(allowed.len(), usize::from);
        if quota < allowed.len() && cluster.poll == Poll::Busy {
            tracing::warn!("with `poll = \"busy\"`, idle workers use up this process's CPU quota");
        }
        Self::within(cluster, me, &allowed, quota)
    }

    /// A process whose `quota` is less than its `allowed` cores shares them with others, which it cannot
    /// see. Those would all choose the same cores, and spinning would use the quota up.
    fn within(
        cluster: &Cluster,
        me: usize,
        allowed: &[usize],
        quota: usize,
    ) -> Result<Self, NodeError> {
        let chosen = choose_cores(cluster, me, allowed)?;
        let pins_all = cluster.pin && quota >= allowed.len();
        let is_pinned = |worker| pins_all || cluster.nodes[me].worker(worker).core.is_some();
        let pinned = chosen.iter().enumerate().map(|(i, &core)| is_pinned(i).then_some(core));
        let pinned = Vec::from_iter(pinned);
        if pinned.contains(&None) {
            return Ok(Self { pinned, are_own: false, numa: Numa::default() });
        }
        let are_own = quota >= cluster.workers && has_own_cores(cluster, me, allowed);
        Ok(Self { pinned, are_own, numa: Numa::new(&chosen, allowed, numa::node_of) })
    }
}

/// A core for each worker of node `me`.
fn choose_cores(cluster: &Cluster, me: usize, allowed: &[usize]) -> Result<Vec<usize>, NodeError> {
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
fn has_own_cores(cluster: &Cluster, me: usize, allowed: &[usize]) -> bool {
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
    fn under_a_quota_a_node_pins_and_spins_only_on_cores_that_it_is_given() {
        let place = |top: &str, own: &str, allowed: &[usize], quota| {
            let text = format!("{top}\n[[node]]\nname = 'a'\naddress = '127.0.0.1:7400'\n{own}");
            let cluster = Cluster::parse(&text, Path::new(".")).unwrap();
            let cores = Cores::within(&cluster, 0, allowed, quota).unwrap();
            (Vec::from_iter(cores.pinned.into_iter().flatten()), cores.are_own)
        };
        assert_eq!(place("", "", &[0, 1, 2, 3], 4), (vec![0, 1], true));
        assert_eq!(place("", "", &[0, 1, 2, 3], 2), (vec![], false));
        assert_eq!(place("", "", &[2, 3], 2), (vec![2, 3], true));
        assert_eq!(place("pin = false", "", &[0, 1], 2), (vec![], false));
        assert_eq!(place("", "cores = [3, 2]", &[0, 1, 2, 3], 2), (vec![3, 2], true));
        assert_eq!(place("", "cores = [3, 2]", &[0, 1, 2, 3], 1), (vec![3, 2], false));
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
