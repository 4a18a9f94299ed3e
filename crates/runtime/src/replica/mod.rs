//! What a replica does with decided batches: merges, executes and answers.

mod check;
mod executor;
mod group;
mod relay;
mod runner;
mod script;
mod sessions;

pub use check::Digester;
pub(crate) use check::{Checks, checks};
pub(crate) use executor::Executor;
pub(crate) use group::Group;
pub(crate) use relay::{Relay, RelayBoard, relay};
pub(crate) use runner::Runner;
