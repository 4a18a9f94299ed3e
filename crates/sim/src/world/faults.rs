//! Carries out the actions of a plan or a scenario.

use psmr_runtime::StorageError;
use psmr_storage::{Error, MemoryDisk};

use super::budget::Condition;
use super::{Context, Node, World};
use crate::action::{Action, Crash, DiskFault};
use crate::check::Property;
use crate::coverage::Reached;
use crate::network::Host;
use crate::random::RngExt;
use crate::thread::{Thread, Threads};
use crate::workload::Workload;

impl<W: Workload> World<W> {
    /// A fault that the cluster could not bear is softened, or left out.
    pub(super) fn act(&mut self, action: Action) {
        let Context { now, fabric, drives, observer, .. } = &mut self.context;
        let now = *now;
        observer.tracer.event(now, format_args!("{action:?}"));
        match action {
            // The plan has reckoned with a new machine that was never set up.
            Action::Start { node }
            | Action::Crash { node, .. }
            | Action::SetClock { node, .. }
            | Action::CopyFolder { node }
            | Action::FailDisk { node, .. }
            | Action::Mend { node }
            | Action::Install { node, .. }
                if node >= self.machines.len() => {}
            Action::Start { node } => self.start(node),
            Action::Crash { node, how, silent } => {
                if let Some(how) = self.soften(node, how) {
                    self.crash(node, how, silent);
                }
            }
            Action::CopyFolder { node } => self.copy_folder(node),
            Action::Pause { threads, span } => self.scheduler.pause(threads, now + span),
            Action::SetClock { node, error_ms } => {
                if self.can_bear_wrong_clock(node) {
                    self.set_clock(node, error_ms);
                }
            }
            Action::Obstruct(obstacle) => fabric.obstruct(obstacle, now),
            Action::Break { sides } => fabric.break_between(sides, now),
            Action::SlowDisk { threads, delay, until } => drives.slow_down(threads, delay, until),
            Action::FailDisk { node, fault } if self.can_bear(&[node], Condition::Torn) => {
                self.fail_disk(node, fault);
            }
            Action::FailDisk { .. } => {}
            Action::Mend { node } => self.mend_disk(node),
            Action::Change(change) => self.begin(change),
            Action::Rebalance { one_in } => self.rebalance(one_in),
            Action::Install { node, is_earlier } => self.install(node, is_earlier),
            Action::Upgrade => self.upgrade(),
            Action::Flurry { client, commands, only_reads } => {
                self.clients[client].only_reads = only_reads;
                self.clients[client].unsent += commands;
                self.scheduler.wake(Thread::Client { index: client }, now);
            }
            Action::Reconnect { client } => self.clients[client].reconnect = true,
        }
    }

    /// Starts the node with the latest cluster file that names it.
    pub(super) fn start(&mut self, index: usize) {
        let layout = self.layouts().find(|layout| layout.place(index).is_some());
        let Some(layout) = layout.filter(|_| self.may_start(index)) else { return };
        let (file, machine) = (self.file_of(layout), &mut self.machines[index]);
        match Node::start(index, &file, machine, &mut self.context) {
            Ok(mut node) => {
                let clusters = self.context.observer.membership.clusters();
                if clusters == 0 {
                    node.parts.workers[0].allow_forming();
                }
                if !node.is_earlier {
                    machine.later_from_cluster.get_or_insert(clusters);
                }
                self.context.fabric.listen(machine.site);
                node.threads().for_each(|thread| self.scheduler.wake(thread, self.context.now));
                (machine.incarnation, machine.node) = (Some(node.contact().id), Some(node));
            }
            Err(error) => self.stop_on(index, &error),
        }
    }

    fn may_start(&self, node: usize) -> bool {
        self.node(node).is_none()
            && self.pending_change.as_ref().is_none_or(|it| it.lost != Some(node))
    }

    /// The worst crash, up to `how`, that the cluster can bear.
    fn soften(&mut self, node: usize, how: Crash) -> Option<Crash> {
        let has_disk = self.machines[node].disk.is_some();
        let how = if has_disk || how == Crash::Blackout { how } else { Crash::Wipe };
        if self.can_bear(&[node], harm_of(how)) || how == Crash::Kill {
            return Some(how);
        }
        match how {
            Crash::Wipe if !self.budget.reckless => has_disk.then_some(Crash::Kill),
            Crash::Wipe | Crash::Blackout => {
                self.budget.overdrawn = true;
                Some(how)
            }
            _ => Some(Crash::Kill),
        }
    }

