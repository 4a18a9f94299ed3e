//! A replicated key-value store over byte strings.
//!
//! [`KvStore`] is a [`Service`](psmr_runtime::Service) that answers a [`Command`] with a [`Reply`]
//! or an [`Error`]. It keeps its entries in copy-on-write B+-trees.
//! [`redis`] opens it to Redis clients.
//!
//! What this reference shows is stable. What it hides serves psmr's own tests, and may change with any
//! release.
//!
//! ```
//! use psmr_kvstore::{Command, Error, KvStore, Reply};
//! use psmr_runtime::Standalone;
//!
//! let mut store = Standalone::new(KvStore::default(), 4, 256);
//! assert_eq!(store.execute(Command::insert("colour", "teal"))?, Ok(Reply::Done));
//! assert_eq!(store.execute(Command::read("colour"))?, Ok(Reply::Value("teal".into())));
//! assert_eq!(store.execute(Command::update("shape", "round"))?, Err(Error::NotFound));
//! # Ok::<(), psmr_runtime::Abort>(())
//! ```

mod collection;
pub mod limits;
mod primitives;
// For the program `psmr`.
#[doc(hidden)]
pub mod rdb;
pub mod redis;
mod redis_commands;
mod service;
mod store;
mod tree;

pub use primitives::Bytes;
pub use service::{Command, Comparison, Operation, Reply, Transaction};
pub use store::{Error, KvStore, Layout, Settings};
// For its benchmark.
#[doc(hidden)]
pub use tree::Tree;
