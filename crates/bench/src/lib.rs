//! Local clusters, and the load generator behind `psmr bench`.

mod error;
mod health;
mod load;
pub mod local;
mod options;
mod ports;
mod process;
mod redis;
mod report;
mod run;
mod sample;

pub use error::Error;
pub use options::{LocalNodes, Parameters, RunOptions, Shares, Target, Workload};
pub use report::{Measurement, NodeReport, RedisReport, Report};
pub use run::run;
