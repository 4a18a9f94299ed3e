//! How a cluster forms: once, when all its nodes meet empty.
//!
//! Each run of a node has a random incarnation. A node that has heard every other's proposes that
//! list as the roster, and a roster holds once every node proposes it. A node hears another only on
//! the one connection that it dialled, so its view of each moves only forward in time, and two rosters
//! that share a running node can never both hold.
//!
//! A node whose incarnation is not on the roster has forgotten its votes. It is a stranger, and takes
//! no part.

use psmr_paxos::plant::{Bug, planted};
use serde::{Deserialize, Serialize};

use crate::wire::ClusterId;

/// How far one node has come.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Standing {
    pub(super) incarnation: u64,
    pub(super) phase: Phase,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Phase {
    /// Has not heard from every node.
    Waiting,
    Proposing(Vec<u64>),
    /// For good.
    Formed(Vec<u64>),
    /// Some node has formed the cluster without this incarnation.
    Stranger,
}

impl Standing {
    /// The next phase of node `me`, given what the other nodes last said.
    pub(super) fn next_phase(&self, me: usize, others: &[Option<Standing>]) -> Phase {
        let phases = || others.iter().flatten().map(|other| &other.phase);
        let mut formed = phases().filter_map(|phase| match phase {
            Phase::Formed(roster) => Some(roster),
            _ => None,
        });
        let names_me = |roster: &&Vec<u64>| {
            roster.get(me) == Some(&self.incarnation) || planted(Bug::RestartedNodeVotes)
        };
        if let Some(roster) = formed.clone().find(names_me) {
            return Phase::Formed(roster.clone());
        }
        if formed.next().is_some() {
            return Phase::Stranger;
        }
        let incarnations = others.iter().enumerate().map(|(node, other)| {
            if node == me { Some(self) } else { other.as_ref() }.map(|each| each.incarnation)
        });
        let Some(roster) = incarnations.collect::<Option<Vec<u64>>>() else {
            // A stranger stays one until it has seen that every node is empty.
            return if self.phase == Phase::Stranger { Phase::Stranger } else { Phase::Waiting };
        };
        let proposal = Phase::Proposing(roster.clone());
        if phases().all(|phase| *phase == proposal) { Phase::Formed(roster) } else { proposal }
    }
}

pub(super) fn cluster_id(roster: &[u64]) -> ClusterId {
    let bytes: Vec<u8> = roster.iter().flat_map(|each| each.to_le_bytes()).collect();
    xxhash_rust::xxh3::xxh3_64(&bytes)
}

#[cfg(test)]
mod tests {
    use super::Phase::*;
    use super::*;

    /// The next phase of node 0, whose incarnation is 10.
    fn next(phase: Phase, others: [Option<(u64, Phase)>; 2]) -> Phase {
        let others = [None].into_iter().chain(others);
        let standing = |(incarnation, phase)| Standing { incarnation, phase };
        standing((10, phase)).next_phase(0, &others.map(|o| o.map(standing)).collect::<Vec<_>>())
    }

    #[test]
    fn a_roster_holds_only_once_every_node_proposes_it() {
        let roster = vec![10, 11, 12];
        let agrees = |incarnation| Some((incarnation, Proposing(roster.clone())));
        assert_eq!(next(Waiting, [agrees(11), None]), Waiting);
        assert_eq!(next(Waiting, [agrees(11), Some((12, Waiting))]), Proposing(roster.clone()));
        assert_eq!(next(Waiting, [agrees(11), agrees(13)]), Proposing(vec![10, 11, 13]));
        assert_eq!(next(Waiting, [agrees(11), agrees(12)]), Formed(roster));
    }

    #[test]
    fn one_formed_node_settles_who_belongs() {
        let formed = |roster: [u64; 3]| Some((11, Formed(roster.into())));
        assert_eq!(next(Waiting, [formed([10, 11, 12]), None]), Formed(vec![10, 11, 12]));
        assert_eq!(next(Waiting, [formed([9, 11, 12]), Some((13, Stranger))]), Stranger);
    }

    #[test]
    fn strangers_form_anew_only_when_no_member_is_left() {
        assert_eq!(next(Stranger, [Some((21, Stranger)), None]), Stranger);
        let empty = [Some((21, Stranger)), Some((22, Waiting))];
        assert_eq!(next(Stranger, empty), Proposing(vec![10, 21, 22]));
    }
}
