//! The cluster file: which nodes there are, and what they agree on.

use std::path::PathBuf;

use psmr_transport::{Address, Io};

/// A whole cluster, as every node and client knows it.
#[derive(Clone, Debug)]
pub struct Cluster {
    /// Tells this cluster from others that are laid out alike.
    pub name: String,
    /// The [`Service::NAME`](crate::Service::NAME) of what it runs.
    pub service: String,
    /// Workers on each node, and so groups.
    pub workers: usize,
    /// Partitions of the service's state: a power of two, and at least `workers`.
    pub partitions: usize,
    /// The transport's back end.
    pub io: Io,
    /// What a worker does when it has nothing to do.
    pub poll: Poll,
    /// How one group's reads are ordered.
    pub reads: Reads,
    /// Who answers a logged command.
    pub replies: Replies,
    /// How much of each stream's log a node keeps for a peer that is behind.
    pub log_bytes: usize,
    /// The nodes, in the file's order.
    pub nodes: Vec<NodeConfig>,
    /// Each stream's acceptors, as indexes into `nodes`: the groups' streams in order, then `all`.
    pub acceptors: Vec<Vec<usize>>,
}

/// One node of a cluster.
#[derive(Clone, Debug)]
pub struct NodeConfig {
    /// Unique in the cluster.
    pub name: String,
    /// Worker `i` listens on this port plus `i`.
    pub address: Address,
    /// Whether the node holds the service's state and executes commands.
    pub replica: bool,
    /// The node's data folder.
    pub dir: PathBuf,
    /// One core for each worker. Without it, workers take the cores that the process may use in turn.
    pub cores: Option<Vec<usize>>,
}

impl NodeConfig {
    /// Where one of the node's workers listens.
    pub fn worker_address(&self, worker: usize) -> Address {
        self.address.with_port(self.address.port() + worker as u16)
    }
}

/// What a worker does when it has nothing to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Poll {
    /// Sleeps on its ring; at a barrier, after a short spin.
    #[default]
    Sleep,
    /// Never sleeps. Give each worker a core of its own.
    Busy,
}

/// How one group's reads are ordered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Reads {
    /// By a read index, with no log entry.
    #[default]
    Index,
    /// Through the log, as in the paper.
    Ordered,
}

/// Who answers a logged command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Replies {
    /// The replica that the client names.
    #[default]
    One,
    /// Every replica, and the first wins, as in the paper.
    All,
}
