//! Nodes agree on each stream's members, one that has forgotten its votes is none of them, and no
//! client crosses from one cluster to another.

use std::collections::{BTreeMap, BTreeSet};

use psmr_paxos::{Members, NodeId};

use super::{Property, Verdict};
use crate::history::{Call, ClusterId};
use crate::workload::Workload;

#[derive(Default)]
pub(crate) struct Membership {
    /// By cluster, stream and epoch.
    members: BTreeMap<(ClusterId, usize, u32), Members>,
    /// The incarnations whose storage is gone.
    lost: BTreeSet<NodeId>,
}

impl Membership {
    /// Takes in that `node` has these `members` for an epoch of a cluster's stream.
    pub(crate) fn check_members(
        &mut self,
        node: usize,
        place @ (_, stream, epoch): (ClusterId, usize, u32),
        members: &Members,
    ) -> Verdict {
        if self.members.entry(place).or_insert_with(|| members.clone()) == members {
            return Ok(());
        }
        Property::Membership.violated(format_args!(
            "n{node} has other members than its peers in epoch {epoch} of stream {stream}"
        ))
    }

    pub(crate) fn lose(&mut self, incarnation: NodeId) {
        self.lost.insert(incarnation);
    }

    /// Takes in that `node` takes part in a cluster as `incarnation`.
    pub(crate) fn check_incarnation(&self, node: usize, incarnation: NodeId) -> Verdict {
        if !self.lost.contains(&incarnation) {
            return Ok(());
        }
        Property::Membership
            .violated(format_args!("n{node} restarted empty, and is back as its old self"))
    }

    pub(crate) fn clusters(&self) -> usize {
        self.members.keys().map(|(cluster, ..)| cluster).collect::<BTreeSet<_>>().len()
    }
}

/// A proxy whose commands reach a second cluster has lost its state without noticing.
pub(super) fn check_clients<W: Workload>(calls: &[Call<W>]) -> Verdict {
    let mut clusters = BTreeMap::new();
    for call in calls {
        for execution in &call.executions {
            if *clusters.entry(call.proxy).or_insert(execution.cluster) != execution.cluster {
                return Property::Membership.violated(format_args!(
                    "call {} ran in another cluster than its proxy's earlier calls",
                    call.id
                ));
            }
        }
    }
    Ok(())
}
