//! The cluster file: which nodes there are, and what they agree on.

mod addresses;
mod command_id;
mod error;
mod file;
mod lenient;
mod listeners;
mod node;
mod rules;
mod source;
mod table;
#[cfg(test)]
mod tests;
mod tls;
mod values;

use std::path::{Path, PathBuf};
use std::time::Duration;

use psmr_transport::Io;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::groups::{Groups, LoadReport, PartitionMap, StreamId};

pub use addresses::Addresses;
pub use command_id::CommandId;
pub use error::ClusterError;
use error::{FileKey, Mistake};
pub use node::{NodeConfig, WorkerConfig};
pub(crate) use rules::check_name;
use source::ClusterSource;
pub(crate) use source::decode as decode_text;
pub(crate) use table::{TableReader, table_excess};
pub use tls::TlsFiles;
pub(crate) use tls::check_certificate_name;

/// A whole cluster, as every node and client knows it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Cluster {
    /// Tells this cluster from others that are laid out alike.
    pub name: String,
    /// The [`Service::NAME`](crate::Service::NAME) of what it runs.
    pub service: String,
    /// Workers on each node, and so groups.
    pub workers: usize,
    /// Partitions of the service's state: a power of two, and at least `workers`.
    pub partitions: usize,
    /// Where the nodes keep their logs and their state.
    pub storage: Storage,
    /// The back end of the nodes that choose none of their own.
    pub io: Io,
    /// What a worker does when it has nothing to do.
    pub poll: Poll,
    /// Whether workers that are given no core may be pinned to one.
    pub pin: bool,
    /// How long a worker that would sleep first polls its device's queue.
    pub busy_poll: Duration,
    /// The shortest send that a worker on io_uring makes without a copy.
    pub zero_copy_bytes: Option<usize>,
    /// How one group's reads are ordered.
    pub reads: Reads,
    /// Who answers a logged command.
    pub replies: Replies,
    /// Whether partitions move by themselves.
    pub rebalance: Rebalance,
    /// Logged commands that the service has panicked on, and that no replica is to run.
    pub skip: Vec<CommandId>,
    /// How much of each stream's log a node keeps in memory for a peer that is behind, and the
    /// least that it writes between two checkpoints.
    pub log_bytes: usize,
    /// The nodes, in the file's order.
    pub nodes: Vec<NodeConfig>,
    /// Each stream's acceptors, as indexes into `nodes`: the groups' streams in order, then `all`.
    pub acceptors: Vec<Vec<usize>>,
    /// The streams whose acceptors the file names, and does not leave to the default.
    pub(crate) stream_tables: Vec<StreamId>,
    /// With this, every connection is encrypted, and nodes and native clients show certificates.
    pub tls: Option<TlsFiles>,
    /// Holds the password that Redis clients must give.
    pub redis_password_file: Option<PathBuf>,
    /// The name under which Redis clients ask a Sentinel for this cluster.
    pub redis_master_name: String,
    /// Whether nodes may listen beyond loopback without TLS, or for Redis without a password.
    pub insecure: bool,
    /// The text that this was read from, for the service's settings and for line numbers.
    pub(crate) source: ClusterSource,
    /// On a node whose program has said how it makes its service from the table.
    pub(crate) table_reader: Option<TableReader>,
}

/// Every setting at its default, and no nodes or acceptors yet.
impl Default for Cluster {
    fn default() -> Cluster {
        Cluster {
            name: "psmr".to_owned(),
            service: "kv".to_owned(),
            workers: 2,
            partitions: 256,
            storage: Storage::default(),
            io: Io::default(),
            poll: Poll::default(),
            pin: true,
            busy_poll: Duration::ZERO,
            zero_copy_bytes: None,
            reads: Reads::default(),
            replies: Replies::default(),
            rebalance: Rebalance::default(),
            skip: Vec::new(),
            log_bytes: 64 << 20,
            nodes: Vec::new(),
            acceptors: Vec::new(),
            stream_tables: Vec::new(),
            tls: None,
            redis_password_file: None,
            redis_master_name: "mymaster".to_owned(),
            insecure: false,
            source: ClusterSource::default(),
            table_reader: None,
        }
    }
}

