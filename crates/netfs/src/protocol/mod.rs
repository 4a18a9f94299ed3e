//! What clients and replicas say to each other: commands, replies, and the values in them.

mod attributes;
mod command;
mod error;
mod name;
mod packed;
mod reply;

pub use self::attributes::{Attributes, InodeId, Kind, Owner, Time};
pub use self::command::{Command, Handle, NewEntry, NewTime, Position, Region, Rename, RenameMode};
pub use self::error::Error;
pub use self::name::Name;
pub use self::packed::Packed;
pub use self::reply::{Entry, Lease, Listing, Reply, Space};
