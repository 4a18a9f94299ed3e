//! Who belongs to the cluster: how it forms, how it changes, and where its nodes are.

mod allowlist;
mod changes;
mod directory;
mod formation;
mod preference;
mod roster;

pub(crate) use allowlist::Allowlist;
pub(crate) use directory::Directory;
pub(crate) use formation::{NodeInfo, Phase};
pub(crate) use roster::StoredRoster;
pub use roster::{Contact, Roster};

/// Derived from the incarnations of the nodes that formed the cluster.
pub(crate) type ClusterId = u64;
