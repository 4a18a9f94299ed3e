//! Clusters of child processes, for `psmr dev`, `psmr bench` and the tests. Start at [`LocalCluster`].
//!
//! **Do not depend on this crate:** its interface may change with any release.

mod cluster;
mod error;
pub mod health;
pub mod interrupt;
mod namespace;
mod network;
mod ports;
mod process;
pub mod threads;

pub use cluster::{Exit, LocalCluster, LocalOptions, Logs, RedisPorts, Role, storage_name};
pub use error::{Context, Error, check_range};
pub use namespace::Namespace;
pub use network::Network;
pub use ports::PortBlock;
pub use process::Process;
