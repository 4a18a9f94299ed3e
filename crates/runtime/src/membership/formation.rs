//! How a cluster forms: once, when all the nodes of its file meet empty and may form it.
//!
//! A node that has heard every other's incarnation proposes them as the roster, and a roster holds
//! once every node proposes it. A node hears another only on the one connection that it dialled, so
//! its view of each moves only forward in time, and two rosters that share a node can never both hold.
//!
//! An empty node that finds a cluster has no part in its votes. It is a stranger until a change of
//! the roster names it.

use psmr_paxos::NodeId;
use serde::{Deserialize, Serialize};

use super::{ClusterId, Contact, Roster};
use crate::support::encode;
use crate::version::{Founding, Program, Version};

/// How far one node has come.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NodeInfo {
    pub(crate) contact: Contact,
    pub(crate) phase: Phase,
    pub(crate) program: Program,
    /// The version that it knows as active in the cluster that it belongs to.
    pub(crate) active: Option<Version>,
    /// It is a replica that has caught up, and takes commands.
    pub(crate) serves: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Phase {
    /// Has not heard from every node, or has not been told to form the cluster.
    Waiting,
    Proposing(Roster, Founding),
    /// Has seen a cluster with this roster, which does not name it.
    Stranger {
        cluster: ClusterId,
        roster: Roster,
    },
    /// Belongs to the cluster for good, though a later roster may drop it.
    Formed {
        cluster: ClusterId,
        roster: Roster,
        goal: Option<Roster>,
        founding: Founding,
    },
}

impl Phase {
    /// The cluster and the latest roster of a node that belongs to one.
    pub(crate) fn formed(&self) -> Option<(ClusterId, &Roster)> {
        match self {
            Self::Formed { cluster, roster, .. } => Some((*cluster, roster)),
            _ => None,
        }
    }

    /// Whether the node proposes another roster than this one.
    pub(crate) fn objects_to(&self, roster: &Roster) -> bool {
        matches!(self, Self::Proposing(own, _) if own != roster)
    }

    /// The next phase of node `me`. `founders` is what the file's nodes say, its own among
    /// them, and `acceptors` the file's; `others` are those of any further nodes. If the node
    /// `may_form` a cluster, that says whether it is for a restore.
    pub(crate) fn next<'a>(
        &self,
        (me, may_form): (NodeId, Option<bool>),
        founders: &[Option<&'a NodeInfo>],
        acceptors: &[Vec<usize>],
        others: impl Iterator<Item = &'a NodeInfo>,
    ) -> Self {
        let infos = founders.iter().flatten().copied().chain(others);
        let clusters = infos.filter_map(|info| match &info.phase {
            Self::Formed { cluster, roster, goal, founding } => {
                let named = goal.iter().chain([roster]).any(|roster| roster.includes(me));
                Some((named, *cluster, roster, *founding))
            }
            _ => None,
        });
        match clusters.max_by_key(|(named, _, roster, _)| (*named, roster.version)) {
            Some((true, cluster, roster, founding)) => {
                return Self::Formed { cluster, roster: roster.clone(), goal: None, founding };
            }
            Some((false, cluster, roster, _)) => {
                return Self::Stranger { cluster, roster: roster.clone() };
            }
            None => {}
        }
        let contacts = founders.iter().map(|founder| Some((*founder)?.contact.clone()));
        let version = Program::common(founders.iter().flatten().map(|founder| &founder.program));
        let Some(nodes) = contacts.collect() else {
            // A stranger stays one until it has seen that every node is empty.
            return if let Self::Stranger { .. } = self { self.clone() } else { Self::Waiting };
        };
        let Some((version, for_restore)) = version.zip(may_form) else { return Self::Waiting };
        let founding = Founding { version, for_restore };
        let roster = Roster::first(nodes, acceptors.to_vec());
        let proposal = Self::Proposing(roster.clone(), founding);
        let agrees = |other: &&NodeInfo| other.contact.id == me || other.phase == proposal;
        if !founders.iter().flatten().all(agrees) {
            return proposal;
        }
        let cluster = xxhash_rust::xxh3::xxh3_64(&encode(&(&roster, founding), Vec::new()));
        Self::Formed { cluster, roster, goal: None, founding }
    }
}

#[cfg(test)]
mod tests {
    use super::Phase::*;
    use super::*;
    use crate::membership::changes::tests::{contact, roster};

    fn program() -> Program {
        Program::of(&crate::multicast::Multicast::default())
    }

    fn founding() -> Founding {
        Founding::at(program().newest())
    }

    /// The next phase of node `a`, given those of `b` and `c`.
    fn next(phase: &Phase, b: Option<Phase>, c: Option<Phase>) -> Phase {
        let infos = [('a', Some(phase.clone())), ('b', b), ('c', c)].map(|(name, phase)| {
            Some(NodeInfo {
                contact: contact(name),
                phase: phase?,
                program: program(),
                active: None,
                serves: false,
            })
        });
        let founders = infos.each_ref().map(Option::as_ref);
        phase.next((0, Some(false)), &founders, &roster("abc").acceptors, std::iter::empty())
    }

    #[test]
    fn a_roster_holds_only_once_every_node_proposes_it() {
        let (ours, other) =
            (Proposing(roster("abc"), founding()), Proposing(roster("zbc"), founding()));
        assert_eq!(next(&Waiting, Some(ours.clone()), None), Waiting);
        assert_eq!(next(&Waiting, Some(ours.clone()), Some(Waiting)), ours);
        assert_eq!(next(&Waiting, Some(ours.clone()), Some(other)), ours);
        let formed = next(&Waiting, Some(ours.clone()), Some(ours));
        assert_eq!(formed.formed().unwrap().1, &roster("abc"));
    }

    #[test]
    fn a_node_joins_only_a_cluster_that_names_it() {
        let formed =
            |names, goal| Formed { cluster: 7, roster: roster(names), goal, founding: founding() };
        assert_eq!(next(&Waiting, Some(formed("abc", None)), None), formed("abc", None));
        let stranger = Stranger { cluster: 7, roster: roster("zbc") };
        assert_eq!(next(&Waiting, Some(formed("zbc", None)), Some(Waiting)), stranger);
        let invited = formed("zbc", Some(roster("abc")));
        assert_eq!(next(&stranger, Some(invited), None), formed("zbc", None));
    }

    #[test]
    fn strangers_form_anew_only_when_no_member_is_left() {
        let stranger = Stranger { cluster: 7, roster: roster("xyz") };
        assert_eq!(next(&stranger, Some(stranger.clone()), None), stranger);
        assert_eq!(
            next(&stranger, Some(stranger.clone()), Some(Waiting)),
            Proposing(roster("abc"), founding())
        );
    }
}
