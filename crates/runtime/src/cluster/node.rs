//! One node of the cluster file, and where its workers are.

use std::path::{Path, PathBuf};

use psmr_transport::{Address, Io};

use super::Addresses;

/// One node of a cluster.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NodeConfig {
    /// Unique in the cluster.
    pub name: String,
    /// Worker `i` listens on this port plus `i`, unless it has an address of its own.
    pub address: Address,
    /// Whether the node holds the service's state and executes commands.
    pub replica: bool,
    /// The node's data folder.
    pub dir: PathBuf,
    /// Its back end, in place of the cluster's.
    pub io: Option<Io>,
    /// One for each worker, or none at all.
    pub workers: Vec<WorkerConfig>,
    /// Where it serves Redis clients.
    pub redis: Option<Address>,
    /// Where it serves `/metrics`, `/health` and `/live`.
    pub metrics: Option<Address>,
    /// Where its workers really listen, if `address` only leads there, as into a container.
    pub listen: Option<Address>,
    /// The same for `redis`.
    pub redis_listen: Option<Address>,
    /// The same for `metrics`.
    pub metrics_listen: Option<Address>,
}

/// Where one worker of a node runs.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct WorkerConfig {
    /// Without it, workers take the cores that the process may use in turn.
    pub core: Option<usize>,
    /// Where it listens, and the source of its outgoing connections. Worker 0's is the node's.
    pub address: Option<Address>,
    /// The only interface that it sends and receives on.
    pub interface: Option<String>,
    /// The queue of that interface that its packets are steered to.
    pub queue: Option<u32>,
}

impl NodeConfig {
    /// A replica with every option at its default.
    pub fn new(name: &str, address: Address) -> NodeConfig {
        NodeConfig {
            name: name.to_owned(),
            address,
            replica: true,
            dir: Path::new("data").join(name),
            io: None,
            workers: Vec::new(),
            redis: None,
            metrics: None,
            listen: None,
            redis_listen: None,
            metrics_listen: None,
        }
    }

    /// Where one of the node's workers listens.
    pub fn worker_address(&self, worker: usize) -> Address {
        let own = self.workers.get(worker).and_then(|each| each.address.clone());
        own.unwrap_or_else(|| Addresses::from(self.address.clone()).of_worker(worker))
    }

    /// The node as its own host sees it: with the addresses that it listens on.
    pub(crate) fn listening(&self) -> NodeConfig {
        NodeConfig {
            address: self.listen.clone().unwrap_or_else(|| self.address.clone()),
            redis: self.redis_listen.clone().or_else(|| self.redis.clone()),
            metrics: self.metrics_listen.clone().or_else(|| self.metrics.clone()),
            ..self.clone()
        }
    }

    pub(crate) fn worker(&self, worker: usize) -> WorkerConfig {
        self.workers.get(worker).cloned().unwrap_or_default()
    }

    pub(crate) fn addresses(&self) -> Addresses {
        let others = (1..self.workers.len()).map(|worker| self.worker_address(worker));
        Addresses::new(self.address.clone(), others)
    }
}
