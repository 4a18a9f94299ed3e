//! Which machines make up a cluster, and where they are. Node `n3` always runs on machine 3.

use std::net::{Ipv4Addr, SocketAddr};

use psmr_runtime::step::Roster;
use psmr_runtime::{Address, Cluster, NodeConfig};

const FIRST_PORT: u16 = 7400;
const PORTS_PER_NODE: u16 = 100;
/// Each front door has a port of its own, so far above its worker's.
const DOOR_OFFSET: u16 = 50;

/// A machine's address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Site {
    pub(crate) node: usize,
    /// How many addresses the machine has had before.
    pub(crate) moves: u8,
}

impl Site {
    pub(crate) fn first(node: usize) -> Self {
        Self { node, moves: 0 }
    }

    /// The site and the worker that `address` belongs to.
    pub(crate) fn of(address: &Address) -> (Self, usize) {
        let host: Ipv4Addr = address.host().parse().expect("every address is a site's");
        let port = address.port() - FIRST_PORT;
        let site = Self { node: (port / PORTS_PER_NODE).into(), moves: host.octets()[2] };
        (site, (port % DOOR_OFFSET).into())
    }

    pub(crate) fn is_door(address: &Address) -> bool {
        (address.port() - FIRST_PORT) % PORTS_PER_NODE >= DOOR_OFFSET
    }

    pub(crate) fn door(self, worker: usize) -> Address {
        self.config(true).worker_address(usize::from(DOOR_OFFSET) + worker)
    }

    pub(crate) fn config(self, replica: bool) -> NodeConfig {
        let port = FIRST_PORT + PORTS_PER_NODE * self.node as u16;
        let address = SocketAddr::from(([127, 0, self.moves, 1], port));
        let mut config = NodeConfig::new(&name_of(self.node), address.into());
        config.replica = replica;
        config
    }
}

pub(crate) fn name_of(node: usize) -> String {
    format!("n{node}")
}

/// The members of a cluster, as numbers of machines.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Layout {
    pub(crate) nodes: Vec<usize>,
    /// By stream.
    pub(crate) acceptors: Vec<Vec<usize>>,
}

impl Layout {
    pub(crate) fn of_founders(cluster: &Cluster) -> Self {
        Self { nodes: (0..cluster.nodes.len()).collect(), acceptors: cluster.acceptors.clone() }
    }

    pub(crate) fn of_roster(roster: &Roster) -> Self {
        let nodes: Vec<_> =
            roster.nodes.iter().map(|node| Site::of(&node.addresses.of_worker(0)).0.node).collect();
        let machines = |stream: &Vec<usize>| stream.iter().map(|&place| nodes[place]).collect();
        Self { acceptors: roster.acceptors.iter().map(machines).collect(), nodes }
    }

    pub(crate) fn place(&self, node: usize) -> Option<usize> {
        self.nodes.iter().position(|&each| each == node)
    }

    pub(crate) fn replacing(mut self, old: usize, new: usize) -> Self {
        let nodes = self.nodes.iter_mut().chain(self.acceptors.iter_mut().flatten());
        nodes.filter(|node| **node == old).for_each(|node| *node = new);
        self
    }

    /// The cluster file, with the `settings` of another.
    pub(crate) fn file(&self, settings: &Cluster, config: impl Fn(usize) -> NodeConfig) -> Cluster {
        let places = |stream: &Vec<usize>| stream.iter().filter_map(|&n| self.place(n)).collect();
        let mut file = settings.clone();
        file.nodes = self.nodes.iter().copied().map(config).collect();
        file.acceptors = self.acceptors.iter().map(places).collect();
        file
    }
}