impl Cluster {
    /// Reads and checks a cluster file. Relative paths in it start at the file's folder.
    pub fn load(path: impl AsRef<Path>) -> Result<Cluster, ClusterError> {
        let path = path.as_ref();
        file::read(&ClusterSource::read(path)?, path.parent().unwrap_or(Path::new("")))
    }

    /// Checks the text of a cluster file. Relative paths in it start at `folder`.
    pub fn parse(text: &str, folder: &Path) -> Result<Cluster, ClusterError> {
        file::read(&ClusterSource::new(None, text), folder)
    }

    /// The table named after the service, such as `[kv]`, or the default if there is none.
    ///
    /// As in the rest of the file, unknown keys are refused, and letter case does not matter in
    /// keys and in the names of variants.
    pub fn settings<T: DeserializeOwned + Default>(&self) -> Result<T, ClusterError> {
        file::settings(&self.source, &self.service)
    }

    /// The index in `nodes` of the node with this name.
    pub fn node(&self, name: &str) -> Result<usize, ClusterError> {
        self.find_node(name).map_err(|cause| self.source.error(None, &cause))
    }

    /// Fails unless the cluster runs the service with this name.
    #[doc(hidden)]
    pub fn require_service(&self, name: &str) -> Result<(), ClusterError> {
        self.choose_service(&[name]).map(drop)
    }

    /// Which of the services with these names the cluster runs.
    #[doc(hidden)]
    pub fn choose_service<'a>(&self, names: &[&'a str]) -> Result<&'a str, ClusterError> {
        names.iter().copied().find(|name| self.service.eq_ignore_ascii_case(name)).ok_or_else(
            || {
                let names = names.join("` or `");
                let cause = format!("the service is `{}`, but this needs `{names}`", self.service);
                self.source.explain(&Mistake::new(FileKey::Top("service"), cause))
            },
        )
    }

    /// Checks all that the runtime relies on. A cluster fresh from a file has passed already.
    pub fn validate(&self) -> Result<(), ClusterError> {
        rules::check_settings(self)
            .and_then(|()| rules::check_nodes(self))
            .and_then(|()| rules::check_streams(self))
            .map_err(|mistake| self.source.explain(&mistake))
    }

    pub(crate) fn io_of(&self, node: &NodeConfig) -> Io {
        node.io.unwrap_or(self.io)
    }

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

    /// Whether a map that another process has sent can be used here.
    pub(crate) fn accepts_map(&self, map: &PartitionMap) -> bool {
        map.has_shape(Groups::first(self.workers), self.partitions)
    }

    pub(crate) fn accepts_load_report(&self, load_report: &LoadReport) -> bool {
        self.accepts_map(&load_report.map) && load_report.load.0.len() == self.partitions
    }

    fn find_node(&self, name: &str) -> Result<usize, String> {
        let names = || self.nodes.iter().map(|node| node.name.as_str());
        names()
            .position(|known| known.eq_ignore_ascii_case(name))
            .ok_or_else(|| error::unknown("node", name, names()))
    }
}

/// Where the nodes keep their logs and their state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Storage {
    /// In their folders too: an acknowledged command survives the loss of power on every node.
    #[default]
    Disk,
    /// In memory alone: a node that restarts is refilled by the others.
    Memory,
}

/// What a worker does when it has nothing to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Poll {
    /// Sleeps on its ring; at a barrier, after a short spin.
    #[default]
    Sleep,
    /// Never sleeps. Give each worker a core of its own.
    Busy,
}

/// How one group's reads are ordered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Reads {
    /// By a read index, with no log entry.
    #[default]
    Index,
    /// Through the log, as in the paper.
    Ordered,
}

/// Whether partitions move by themselves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Rebalance {
    /// Only by [`admin::rebalance`](crate::admin::rebalance).
    #[default]
    Manual,
    /// Also when one group has stayed much busier than the others.
    Auto,
}

/// Who answers a logged command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Replies {
    /// The replica that the client names.
    #[default]
    One,
    /// Every replica, and the first wins, as in the paper.
    All,
}
