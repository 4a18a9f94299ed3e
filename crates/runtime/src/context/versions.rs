//! How far a node has followed its cluster's versions.

use std::sync::OnceLock;

use crate::version::{Founding, RisingVersion};

#[derive(Default)]
pub(crate) struct Versions {
    /// Known once the node has joined.
    pub(crate) founding: OnceLock<Founding>,
    /// The newest that any node is known to have made active.
    pub(crate) active: RisingVersion,
    /// That of this replica's state.
    pub(crate) executed: RisingVersion,
    /// That in the node's identity, which keeps older programs out of its folder.
    pub(crate) recorded: RisingVersion,
    /// That of the state which this replica would restart from.
    pub(crate) checkpointed: RisingVersion,
}
