//! The cluster's nodes and each stream's acceptors.
//!
//! A new roster is decided as a change of the members of `all`. Each group's stream then changes to
//! it in its own log.

use psmr_paxos::{Members, NodeId};
use serde::{Deserialize, Serialize};

use super::preference::preferences;
use crate::cluster::{Addresses, check_name};
use crate::groups::StreamId;
use crate::limits::NODES_MAX;
use crate::security::Revocations;
use crate::support::{decode, encode};

/// Leaves room to count on.
const VERSION_MAX: u64 = u64::MAX / 2;

/// One incarnation of a node, which lives and dies with its storage.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contact {
    /// Names the incarnation.
    pub id: NodeId,
    /// As in the cluster file.
    #[serde(deserialize_with = "plain_name")]
    pub name: String,
    /// Where its workers listen.
    pub addresses: Addresses,
    /// Whether it holds the service's state.
    pub replica: bool,
}

/// The members of a cluster, between two changes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    /// Zero for the founders; one more with each change.
    pub version: u64,
    /// Each has a name of its own.
    pub nodes: Vec<Contact>,
    /// By stream: indexes into `nodes`.
    pub acceptors: Vec<Vec<usize>>,
    /// They are here because every node has the roster, also one that holds no state.
    pub(crate) revocations: Revocations,
}

/// All that format 1 stores of a roster. Revocations, if there are any, go at the end of what holds it.
pub(crate) type StoredRoster = (u64, Vec<Contact>, Vec<Vec<usize>>);

impl Roster {
    /// That of a new cluster.
    pub(crate) fn first(nodes: Vec<Contact>, acceptors: Vec<Vec<usize>>) -> Self {
        Self { version: 0, nodes, acceptors, revocations: Revocations::default() }
    }

    /// The roster that a stream's members were taken from.
    pub fn of(members: &Members) -> Option<Self> {
        let (stored, rest) = postcard::take_from_bytes(&members.note).ok()?;
        let roster = Self::from_stored(stored, rest)?;
        roster.is_valid(roster.acceptors.len().checked_sub(1)?).then_some(roster)
    }

    /// The reverse of [`to_stored`](Self::to_stored).
    pub(crate) fn from_stored(
        (version, nodes, acceptors): StoredRoster,
        end: &[u8],
    ) -> Option<Self> {
        let revocations = if end.is_empty() { Revocations::default() } else { decode(end)? };
        Some(Self { version, nodes, acceptors, revocations })
    }

    /// What format 1 stores, and the bytes for the end.
    pub(crate) fn to_stored(&self) -> (StoredRoster, Vec<u8>) {
        let Self { version, nodes, acceptors, revocations } = self.clone();
        let end =
            if revocations.is_empty() { Vec::new() } else { encode(&revocations, Vec::new()) };
        ((version, nodes, acceptors), end)
    }

    pub(crate) fn includes(&self, id: NodeId) -> bool {
        self.nodes.iter().any(|node| node.id == id)
    }

    pub(crate) fn position(&self, name: &str) -> Option<usize> {
        self.nodes.iter().position(|node| node.name.eq_ignore_ascii_case(name))
    }

    /// Whether all streams have the same acceptors.
    pub(crate) fn has_common_acceptors(&self) -> bool {
        self.acceptors.array_windows().all(|[one, next]| {
            one.len() == next.len() && one.iter().all(|node| next.contains(node))
        })
    }

    /// Whether this can be the roster of a cluster with so many `workers`. Only such a one is used.
    pub(crate) fn is_valid(&self, workers: usize) -> bool {
        fn distinct<T>(items: &[T], same: impl Fn(&T, &T) -> bool) -> bool {
            (0..items.len()).all(|i| items[..i].iter().all(|other| !same(other, &items[i])))
        }
        let is_stream = |acceptors: &Vec<usize>| {
            (1..=self.nodes.len()).contains(&acceptors.len())
                && acceptors.iter().all(|&node| node < self.nodes.len())
                && distinct(acceptors, usize::eq)
        };
        self.version < VERSION_MAX
            && self.nodes.len() <= NODES_MAX
            && self.nodes.iter().any(|node| node.replica)
            && distinct(&self.nodes, |a, b| a.id == b.id || a.name.eq_ignore_ascii_case(&b.name))
            && self.acceptors.len() == workers + 1
            && self.acceptors.iter().all(is_stream)
    }

    /// Who takes part in `stream`. Every node learns `all`, which has the markers and the rosters.
    pub(crate) fn members(&self, stream: StreamId) -> Members {
        let is_all = stream + 1 == self.acceptors.len();
        let acceptors = preferences(&self.acceptors).swap_remove(stream);
        let acceptors: Vec<_> = acceptors.into_iter().map(|node| self.nodes[node].id).collect();
        let learns = |node: &&Contact| (node.replica || is_all) && !acceptors.contains(&node.id);
        let (stored, end) = self.to_stored();
        Members {
            learners: self.nodes.iter().filter(learns).map(|node| node.id).collect(),
            replicas: self.nodes.iter().filter(|node| node.replica).map(|node| node.id).collect(),
            acceptors,
            note: [encode(&stored, Vec::new()), end].concat(),
        }
    }
}

/// Names end up in logs and on terminals, wherever they came from.
fn plain_name<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let name = String::deserialize(deserializer)?;
    check_name(&name).map(|()| name).map_err(serde::de::Error::custom)
}
