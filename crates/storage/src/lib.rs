//! What a node keeps on disk: a [`Log`] for each stream, [`snapshot`]s, and small values.
//!
//! This crate is one of psmr's inner parts: its interface may change with any release.
//!
//! Everything goes through the [`Disk`] trait, so that a simulator can cut the power. A log does
//! no I/O of its own: its owner carries out the writes that it asks for.
//!
//! ```
//! use std::sync::Arc;
//! use psmr_storage::{Disk, Folder, Log, LogOptions};
//!
//! # let path = tempfile::tempdir()?;
//! let disk: Arc<dyn Disk> = Arc::new(Folder::open(&path)?);
//! let (owner, options) = (7, LogOptions::default());
//! Log::create(&disk, "stream-0", owner, options)?;
//! let (mut log, _maintainer) = Log::read(&disk, "stream-0", owner, |_, _| {})?.resume(&[], options)?;
//!
//! log.append(1, &[b"a vote"]);
//! while let Some(write) = log.poll_write() {
//!     let result = write.perform();
//!     log.handle_written(write.buffer, result)?;
//! }
//! assert_eq!(log.synced(), 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod aligned;
mod disk;
mod error;
mod folder;
mod format;
mod handle;
mod log;
#[cfg(feature = "simulated")]
mod memory;
pub mod snapshot;
mod value;

pub use disk::{Caching, Disk, File};
pub use error::Error;
pub use folder::Folder;
pub use handle::remove_temporary_files;
pub use log::{Damage, DamageKind, Log, LogMaintainer, LogOptions, Recovery, Write};
#[cfg(feature = "simulated")]
pub use memory::MemoryDisk;
pub use value::{read_bound_value, read_value, repair_value, write_bound_value, write_value};
