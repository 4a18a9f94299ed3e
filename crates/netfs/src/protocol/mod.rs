//! What clients and replicas say to each other: commands, replies, and the values in them.

mod attributes;
pub mod coherence;
mod command;
mod error;
mod lock;
mod name;
mod packed;
mod reply;

pub use self::attributes::{Attributes, InodeId, Kind, Owner, Time};
pub(crate) use self::command::Effect;
pub use self::command::{
    Command, Handle, NewEntry, NewTime, Position, Region, Rename, RenameMode, XattrMode,
};
pub use self::error::Error;
pub(crate) use self::lock::Locks;
pub use self::name::Name;
pub use self::packed::Packed;
pub use self::reply::{Entry, Lease, Listing, Reply, Space};
