//! Who takes part in a stream, and the protocol's pace.

use std::time::Duration;

use crate::NodeId;

/// How often a coordinator is heard from. A driver ticks at least this often.
pub const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(50);

/// Silence after which a node is given up on: long enough to outlast a crowded core, short enough to
/// have service back within a second.
pub(crate) const ELECTION_TIMEOUT: Duration = Duration::from_millis(400);

/// Silence after which a member asks its other peers for decided slots.
pub(crate) const FETCH_AFTER: Duration = Duration::from_millis(150);

/// How long a better coordinator must have been at hand before it is invited to take over.
pub(crate) const HANDOVER_AFTER: Duration = Duration::from_secs(1);

/// How long a replica may stand still before the stream stops waiting for it.
pub(crate) const PATIENCE: Duration = Duration::from_millis(100);

/// The same in a new stream, whose links may still be coming up.
pub(crate) const FOUNDING_PATIENCE: Duration = Duration::from_secs(1);

/// The most bytes undecided, unacknowledged by one peer, or in one answer to a fetch. One batch more
/// is always allowed, so a batch of any size gets through.
pub(crate) const WINDOW_BYTES: u64 = 512 << 10;

/// One member's view of a stream. Apart from `me` and `seed`, all members have the same.
#[derive(Clone, Debug)]
pub struct Config {
    /// This member.
    pub me: NodeId,
    /// The members that vote, the most preferred coordinator first.
    pub acceptors: Vec<NodeId>,
    /// The members that learn without voting.
    pub learners: Vec<NodeId>,
    /// The acceptors and learners that execute the batches. The log is kept for them.
    pub replicas: Vec<NodeId>,
    /// How much of the log is kept for a member that is behind.
    pub log_bytes: u64,
    /// Decides the jitter of timeouts.
    pub seed: u64,
}

impl Config {
    pub(crate) fn quorum(&self) -> usize {
        self.acceptors.len() / 2 + 1
    }

    pub(crate) fn votes(&self, node: NodeId) -> bool {
        self.acceptors.contains(&node)
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = NodeId> + Clone {
        self.acceptors.iter().chain(&self.learners).copied()
    }

    pub(crate) fn other_acceptors(&self) -> impl Iterator<Item = NodeId> {
        self.acceptors.iter().copied().filter(|&node| node != self.me)
    }

    /// Whether `node` knows a slot to be decided as soon as it votes for it: its vote and the
    /// coordinator's make a quorum.
    pub(crate) fn decides_by_voting(&self, node: NodeId) -> bool {
        self.quorum() <= 2 && self.votes(node)
    }

    /// How far a replica may fall behind before the stream slows down for it.
    pub(crate) fn lag_bytes_max(&self) -> u64 {
        self.log_bytes / 8
    }
}
