//! A runtime for Parallel State-Machine Replication.
//!
//! Implement [`Service`], describe the nodes in a [`Cluster`], and [`Node::start`] each of them.
//! Reach them through a [`Client`], or for the most speed a [`Pipeline`]. [`testing`] runs a
//! cluster inside a test, and [`multicast`] is the ordering alone, without a service.
//!
//! What this reference shows is stable. What it hides serves psmr's other crates, and may change with
//! any release.

pub mod admin;
mod client;
mod cluster;
mod folder;
mod groups;
mod history;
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
mod spares;
mod sync;
pub mod testing;
mod time;
mod version;
mod wire;
mod worker;

pub use client::{Call, Client, ClientOptions, Error, Pipeline, Reason};
pub use cluster::{
    Cluster, ClusterError, NodeConfig, Poll, Reads, Rebalance, Replies, Storage, WorkerConfig,
};
pub use folder::StorageError;
// For the program's log.
#[doc(hidden)]
pub use monitor::LOG_LINES_DROPPED;
// For the Redis front door.
#[doc(hidden)]
pub use node::Complaints;
pub use node::{FrontDoor, FrontDoors, Node, NodeError, NodeHandle, NodeView};
pub use psmr_transport::{Address, Io};
pub use replica::{CommandId, ServicePanic};
pub use service::{
    Abort, Access, Allowance, Data, Dependencies, Dependency, EarlierVersion, Key, Service,
    Standalone, State, deserialize_size,
};

pub use version::Version;

/// The client as a step function, without threads, sockets or clocks, for a [`FrontDoor`] to drive.
pub mod step {
    pub use crate::proxy::Proxy;

    // A node in the same form, for the simulator. It changes with the runtime's insides.
    #[doc(hidden)]
    pub use crate::{
        keeper::Keeper,
        membership::{Addresses, Contact, Roster},
        node::{Control, DoorDriver, Janitors, NodeParts, Setup, Sleeper},
        worker::Worker,
    };
}

/// A number from the operating system's randomness, which no other process or call will come to.
/// It suits the id of a [`Proxy`](step::Proxy).
pub fn random_id() -> u64 {
    use std::hash::BuildHasher;
    std::hash::RandomState::new().hash_one(std::time::SystemTime::now())
}
