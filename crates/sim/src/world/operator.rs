//! Changes the cluster's nodes as `psmr member` does, one change at a time, and never gives up. It
//! also moves partitions.

use std::time::Duration;

use psmr_runtime::Cluster;
use psmr_runtime::step::Roster;

use super::budget::Condition;
use super::{Context, Machine, Node, World};
use crate::action::{Action, Change, Crash};
use crate::coverage::Reached;
use crate::layout::{Layout, name_of};
use crate::random::{RngExt, ms};
use crate::thread::{NODES_MAX, Thread};
use crate::workload::Workload;

const ASK_EVERY: Duration = ms(100);

/// A change that is under way.
pub(super) struct PendingChange {
    pub(super) before: Layout,
    leaving: Option<usize>,
    coming: Option<usize>,
    /// The node that leaves, if it will never run again.
    pub(super) lost: Option<usize>,
}

impl<W: Workload> World<W> {
    /// Starts on `change`, unless another is under way or the cluster could not bear it.
    pub(super) fn begin(&mut self, change: Change) {
        match change {
            Change::Remove { node } | Change::Replace { node, .. } | Change::Move { node }
                if self.layout.place(node).is_none() => {}
            Change::Move { node } => self.relocate(node),
            _ if self.pending_change.is_some() || self.budget.overdrawn => {}
            _ => self.begin_pending_change(change).unwrap_or_default(),
        }
        // Those that are wrong may be no minority of the next members.
        if self.pending_change.is_some() {
            self.mend_clocks();
        }
        self.context.file = self.file_of(&self.layout);
        self.scheduler.wake(Thread::Operator, self.context.now);
    }

    pub(super) fn file_of(&self, layout: &Layout) -> Cluster {
        layout.file(&self.context.setup.cluster, |node| self.machines[node].config())
    }

    /// The latest roster that a running member knows.
    pub(super) fn roster(&self) -> Option<Roster> {
        self.members().filter_map(|node| node.host().roster()).max_by_key(|roster| roster.version)
    }

    /// Whether each stream has a coordinator, in the layout that the operator wants.
    pub(super) fn streams_follow_layout(&self) -> bool {
        let follows = |stream: &psmr_paxos::Stream| {
            let layout = Roster::of(stream.members()).map(|roster| Layout::of_roster(&roster));
            stream.is_coordinator() && layout.is_some_and(|it| it.nodes == self.layout.nodes)
        };
        (0..self.layout.acceptors.len())
            .all(|id| self.members().any(|node| follows(node.stream(id))))
    }

    /// Proposes what the roster lacks, and returns how long the operator sleeps.
    pub(super) fn operate(&mut self) -> Duration {
        let Some(roster) = self.roster() else { return ASK_EVERY };
        // One that has come back empty at a new address does not take its place by itself.
        let contacts = self.members().map(Node::contact).filter(|contact| {
            let held = roster.nodes.iter().find(|held| held.name == contact.name);
            held.is_some_and(|held| held.id != contact.id && held.addresses != contact.addresses)
        });
        let admissions = contacts.map(|contact| roster.replacing(&contact.name, contact.clone()));
        let proposals: Vec<_> = admissions.flatten().chain(self.next_roster(&roster)).collect();
        for (next, node) in proposals.iter().flat_map(|next| (0..NODES_MAX).map(move |n| (next, n)))
        {
            self.propose(node, next.clone());
        }
        self.finish_pending_change();
        ASK_EVERY
    }

    /// The verdict of `node`, if it coordinates `all`.
    pub(super) fn propose(&mut self, node: usize, next: Roster) -> Option<Result<(), String>> {
        let (Context { now, observer, .. }, host) =
            (&mut self.context, Thread::Worker { node, index: 0 });
        let running = self.machines.get_mut(node)?.node.as_mut();
        let running = running.filter(|_| !self.scheduler.is_paused(host, *now))?;
        let verdict = running.parts.workers[0].handle_proposal(next)?;
        self.scheduler.wake(host, *now);
        observer.tracer.event(*now, format_args!("n{node} answers a proposal: {verdict:?}"));
        observer.coverage.add(Reached::RefusedChange, verdict.is_err().into());
        Some(verdict)
    }

