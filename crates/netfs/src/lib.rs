//! NetFS: a replicated file system in memory.
//!
//! [`NetFs`] is a [`Service`](psmr_runtime::Service) that answers a [`Command`] with a [`Reply`] or
//! an [`Error`]. A [`Mount`] lets any program use it, through FUSE.
//!
//! ```
//! use psmr_netfs::{Attributes, Command, Error, InodeId, NetFs, NewEntry, Owner};
//! use psmr_runtime::Standalone;
//!
//! let mut fs = Standalone::new(NetFs::default(), 4, 256);
//! let entry = NewEntry::new(InodeId::ROOT, "notes".into(), 0o755, Owner::ROOT);
//! let made: Attributes = fs.execute(Command::Mkdir(entry.clone()))??.into_value().unwrap();
//! assert_eq!(made.links, 2);
//! assert_eq!(fs.execute(Command::Mkdir(entry))?, Err(Error::Exists));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod attributes;
mod calls;
mod command;
mod error;
pub mod limits;
mod mount;
mod name;
mod packed;
mod reply;
mod service;
mod settings;
mod state;

pub use attributes::{Attributes, InodeId, Kind, Owner, Time};
pub use command::{Command, Handle, NewEntry, NewTime, Position, Region, Rename, RenameMode};
pub use error::Error;
pub use mount::{Mount, MountError, MountOptions, Prepared};
pub use name::Name;
pub use packed::Packed;
pub use reply::{Entry, Lease, Listing, Reply, Space};
pub use service::NetFs;
pub use settings::Settings;
