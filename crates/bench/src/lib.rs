//! The inside of `psmr bench` and `psmr dev`.
//!
//! This crate exists for the `psmr` program and its tests. **Do not depend on it:** its Rust interface
//! may change with any release. What stays is the program's options, JSON fields and files.
//!
//! | Command | Starts at |
//! |---|---|
//! | `psmr dev`, and the local nodes of the others | [`local`] |
//! | `psmr bench run` | [`run()`], or [`front_door`] |
//! | `psmr bench study` | [`study()`], and on other hosts [`agent`] |
//! | `psmr bench alone`, and the nodes of `--system` | [`baselines`] |
//! | `psmr bench faults` | [`faults`] |

pub mod baselines;
mod error;
pub mod faults;
mod folders;
mod health;
mod interrupt;
mod lines;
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
mod spread;
mod study;
mod subject;
mod text;
mod threads;
mod usage;

pub use error::Error;
pub use interrupt::interrupting_signal;
pub use options::{
    Contender, LocalNodes, LocalRun, Parameters, Recover, RunOptions, Shares, Target, Workload,
};
pub use redis::front_door;
pub use report::Report;
pub use run::run;
pub use study::{HostOptions, Place, Settings, StudyOptions, agent, study, study_names};
