//! The way between a member and the coordinator, which may lead through a peer.

use super::{Role, Stream};
use crate::config::{ELECTION_TIMEOUT, FETCH_AFTER};
use crate::{Ballot, NodeId};

/// How a member reaches its coordinator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// The coordinator's.
    pub ballot: Ballot,
    /// The coordinator, or a peer that hears it.
    pub next_hop: NodeId,
}

impl Stream {
    /// The way to the coordinator, if that is another member and there is one.
    pub fn route(&self) -> Option<Route> {
        let direct = self.coordinator().map(|next_hop| Route { ballot: self.promised, next_hop });
        match &self.role {
            Role::Follower(_) if self.has_heard_leader(FETCH_AFTER) => direct,
            Role::Follower(_) => self.relay(ELECTION_TIMEOUT).or(direct),
            Role::Candidate(_) | Role::Coordinator(_) => None,
        }
    }

    /// On the coordinator: `member`, or the peer through which that was last heard.
    pub fn next_hop_to(&self, member: NodeId) -> NodeId {
        let Role::Coordinator(coordinator) = &self.role else { return member };
        coordinator.peers_among(&[member]).find_map(|peer| peer.relay).unwrap_or(member)
    }
}
