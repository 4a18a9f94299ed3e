use serde::{Deserialize, Serialize};

use crate::NodeId;

/// One node's attempt to coordinate a stream. A higher ballot overrules a lower one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ballot {
    /// The membership in which the ballot is held.
    pub epoch: u32,
    /// Rises with each election; zero before the first.
    pub round: u32,
    /// The node that holds the ballot.
    pub node: NodeId,
}

impl Ballot {
    /// A ballot of `node` that overrules this one.
    pub(crate) fn next(self, node: NodeId) -> Self {
        Self { round: self.round.saturating_add(1), node, ..self }
    }
}
