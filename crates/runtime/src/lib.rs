//! A runtime for Parallel State-Machine Replication.
//!
//! Implement [`Service`], describe the nodes in a [`Cluster`], and [`Node::start`] each of them.
//! The module `process` makes a whole program of a node, with its signals and its log.
//! Reach the nodes through a [`Client`], or for the most speed a [`Pipeline`]. [`testing`] runs a
//! cluster inside a test, and [`multicast`] is the ordering alone, without a service.
//!
//! What this reference shows is stable. What it hides serves psmr's other crates, and may change with
//! any release.

pub mod admin;
mod client;
mod cluster;
mod context;
mod control;
mod duties;
mod folder;
mod groups;
#[cfg(feature = "lab")]
#[doc(hidden)]
pub mod lab;
pub mod limits;
mod links;
mod membership;
mod meters;
mod monitor;
pub mod multicast;
mod node;
#[cfg(feature = "process")]
pub mod process;
mod proxy;
mod replica;
pub mod security;
mod sequencer;
mod service;
mod snapshotter;
mod support;
mod sync;
pub mod testing;
mod time;
mod version;
mod wire;
mod worker;

pub use client::{Call, Client, ParkedRead, Pipeline, Subscription};
pub use cluster::{
    Cluster, ClusterError, CommandId, NodeConfig, Poll, Reads, Rebalance, Replies, Storage,
    WorkerConfig,
};
pub use folder::StorageError;
pub use node::{FrontDoor, FrontDoors, Node, NodeError, NodeHandle, NodeView};
pub use proxy::{ClientOptions, Error, Reason};
pub use psmr_transport::{Address, Io};
pub use replica::ServicePanic;
#[doc(hidden)]
pub use service::{ATTACHMENT_RENEWAL, Attachment, Compactor, Glance, Occupancy, PartStart};
pub use service::{
    Abort, Access, Advance, Allowance, Bound, Data, Dependencies, Dependency, EarlierVersion, Key,
    Service, Standalone, State, TimerError, TimerId, Timers, deserialize_size,
};
pub use support::random_id;
pub use version::Version;
// For the Redis front door.
#[doc(hidden)]
pub use {context::DoorStanding, proxy::Part, support::ThrottledLog};

/// What a front door needs to [add to `/metrics`](FrontDoors::with_metrics).
#[doc(hidden)]
pub mod metrics {
    pub use crate::meters::{Latencies, Meter};
    pub use crate::monitor::Page;
}

/// The client as a step function, without threads, sockets or clocks, for a [`FrontDoor`] to drive.
pub mod step {
    pub use crate::proxy::Proxy;

    // A node in the same form, for the simulator. It changes with the runtime's insides.
    #[doc(hidden)]
    pub use crate::{
        cluster::Addresses,
        control::Control,
        membership::{Contact, Roster},
        node::{DoorDriver, LogMaintainers, NodeParts, Setup, WakeTarget},
        snapshotter::Snapshotter,
        worker::Worker,
    };
}
