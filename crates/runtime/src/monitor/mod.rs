//! The port that tells a monitoring system of a node's meters and its health.

mod exposition;
mod http;
mod page;
mod pulses;

pub(crate) use http::{MoreMetrics, Server};
pub use page::Page;

/// Counted by whoever writes the process's log.
pub(crate) static LOG_LINES_DROPPED: std::sync::atomic::AtomicU64 =
    std::sync::atomic::AtomicU64::new(0);
