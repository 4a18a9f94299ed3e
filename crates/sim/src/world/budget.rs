//! Keeps the faults within what the design promises to survive.
//!
//! That depends on what has been repaired by then, so it is decided as each fault strikes.

use super::{Node, World};
use crate::layout::Layout;
use crate::workload::Workload;

/// The worst that may be true of a machine's storage, until its node has recovered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Condition {
    Sound,
    /// A write that was never synced may be torn.
    Torn,
    /// What was synced may be unreadable.
    Rotted,
    /// Promises may be forgotten too, so the node has to hear from every other acceptor.
    Outdated,
    /// The incarnation is gone, and will never answer.
    Lost,
}

#[derive(Default)]
pub(super) struct Budget {
    /// Nodes are wiped whatever is left.
    pub(super) reckless: bool,
    /// The cluster has lost more than it is sure to bear, so it may have stopped for good.
    pub(super) overdrawn: bool,
}

impl<W: Workload> World<W> {
    /// Whether the cluster will serve again, with all its state, if `victims` come to such `harm`.
    pub(super) fn can_bear(&self, victims: &[usize], harm: Condition) -> bool {
        let condition = |node: usize| {
            let harm = if victims.contains(&node) { harm } else { Condition::Sound };
            self.machines[node].condition.max(harm)
        };
        let takes_state =
            harm > Condition::Torn && victims.iter().any(|&n| self.machines[n].replica);
        self.layouts().all(|layout| self.survives(layout, condition))
            && (!takes_state || self.keeps_a_fence(condition) || self.keeps_state_without(victims))
    }

    /// The layouts that some stream may have, now or soon.
    pub(super) fn layouts(&self) -> impl Iterator<Item = &Layout> {
        [&self.layout]
            .into_iter()
            .chain(self.pending_change.as_ref().map(|pending_change| &pending_change.before))
    }

    /// An election needs a quorum of sound acceptors, or else every acceptor with less than a quorum
    /// rotted. A log is trimmed only behind half of the replicas.
    pub(super) fn survives(&self, layout: &Layout, condition: impl Fn(usize) -> Condition) -> bool {
        let count =
            |nodes: &[usize], least| nodes.iter().filter(|&&n| condition(n) >= least).count();
        let elects = |acceptors: &Vec<usize>| {
            let is_minority = |least| 2 * count(acceptors, least) < acceptors.len();
            is_minority(Condition::Torn)
                || count(acceptors, Condition::Lost) == 0 && is_minority(Condition::Rotted)
        };
        let replicas = layout.nodes.iter().copied().filter(|&node| self.machines[node].replica);
        let replicas: Vec<_> = replicas.collect();
        layout.acceptors.iter().all(elects)
            && !replicas.is_empty()
            && 2 * count(&replicas, Condition::Rotted) <= replicas.len()
    }

    /// Half of the replicas have missed nothing in any stream, so fewer than that may be lost.
    fn keeps_a_fence(&self, condition: impl Fn(usize) -> Condition) -> bool {
        let replicas = self.layout.nodes.iter().filter(|&&node| self.machines[node].replica);
        let lost = replicas.clone().filter(|&&node| condition(node) >= Condition::Rotted);
        self.pending_change.is_none() && lost.count() < replicas.count().div_ceil(2)
    }

    /// Whether another replica holds all that any node has decided, or no cluster has formed yet.
    pub(super) fn keeps_state_without(&self, victims: &[usize]) -> bool {
        let observer = &self.context.observer;
        let is_level = |node: &Node<W>| {
            let Some(cluster) = node.host().cluster_id() else { return false };
            let streams = 0..self.layout.acceptors.len();
            let mut decided = streams.map(|id| (id, observer.agreement.frontier(cluster, id)));
            node.executes() && decided.all(|(id, frontier)| node.stream(id).decided() >= frontier)
        };
        let mut others = self.members().filter(|node| !victims.contains(&node.index));
        observer.membership.clusters() == 0
            || others.any(|node| node.is_member() && node.is_synced() && is_level(node))
    }
}
