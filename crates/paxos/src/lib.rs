//! Pipelined Multi-Paxos for one stream of batches, without I/O, clocks or threads.
//!
//! This crate is one of psmr's inner parts: its interface may change with any release.
//!
//! Each member of a stream runs one [`Stream`]. Its driver passes in the time and whatever arrives
//! (`handle_*`), calls [`Stream::tick`] once per turn, and sends what [`Stream::poll_message`] gives.
//! Messages may be lost, delayed or repeated. For a durable stream it also writes what
//! [`Stream::poll_record`] gives, says when that is synced, and after a crash reads it into a [`Saved`].

#![forbid(unsafe_code)]

mod ballot;
mod batch;
mod config;
mod log;
mod members;
mod message;
#[doc(hidden)]
pub mod plant;
mod round_trip;
mod saved;
mod stream;
mod window;

pub use ballot::Ballot;
pub use batch::Batch;
pub use config::{Config, HEARTBEAT_INTERVAL};
pub use members::Members;
pub use message::{Envelope, Message};
pub use round_trip::{RoundTrip, stretched};
pub use saved::{Health, Saved};
pub use stream::{Header, ReadIndex, Record, Route, Stream};
pub use window::Window;

/// Names a member for as long as it keeps its votes: a node that has lost them needs a new one.
pub type NodeId = u64;

/// A position in the stream. Where a slot names a frontier, it is the first slot beyond it.
pub type Slot = u64;
