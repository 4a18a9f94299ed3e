//! Seeded simulation of whole clusters, through the workers and client proxies that ship.
//!
//! One seed decides the set-up, the load, the faults and every thread's schedule, so a run replays
//! exactly. [`simulate_service`] takes a service of your own.
//!
//! What this reference shows is stable. What it hides serves psmr's own tests, and may change with any
//! release.
//!
//! ```
//! use psmr_kvstore::{Command, KvStore};
//! use psmr_sim::{Trace, simulate_service};
//!
//! let report = simulate_service(7, Trace::Off, KvStore::default(), |rng, id| {
//!     let key = format!("key {}", rng.u8(..4));
//!     if rng.bool() { Command::put(key, id.to_string()) } else { Command::read(key) }
//! });
//! assert!(report.violations.is_empty(), "{report}");
//! ```

#![forbid(unsafe_code)]

mod action;
mod check;
mod coverage;
mod given;
mod history;
mod instrumented;
mod layout;
mod network;
mod plan;
mod program;
mod random;
mod setup;
mod sweep;
mod thread;
mod timers;
mod trace;
mod workload;
mod world;

pub use action::{Change, Crash, DiskFault};
pub use check::{Property, Violation};
pub use fastrand::Rng;
pub use given::{simulate_service, simulate_upgrade};
pub use program::Program;
pub use thread::Threads;
pub use trace::Trace;
pub use workload::Workload;
pub use world::{Report, Scenario, simulate};

// For the example `seeds` and the tests, which run psmr's own services and count its inner events.
#[doc(hidden)]
pub use self::{
    coverage::{Coverage, Reached},
    sweep::{Summary, simulate_builtin, sweep},
};
