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

mod calls;
pub mod limits;
mod mount;
mod protocol;
mod routing;
mod service;
mod settings;
mod state;

pub use mount::{Mount, MountError, MountOptions, Prepared};
#[doc(hidden)]
pub use protocol::coherence;
pub use protocol::{
    Attributes, Command, Entry, Error, Handle, InodeId, Kind, Lease, Listing, Name, NewEntry,
    NewTime, Owner, Packed, Position, Region, Rename, RenameMode, Reply, Space, Time, XattrMode,
};
pub use service::NetFs;
pub use settings::{Routing, Settings};
