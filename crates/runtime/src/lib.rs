//! A runtime for Parallel State-Machine Replication.
//!
//! Implement [`Service`], describe the nodes in a [`Cluster`], and [`Node::start`] each of them.
//! Reach them through a [`Client`], or for the most speed a [`Pipeline`]. [`testing`] runs a
//! cluster inside a test, and [`multicast`] is the ordering alone, without a service.

pub mod admin;
mod client;
mod cluster;
mod folder;
mod groups;
mod keeper;
#[cfg(feature = "lab")]
#[doc(hidden)]
pub mod lab;
pub mod limits;
mod membership;
mod monitor;
pub mod multicast;
mod node;
mod proxy;
mod replica;
pub mod security;
mod service;
mod sync;
pub mod testing;
mod wire;
mod worker;

pub use client::{Call, Client, ClientOptions, Error, Pipeline, Reason};
pub use cluster::{
    Cluster, ClusterError, ClusterSource, NodeConfig, Poll, Reads, Rebalance, Replies, Storage,
    WorkerConfig,
};
pub use folder::StorageError;
pub use node::{Complaints, FrontDoor, FrontDoors, Node, NodeError, NodeHandle};
pub use psmr_transport::{Address, Io};
pub use replica::{CommandId, ServicePanic};
pub use service::{
    Abort, Access, Allowance, Data, Dependencies, Dependency, Key, Service, Standalone, State,
    deserialize_size,
};

/// Nodes and clients as step functions, without threads, sockets or clocks, for a simulator to drive.
pub mod step {
    pub use crate::keeper::Keeper;
    pub use crate::membership::{Addresses, Contact, Roster};
    pub use crate::node::{Control, Janitors, NodeParts, Setup, Sleeper};
    pub use crate::proxy::Proxy;
    pub use crate::worker::Worker;
}

/// A number from the operating system's randomness, which no other process or call will come to.
/// It suits the id of a [`Proxy`](step::Proxy).
pub fn random_id() -> u64 {
    use std::hash::BuildHasher;
    std::hash::RandomState::new().hash_one(std::time::SystemTime::now())
}
