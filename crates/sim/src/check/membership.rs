//! Neither a node that has forgotten its votes nor a client crosses from one cluster to another.

use std::collections::{BTreeMap, BTreeSet};

use super::{Property, Verdict};
use crate::history::{Call, ClusterId};
use crate::workload::Workload;

#[derive(Default)]
pub(crate) struct Membership {
    members: BTreeSet<(ClusterId, usize)>,
}

impl Membership {
    /// Takes in that a run of `node`, which started empty, has become a member of `cluster`.
    pub(crate) fn check(&mut self, cluster: ClusterId, node: usize) -> Verdict {
        if self.members.insert((cluster, node)) {
            return Ok(());
        }
        Property::Membership
            .violated(format_args!("n{node} restarted empty, and is back in its old cluster"))
    }

    pub(crate) fn clusters(&self) -> usize {
        self.members.iter().map(|(cluster, _)| cluster).collect::<BTreeSet<_>>().len()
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
