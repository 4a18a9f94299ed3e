//! What peers tell each other of their data folders, so that one which has gone back in time shows.

use serde::{Deserialize, Serialize};

/// A moment in the life of a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Mark {
    /// Counts the node's starts.
    pub(crate) run: u64,
    /// Random, to tell this run from one with the same number whose folder was given up.
    pub(crate) id: u64,
    /// Counts the seconds of the run in which the logs have grown.
    pub(crate) tick: u64,
}

/// What a node tells a peer, before anything else and whenever it changes.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Marks {
    /// The sender's latest that is durable.
    pub(crate) own: Mark,
    /// The receiver's, as the sender remembers it.
    pub(crate) seen: Option<Mark>,
    /// The `seen` that the sender last got, once the receiver may forget it: it is in the sender's
    /// past, or the sender has stored that it is not.
    pub(crate) settled: Option<Mark>,
}
