//! What a node tells a monitoring system: its meters, and the port that serves them.

mod exposition;
mod http;
mod meters;

pub(crate) use http::Server;
pub(crate) use meters::{Meter, Meters, StreamMeters, WorkerMeters};

/// Counted by whoever writes the process's log.
pub static LOG_LINES_DROPPED: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
