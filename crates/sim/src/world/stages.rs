//! The course of a run: faults, recovery, proof of service, and a comparison of the replicas.

use std::time::Duration;

use psmr_runtime::admin::NodeState;

use super::client::Client;
use super::node::Node;
use super::{Context, World};
use crate::check::{Property, Verdict, progress, replicas};
use crate::coverage::Reached;
use crate::dice::{Dice, ms};
use crate::network::{Effect, Obstacle};
use crate::plan::{Action, Plan};
use crate::setup::Pace;
use crate::thread::Threads;
use crate::workload::Workload;

/// How often a stage looks whether it is over.
const GLANCE: Duration = ms(50);
/// From when every broken connection is known as such, until all is well again. It takes a dial
/// that times out, an election, a handover and a client's longest wait to send again.
const RECOVERY: Duration = ms(5000);
/// How many commands each client sends to prove that the cluster serves.
const PROOF_COMMANDS: u32 = 24;
/// The longest that one of them may take. It is well below a heartbeat, which would otherwise make
/// up for a lost wake-up.
const PROMPT: Duration = ms(20);

impl<W: Workload> World<W> {
    /// Ends early only if there is no progress.
    pub(super) fn run(&mut self) -> Verdict {
        self.suffer_faults()?;
        self.recover()?;
        self.prove_service()?;
        self.compare_replicas()
    }

    fn suffer_faults(&mut self) -> Verdict {
        let plan = Plan::draw(&mut self.context.rng, &self.context.setup);
        for (at, action) in plan.actions {
            self.run_until(at)?;
            self.act(action);
        }
        self.run_until(plan.end)
    }

    fn recover(&mut self) -> Verdict {
        let Context { now, fabric, observer, .. } = &mut self.context;
        observer.tracer.event(*now, format_args!("the faults end"));
        fabric.heal(Pace::BRISK.network);
        self.scheduler.heal(Pace::BRISK.scheduler, *now);
        let mut healed_at = *now;
        for client in &mut self.clients {
            client.unsent = client.unsent.min(PROOF_COMMANDS);
        }
        // A cluster that has formed must also do without a node that stays down.
        if self.is_forming() || self.context.rng.bool() {
            self.start_all();
        }
        while self.context.now < healed_at.max(self.context.fabric.last_reset_at()) + RECOVERY {
            self.run_until(self.context.now + GLANCE)?;
            if self.is_beyond_repair() {
                self.restart_members();
                healed_at = self.context.now;
            }
        }
        self.wait_for("the commands from before recovery", Duration::ZERO, Self::clients_are_idle)
    }

    fn prove_service(&mut self) -> Verdict {
        let cut = self.context.setup.lasting_cuts && self.cut_around_hub();
        let first = self.context.observer.history.next_id();
        for client in 0..self.clients.len() {
            self.clients[client].one_at_a_time = true;
            self.act(Action::Flurry { client, commands: PROOF_COMMANDS, only_reads: false });
        }
        self.wait_for("the commands after recovery", ms(60_000), Self::clients_are_idle)?;
        let observer = &self.context.observer;
        // Across cuts, only the client's timeout limits a command.
        let latency_max = if cut { Duration::MAX } else { PROMPT };
        let replaced = observer.membership.clusters() > 1;
        progress::check_served(&observer.history.calls[first..], latency_max, replaced)
    }

    fn compare_replicas(&mut self) -> Verdict {
        self.wait_for("the replicas to catch up", RECOVERY, Self::replicas_have_caught_up)?;
        let Context { setup, observer, now, .. } = &mut self.context;
        for group in 0..setup.cluster.workers {
            let mut digests = Vec::new();
            for (index, node) in self.nodes.iter_mut().enumerate() {
                if let Some(node) = node.as_mut().filter(|node| node.executes()) {
                    digests.push((index, node.workers[group].digest().expect("the state encodes")));
                }
            }
            observer.coverage.add(Reached::DigestsCompared, digests.len().saturating_sub(1) as u64);
            observer.judge(replicas::check_digests(group, &digests), *now);
        }
        Ok(())
    }

    fn wait_for(&mut self, what: &str, wait_max: Duration, done: fn(&Self) -> bool) -> Verdict {
        let deadline = self.context.now + wait_max;
        while !done(self) {
            if self.context.now >= deadline {
                return Property::Progress.violated(format_args!("still waiting for {what}"));
            }
            self.run_until(self.context.now + GLANCE)?;
        }
        Ok(())
    }

    fn clients_are_idle(&self) -> bool {
        self.clients.iter().all(Client::is_idle)
    }

    fn replicas_have_caught_up(&self) -> bool {
        let nodes = || self.nodes.iter().flatten();
        (0..self.context.setup.cluster.workers).all(|group| {
            let streams = nodes().flat_map(|node| node.workers[group].streams());
            let decided = streams.filter(|(id, _)| *id == group).map(|(_, s)| s.decided()).max();
            nodes().filter(|n| n.executes()).all(|node| node.workers[group].applied() == decided)
        })
    }

    fn is_member(&self, node: usize) -> bool {
        let state = self.nodes[node].as_ref().map(|node| node.state);
        matches!(state, Some(NodeState::Member | NodeState::LeftBehind))
    }

    /// Whether a node may be waiting for one that is down.
    fn is_forming(&self) -> bool {
        !self.context.setup.nodes().any(|node| self.is_member(node))
    }

    /// Whether the cluster has lost a quorum, or its last replica, for good.
    fn is_beyond_repair(&self) -> bool {
        let may_join =
            |node: usize| self.nodes[node].as_ref().is_some_and(|n| n.state == NodeState::Forming);
        let votes = |node| may_join(node) || self.is_member(node);
        let executes =
            |node| may_join(node) || self.nodes[node].as_ref().is_some_and(Node::executes);
        !self.is_forming() && !self.context.setup.can_serve(votes, executes)
    }

    /// Does what an operator would. The strangers need no restart to form the new cluster.
    fn restart_members(&mut self) {
        let coverage = &mut self.context.observer.coverage;
        coverage.add(Reached::AllLeftBehind, (coverage.count(Reached::Crash) == 0).into());
        for node in self.context.setup.nodes() {
            if self.is_member(node) {
                self.act(Action::Crash { node, silent: false });
            }
        }
        self.start_all();
    }

    fn start_all(&mut self) {
        self.context.setup.nodes().for_each(|node| self.act(Action::Start { node }));
    }

    /// Cuts links between nodes for good, but none of one member that is an acceptor of every stream:
    /// that keeps a quorum connected. Returns whether there is such a hub.
    fn cut_around_hub(&mut self) -> bool {
        let (nodes, streams) = (self.context.setup.nodes(), &self.context.setup.cluster.acceptors);
        let is_hub =
            |node: &usize| self.is_member(*node) && streams.iter().all(|s| s.contains(node));
        let hubs: Vec<_> = nodes.clone().filter(is_hub).collect();
        let Some(hub) = self.context.rng.choice(hubs) else { return false };
        let pairs = nodes.flat_map(|one| (0..one).map(move |other| (one, other)));
        for (one, other) in pairs.filter(|&(one, other)| one != hub && other != hub) {
            if !self.context.rng.one_in(4) {
                let (from, to) = (Threads::of_node(one), Threads::of_node(other));
                let (effect, until) = (Effect::Cut, Duration::MAX);
                self.act(Action::Obstruct(Obstacle { from, to, both_ways: true, effect, until }));
            }
        }
        self.context.observer.coverage.note(Reached::LastingCuts);
        true
    }
}