    /// Plans on the map of any replica, which may be outdated, and asks every node.
    pub(super) fn rebalance(&mut self, one_in: u32) {
        let maps: Vec<_> = self.members().filter_map(|node| node.host().partition_map()).collect();
        let Context { now, rng, setup, .. } = &mut self.context;
        let Some((epoch, mut owners)) = rng.choice(maps) else { return };
        for owner in &mut owners {
            *owner =
                if rng.one_in(one_in) { rng.u8(..setup.cluster.workers as u8) } else { *owner };
        }
        for node in self.machines.iter_mut().filter_map(|machine| machine.node.as_mut()) {
            node.parts.workers[0].propose_move(epoch, &owners);
            self.scheduler.wake(Thread::Worker { node: node.index, index: 0 }, *now);
        }
    }

    fn relocate(&mut self, node: usize) {
        // One that has not joined yet goes by its file alone, and would have to be restarted.
        if self.members().any(|other| other.index != node && other.host().cluster_id().is_none()) {
            return;
        }
        self.act(Action::Crash { node, how: Crash::Kill, silent: false });
        if self.node(node).is_none() {
            self.machines[node].site.moves += 1;
            self.context.observer.note(node, Reached::Moved, self.context.now);
            self.start(node);
        }
    }

    fn begin_pending_change(&mut self, change: Change) -> Option<()> {
        let (new, before) = (self.machines.len(), self.layout.clone());
        let (leaving, coming, layout) = match change {
            Change::Remove { node } => (
                Some(node),
                None,
                Layout::of_roster(&self.roster()?.removing(&name_of(node)).ok()?),
            ),
            Change::Replace { node, .. } => {
                (Some(node), Some(new), before.clone().replacing(node, new))
            }
            _ => (None, Some(new), self.layout_with(new)),
        };
        let lost = leaving.filter(|_| matches!(change, Change::Replace { lost: true, .. }));
        let stays = |&node: &usize| self.machines[node].replica && Some(node) != leaving;
        let is_bearable = before.nodes.iter().any(stays)
            && lost.is_none_or(|node| self.can_bear(&[node], Condition::Lost));
        self.roster().filter(|_| is_bearable && new < NODES_MAX)?;

        let Context { setup, rng, .. } = &mut self.context;
        let replica = leaving.is_none_or(|node| self.machines[node].replica);
        self.machines.extend(coming.map(|node| Machine::new(node, replica, setup, rng)));
        if !self.survives(&layout, |node| self.machines[node].condition) {
            self.machines.truncate(new);
            return None;
        }
        (self.layout, self.pending_change) =
            (layout, Some(PendingChange { before, leaving, coming, lost }));
        lost.into_iter().for_each(|node| self.crash(node, Crash::Wipe, true));
        coming.map(|node| self.start(node))
    }

    fn layout_with(&mut self, new: usize) -> Layout {
        let mut layout = self.layout.clone();
        layout.nodes.push(new);
        for acceptors in &mut layout.acceptors {
            acceptors.extend((!self.context.rng.one_in(4)).then_some(new));
        }
        layout
    }

    /// What the pending change would make of `roster`, unless that has been done.
    fn next_roster(&self, roster: &Roster) -> Option<Roster> {
        let &PendingChange { leaving, coming, .. } = self.pending_change.as_ref()?;
        let contact = |node| Some(self.node(node)?.contact().clone());
        match (leaving, coming) {
            (Some(old), Some(new)) => roster.replacing(&name_of(old), contact(new)?).ok(),
            (Some(old), None) => roster.removing(&name_of(old)).ok(),
            (None, new) => roster.adding(contact(new?)?, &self.context.file).ok(),
        }
    }

    /// The node that has left is switched off, or forgotten and left running.
    fn finish_pending_change(&mut self) {
        let Some(PendingChange { leaving, coming, .. }) = self.pending_change else { return };
        let is_finished = self.streams_follow_layout()
            && coming.is_none_or(|node| self.node(node).is_some_and(Node::is_member))
            && self.keeps_state_without(leaving.as_slice());
        let (node, what) = match (leaving, coming) {
            _ if !is_finished => return,
            (Some(old), Some(_)) => (old, Reached::Replaced),
            (Some(old), None) => (old, Reached::Removed),
            (None, new) => (new.unwrap_or_default(), Reached::Added),
        };
        self.pending_change = None;
        self.context.observer.note(node, what, self.context.now);
        if leaving.is_some() && self.context.rng.bool() {
            self.crash(node, Crash::Wipe, false);
        }
    }
}