    pub(super) fn crash(&mut self, node: usize, how: Crash, silent: bool) {
        let (Context { now, rng, fabric, observer, .. }, machine) =
            (&mut self.context, &mut self.machines[node]);
        if machine.node.is_some() {
            observer.note(node, Reached::Crash, *now);
            observer
                .coverage
                .add(Reached::CrashInCheckpoint, machine.is_writing_checkpoint().into());
        }
        machine.kill();
        let host = if silent { Host::Silent } else { Host::Refusing };
        fabric.unplug(Threads::of_node(node), host, *now);
        self.scheduler.resume(Threads::of_node(node), *now);

        let how = if machine.disk.is_some() { how } else { Crash::Wipe };
        machine.condition = machine.condition.max(harm_of(how));
        match how {
            Crash::Kill => {}
            Crash::PowerCut | Crash::BitFlip | Crash::UnreadablePage => {
                machine.disk.iter().for_each(MemoryDisk::power_loss);
                observer.note(node, Reached::PowerCut, *now);
            }
            Crash::PutBack => {
                observer.coverage.add(Reached::PutBack, machine.put_back(false, rng).into());
            }
            Crash::Wipe | Crash::Blackout => {
                (machine.snapshot, machine.is_put_back) = (None, false);
                machine.disk.iter_mut().for_each(|disk| *disk = MemoryDisk::new(rng.u64(..)));
                machine.incarnation.take().into_iter().for_each(|id| observer.membership.lose(id));
                machine.fault = None;
                observer.note(node, Reached::Wipe, *now);
            }
        }
        if how == Crash::BitFlip {
            let prefix = rng.pick(&["stream-", "stream-", "stream-", "checkpoint"]);
            self.flip_bit(node, prefix);
        } else if how == Crash::UnreadablePage {
            let prefix = rng.pick(&["stream-", "stream-", "stream-", "checkpoint", "identity"]);
            self.make_unreadable(node, prefix);
        }
    }

    /// A stream's only acceptor has nobody to ask, so it would go on from its copy as if it had been
    /// moved. And a node that has not started has no incarnation to go back to.
    fn copy_folder(&mut self, node: usize) {
        let mut streams = self.layouts().flat_map(|layout| &layout.acceptors);
        let has_company = streams.all(|acceptors| *acceptors != [node]);
        drop(streams);
        if has_company && self.node(node).is_some() {
            self.machines[node].take_snapshot(&mut self.context.rng);
        }
    }

    fn make_unreadable(&mut self, node: usize, prefix: &str) {
        let Context { now, rng, observer, .. } = &mut self.context;
        let Some((name, offset)) = self.machines[node].make_unreadable(prefix, rng) else { return };
        observer.tracer.event(*now, format_args!("byte {offset} of {name} becomes unreadable"));
        observer.coverage.note(Reached::UnreadablePage);
    }

    /// Returns whether the node has a file whose name starts with `prefix`.
    pub(super) fn flip_bit(&mut self, node: usize, prefix: &str) -> bool {
        let Context { now, rng, observer, .. } = &mut self.context;
        let Some((name, offset)) = self.machines[node].flip_bit(prefix, rng) else { return false };
        observer.tracer.event(*now, format_args!("a bit flips in byte {offset} of {name}"));
        observer.coverage.note(Reached::BitFlip);
        true
    }

    pub(super) fn fail_disk(&mut self, node: usize, fault: DiskFault) {
        let machine = &mut self.machines[node];
        machine.condition = machine.condition.max(Condition::Torn);
        machine.fail_disk(fault);
    }

    pub(super) fn mend_disk(&mut self, node: usize) {
        if self.node(node).is_some_and(Node::is_doomed) {
            self.crash(node, Crash::Kill, false);
        }
        self.machines[node].mend_disk();
    }

    /// A part of the node has failed, or its start.
    pub(super) fn stop_on(&mut self, node: usize, error: &StorageError) {
        let is_outdated = self.is_outdated(node, error);
        let Context { now, observer, .. } = &mut self.context;
        observer.tracer.event(*now, format_args!("n{node} stops: {error}"));
        observer.last_failure = Some(error.to_string());
        match self.machines[node].fault {
            Some(DiskFault::PowerCutAfter(_)) => return self.crash(node, Crash::PowerCut, true),
            Some(_) => observer.coverage.note(Reached::DiskFailure),
            None if is_outdated => {
                observer.note(node, Reached::RefusedProgram, *now);
                self.machines[node].has_earlier_program = false;
                self.crash(node, Crash::Kill, false);
                return self.start(node);
            }
            // A folder can rot after a wipe too, while its node still counts as lost.
            None if self.machines[node].condition >= Condition::Rotted && is_state_lost(error) => {
                observer.note(node, Reached::RefusedFolder, *now);
                self.budget.overdrawn |= !self.can_bear(&[node], Condition::Lost);
                self.crash(node, Crash::Wipe, false);
                return self.start(node);
            }
            // All the nodes of a file that had dropped this one were empty, and have formed anew.
            None if self.budget.overdrawn
                && observer.membership.clusters() > 1
                && error.to_string().contains("belongs to another cluster") =>
            {
                return self.crash(node, Crash::Wipe, false);
            }
            None => {
                let evidence = format_args!("n{node} stopped on a disk that works: {error}");
                observer.judge(Property::Invariants.violated(evidence), *now);
            }
        }
        self.crash(node, Crash::Kill, false);
    }
}

/// One copy of a log's state or of the identity has rotted, and the other was torn or has rotted too.
fn is_state_lost(error: &StorageError) -> bool {
    let StorageError::File(Error::Damaged { path, .. } | Error::Io { path, .. }) = error else {
        return false;
    };
    path.extension().is_some_and(|extension| extension == "state") || path.ends_with("identity")
}

fn harm_of(crash: Crash) -> Condition {
    match crash {
        Crash::Kill => Condition::Sound,
        Crash::PowerCut => Condition::Torn,
        Crash::BitFlip | Crash::UnreadablePage => Condition::Rotted,
        Crash::PutBack => Condition::Outdated,
        Crash::Wipe | Crash::Blackout => Condition::Lost,
    }
}
