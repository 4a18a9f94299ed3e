//! A runtime for Parallel State-Machine Replication.

mod cluster;
mod groups;
pub mod limits;
mod service;

pub use cluster::{Cluster, ClusterError, ClusterSource, NodeConfig, Poll, Reads, Replies};
pub use psmr_transport::{Address, Io};
pub use service::{Abort, Access, Data, Dependencies, Dependency, Key, Service, Standalone, State};
