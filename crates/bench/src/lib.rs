//! Local clusters, and the load generator, the studies and the fault runs behind `psmr bench`.
//!
//! This crate is one of psmr's inner parts: its interface may change with any release.

pub mod baselines;
mod error;
pub mod faults;
mod folders;
mod health;
mod interrupt;
mod load;
pub mod local;
mod options;
mod own_nodes;
mod ports;
mod process;
mod redis;
mod report;
mod run;
mod sample;
mod scratch;
mod study;
mod subject;
mod text;

pub use error::Error;
pub use interrupt::interrupting_signal;
pub use options::{
    LocalNodes, LocalRun, Parameters, Recover, RunOptions, Shares, Target, Workload,
};
pub use redis::front_door;
pub use report::{Measurement, NodeReport, Recovery, RedisReport, Report, TwinReport};
pub use run::run;
pub use study::{HostOptions, Place, Settings, StudyOptions, agent, study, study_names};
