//! The timeouts that follow from the round trips to a member's peers.

use std::time::Duration;

use super::{Role, Stream};
use crate::NodeId;
use crate::config::ELECTION_TIMEOUT;
use crate::round_trip::stretched;

impl Stream {
    /// Says how long `peer` takes to answer, behind whatever else is on the link. It holds until the
    /// link breaks.
    pub fn set_round_trip(&mut self, peer: NodeId, round_trip: Duration) {
        let is_first = self.round_trips.insert(peer, round_trip).is_none();
        if is_first && self.promised.round == 0 && self.members().acceptors.first() == Some(&peer) {
            // The preferred acceptor goes first, and needs so long to be elected.
            self.pre_vote_at = self.pre_vote_at.max(self.now + 4 * round_trip);
        }
        if let Role::Coordinator(coordinator) = &mut self.role
            && let Some(peer) = coordinator.peer(peer)
        {
            peer.round_trip = round_trip;
        }
    }

    pub(crate) fn round_trip(&self, peer: NodeId) -> Duration {
        self.round_trips.get(&peer).copied().unwrap_or_default()
    }

    pub(crate) fn longest_round_trip(&self) -> Duration {
        self.members().acceptors.iter().map(|&node| self.round_trip(node)).max().unwrap_or_default()
    }

    /// How long to wait for a quorum.
    pub(crate) fn election_timeout(&self) -> Duration {
        stretched(ELECTION_TIMEOUT, self.longest_round_trip())
    }

    /// Whether this member follows a leader that it has heard within the stretched `timeout`.
    pub(crate) fn has_heard_leader(&self, timeout: Duration) -> bool {
        let Role::Follower(follower) = &self.role else { return false };
        let heard = follower.leader().zip(follower.heard_at);
        heard
            .is_some_and(|(leader, at)| self.now < at + stretched(timeout, self.round_trip(leader)))
    }
}
