//! Has nodes change their program, and raises the active version as `psmr upgrade` does.

use psmr_runtime::StorageError;

use super::World;
use crate::action::{Action, Crash};
use crate::coverage::Reached;
use crate::thread::Thread;
use crate::workload::{Programs, Workload};

impl<W: Workload> World<W> {
    /// Restarts a node on the one program or the other, if the cluster can bear that.
    pub(super) fn install(&mut self, node: usize, is_earlier: bool) {
        // Without a disk, a replica that stopped at the upgrade would take its state with it.
        if is_earlier && self.may_refuse_earlier() && !self.context.setup.has_disks() {
            return;
        }
        self.machines[node].has_earlier_program = is_earlier;
        if self.node(node).is_some_and(|running| running.is_earlier != is_earlier) {
            self.act(Action::Crash { node, how: Crash::Kill, silent: false });
            let is_rollback = is_earlier && self.node(node).is_none();
            self.context.observer.coverage.add(Reached::RolledBack, is_rollback.into());
            self.start(node);
        }
    }

    /// Proposes the upgrade on every node, if all members run the later program.
    pub(super) fn upgrade(&mut self) {
        let is_ready = |&node: &usize| {
            !self.machines[node].has_earlier_program
                && self.node(node).is_some_and(|running| !running.is_earlier)
        };
        if !self.layouts().flat_map(|layout| &layout.nodes).all(is_ready) {
            return;
        }
        self.is_upgrading = true;
        for node in self.machines.iter_mut().filter_map(|machine| machine.node.as_mut()) {
            node.parts.workers[0].propose_upgrade();
            self.scheduler.wake(Thread::Worker { node: node.index, index: 0 }, self.context.now);
        }
    }

    /// Puts the later program wherever the earlier one can no longer serve.
    pub(super) fn replace_outdated_programs(&mut self) {
        if self.may_refuse_earlier()
            || Programs::of(&self.context.workload) == Programs::Unversioned
        {
            (0..self.machines.len()).for_each(|node| self.install(node, false));
        }
    }

    /// Whether the later version may be active: by an upgrade, or since all the founders of a cluster
    /// ran the later program.
    fn may_refuse_earlier(&self) -> bool {
        let latest = self.context.observer.membership.clusters().saturating_sub(1);
        let was_later =
            |node: usize| self.machines[node].later_from_cluster.is_some_and(|it| it <= latest);
        let is_versioned = Programs::of(&self.context.workload) == Programs::Versioned;
        self.is_upgrading || is_versioned && self.context.setup.nodes().all(was_later)
    }

    /// Whether `error` is the right answer to an earlier program that was put back too late.
    pub(super) fn is_outdated(&self, node: usize, error: &StorageError) -> bool {
        // A node that the cluster could not spare for a restart still runs the program that it had.
        let is_earlier = self
            .node(node)
            .map_or(self.machines[node].has_earlier_program, |running| running.is_earlier);
        self.may_refuse_earlier() && is_earlier && error.to_string().contains("run a newer one")
    }

    /// The version of the service that the members know as active.
    pub(super) fn active_version(&self) -> Option<u32> {
        self.members().filter_map(|node| node.host().active_version()).max()
    }
}
