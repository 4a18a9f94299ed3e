//! The `[netfs]` table of the cluster file.

use std::num::NonZeroU32;
use std::time::Duration;

use serde::Deserialize;

/// How a file system is set up. Every node and mount of a cluster must agree on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// The most bytes of blocks, inodes and entries together that a new cluster takes, until a
    /// [`SetSizeLimit`](crate::Command::SetSizeLimit).
    #[serde(deserialize_with = "psmr_runtime::deserialize_size")]
    pub size_limit: u64,
    /// How long a mount may be silent before it loses its locks and its open files.
    pub lease_seconds: NonZeroU32,
    /// Which groups a mount's calls go to.
    pub routing: Routing,
}

/// Which groups a mount's calls go to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Routing {
    /// Those of the inodes that they name. A directory's files lie in its own partition.
    Inodes,
    /// Those of the paper's C-Dep table: all groups for whatever changes the tree or opens a file.
    /// New inodes go to the partitions in turn.
    Paper,
}

impl Settings {
    /// The same with another [`size_limit`](Self::size_limit).
    #[must_use]
    pub fn with_size_limit(self, size_limit: u64) -> Self {
        Self { size_limit, ..self }
    }

    /// The same with another [`lease_seconds`](Self::lease_seconds).
    #[must_use]
    pub fn with_lease_seconds(self, lease_seconds: NonZeroU32) -> Self {
        Self { lease_seconds, ..self }
    }

    /// The same with another [`routing`](Self::routing).
    #[must_use]
    pub fn with_routing(self, routing: Routing) -> Self {
        Self { routing, ..self }
    }

    pub(crate) fn lease(&self) -> Duration {
        Duration::from_secs(self.lease_seconds.get().into())
    }
}

impl Default for Settings {
    fn default() -> Self {
        let lease_seconds = const { NonZeroU32::new(30).unwrap() };
        Self { size_limit: 4 << 30, lease_seconds, routing: Routing::Inodes }
    }
}
