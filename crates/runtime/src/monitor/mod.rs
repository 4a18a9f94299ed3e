//! What a node tells a monitoring system: its meters, and the port that serves them.

mod exposition;
mod http;
mod meters;

pub(crate) use http::Server;
pub(crate) use meters::{Meter, Meters, StreamMeters, WorkerMeters};
