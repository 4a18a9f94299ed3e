//! Pipelined Multi-Paxos for one stream of batches, without I/O, clocks or threads.
//!
//! Each member of a stream runs one [`Stream`]. Its driver passes in the time and whatever arrives
//! (`handle_*`), calls [`Stream::tick`] once per turn, and sends what [`Stream::poll_message`] gives.
//! Messages may be lost, delayed or repeated.

#![forbid(unsafe_code)]

mod ballot;
mod catch_up;
mod config;
mod coordinator;
mod election;
mod follower;
mod log;
mod message;
mod peer;
#[doc(hidden)]
pub mod plant;
mod stream;

pub use ballot::Ballot;
pub use config::{Config, HEARTBEAT_INTERVAL};
pub use coordinator::ReadIndex;
pub use message::{Envelope, Message};
pub use stream::Stream;

/// A member's number.
pub type NodeId = u8;

/// A position in the stream. Where a slot names a frontier, it is the first slot beyond it.
pub type Slot = u64;

/// What a slot holds. The stream never looks inside.
pub type Batch = std::sync::Arc<[u8]>;
