//! Local clusters, and the load generator behind `psmr bench`.

mod error;
pub mod local;
mod options;
mod ports;
mod process;
mod report;

pub use error::Error;
pub use options::{LocalNodes, Parameters, RunOptions, Shares, Target, Workload};
pub use report::{Measurement, NodeReport, RedisReport, Report};
