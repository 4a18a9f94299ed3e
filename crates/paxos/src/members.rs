//! Who takes part in a stream.

use serde::{Deserialize, Serialize};

use crate::{Config, NodeId, Slot};

/// The members of a stream.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Members {
    /// Those that vote, the most preferred coordinator first.
    pub acceptors: Vec<NodeId>,
    /// Those that learn without voting.
    pub learners: Vec<NodeId>,
    /// The acceptors and learners that execute the batches. The log is kept for them.
    pub replicas: Vec<NodeId>,
    /// Anything that should be decided along with them.
    pub note: Vec<u8>,
}

impl Members {
    /// Whether `node` is an acceptor or a learner.
    pub fn includes(&self, node: NodeId) -> bool {
        self.all().any(|member| member == node)
    }

    /// How many acceptors decide.
    pub fn quorum(&self) -> usize {
        self.acceptors.len() / 2 + 1
    }

    pub(crate) fn votes(&self, node: NodeId) -> bool {
        self.acceptors.contains(&node)
    }

    /// Whether `node` knows a slot as decided as soon as it votes for it: its vote and the
    /// coordinator's make a quorum, and neither waits for a disk.
    pub(crate) fn decides_by_voting(&self, node: NodeId, config: &Config) -> bool {
        !config.durable && self.quorum() <= 2 && self.votes(node)
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = NodeId> + Clone {
        self.acceptors.iter().chain(&self.learners).copied()
    }

    pub(crate) fn acceptors_but(&self, me: NodeId) -> impl Iterator<Item = NodeId> {
        self.acceptors.iter().copied().filter(move |&node| node != me)
    }
}

/// A decided fact, which may be believed from anyone who knows it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Membership {
    /// Zero while no members are known.
    pub(crate) epoch: u32,
    /// These members decide the slots from here on. The slot before holds this very value.
    pub(crate) start: Slot,
    pub(crate) members: Members,
}
