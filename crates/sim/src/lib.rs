//! Seeded simulation of whole clusters, through the workers and client proxies that ship.
//!
//! One seed decides the set-up, the load, the faults and every thread's schedule, so a run replays
//! exactly. [`simulate_service`] takes a service of your own.
//!
//! ```
//! use psmr_sim::{KvWorkload, Trace, simulate};
//!
//! let report = simulate(7, Trace::Off, KvWorkload::draw);
//! assert!(report.violations.is_empty(), "{report}");
//! ```

#![forbid(unsafe_code)]

mod action;
mod agenda;
mod check;
mod coverage;
mod dice;
mod history;
mod layout;
mod network;
mod plan;
mod setup;
mod sweep;
mod thread;
mod trace;
mod witness;
mod workload;
mod world;

pub use action::{Change, Crash, DiskFault};
pub use check::{Property, Violation};
pub use coverage::{Coverage, Reached};
pub use fastrand::Rng;
// For the example `seeds`, which runs psmr's own services.
#[doc(hidden)]
pub use sweep::{Summary, simulate_builtin, sweep};
pub use thread::Threads;
pub use trace::Trace;
pub use workload::{KvWorkload, NetFsWorkload, Workload, simulate_service};
pub use world::{Report, Scenario, simulate};
