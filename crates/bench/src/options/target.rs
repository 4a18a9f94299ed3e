//! Which cluster to measure.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use psmr_kvstore::{KvStore, Layout};
use psmr_local::{Error, LocalOptions};
use psmr_runtime::{Cluster, Io, Service, Storage};
use serde::Serialize;

use super::Contender;

/// The fewest nodes that can refill one of theirs: the others have to be a quorum.
const REFILLING_NODES_MIN: usize = 3;

/// The cluster to measure.
#[derive(Clone, Debug)]
pub enum TargetCluster {
    /// A cluster that is running already. It keeps the keys that are loaded into it.
    Running(Box<Cluster>),
    /// Nodes that are started for the run, in a temporary folder.
    Local(LocalRun),
}

/// The nodes of [`TargetCluster::Local`], and what is done with them besides the load.
#[derive(Clone, Debug)]
pub struct LocalRun {
    /// How each is started.
    pub nodes: LocalNodes,
    /// How many there are.
    pub count: usize,
    /// Whether each round also measures a second cluster, which keeps its data in memory.
    pub compare_memory: bool,
    /// Whether each round also measures a second cluster, which has no TLS.
    pub compare_plain: bool,
    /// Whether each round kills a node, and times its return.
    pub recover: Option<Recover>,
}

/// How to start the nodes of a run.
#[derive(Clone, Debug)]
pub struct LocalNodes {
    /// The `psmr` program.
    pub binary: PathBuf,
    /// Workers on each node.
    pub workers: usize,
    /// Where the nodes keep their data.
    pub storage: Storage,
    /// The transport's back end.
    pub io: Io,
    /// Whether the nodes and their clients use TLS.
    pub tls: bool,
    /// How the store lays out its trees, if not in its usual way.
    pub layout: Option<Layout>,
    /// More top-level lines for the cluster file, such as `reads = "ordered"`.
    pub extra_lines: Vec<String>,
    /// What runs in place of plain nodes. [`Contender::shape`] sets it.
    pub baseline: Option<Contender>,
}

/// How a killed node comes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Recover {
    /// With its folder.
    Restart,
    /// Empty, to be refilled by the others.
    Wipe,
    /// It is not killed: every node in turn is stopped with `SIGTERM`, and started again.
    Rolling,
}

impl LocalRun {
    pub(crate) fn check(&self) -> Result<(), Error> {
        let in_memory = self.nodes.storage == Storage::Memory;
        let refills = self.recover.is_some_and(|kind| kind == Recover::Wipe || in_memory);
        let cause = if self.compare_memory && (in_memory || self.recover.is_some()) {
            "memory is compared only with nodes on disk, of which none is killed".into()
        } else if self.compare_plain && (!self.nodes.tls || self.recover.is_some()) {
            "plain TCP is compared only with nodes that use TLS, of which none is killed".into()
        } else if refills && self.count < REFILLING_NODES_MIN {
            format!("it takes {REFILLING_NODES_MIN} nodes to refill one that comes back empty")
        } else {
            return Ok(());
        };
        Err(Error::Invalid(cause))
    }
}

impl LocalNodes {
    pub(crate) fn in_folder(&self, dir: &Path, nodes: usize) -> LocalOptions {
        let LocalNodes { binary, workers, storage, io, tls, layout, mut extra_lines, baseline } =
            self.clone();
        extra_lines.extend(layout.map(|layout| format!("{}.layout = \"{layout}\"", KvStore::NAME)));
        let plain = LocalOptions::new(binary, dir);
        let node_command = baseline.map_or(plain.node_command.clone(), Contender::node_command);
        LocalOptions { node_command, nodes, workers, storage, io, tls, extra_lines, ..plain }
    }
}

impl FromStr for Recover {
    type Err = Error;

    fn from_str(text: &str) -> Result<Recover, Error> {
        match text {
            "restart" => Ok(Recover::Restart),
            "rolling" => Ok(Recover::Rolling),
            "wipe" => Ok(Recover::Wipe),
            _ => Err(Error::Invalid(format!(
                "`{text}` is not a recovery: choose restart, wipe or rolling"
            ))),
        }
    }
}
