//! The rounds of a run: strike, wait for the recovery, check.

use std::time::{Duration, Instant};

use psmr_local::{Context, Error, LocalCluster, Network, interrupt};
use psmr_runtime::admin;

use super::check::Checker;
use super::clients::{Client, Clients, RunContext};
use super::history::{ABSENT, Action, Record};
use super::report::{Property, Report};
use super::schedule::{NODES, Plan, Schedule, Step};
use super::{Abort, queues};

/// How long the load goes on once every node has caught up.
const AFTERMATH: Duration = Duration::from_millis(50);

pub(super) struct Rounds<'a> {
    context: RunContext<'a>,
    local: LocalCluster,
    reader: Client,
    checker: Checker,
    report: &'a mut Report,
}

impl<'a> Rounds<'a> {
    pub(super) fn new(
        context: RunContext<'a>,
        local: LocalCluster,
        report: &'a mut Report,
    ) -> Result<Rounds<'a>, Error> {
        let (reader, checker) = (Client::reader(context)?, Checker::new(context.seed));
        Ok(Rounds { context, local, reader, checker, report })
    }

    pub(super) fn run(
        mut self,
        clients: &Clients,
        mut announce: impl FnMut(&str),
    ) -> Result<(), Abort> {
        let RunContext { options, seed, cluster, origin, .. } = self.context;
        let mut schedule = Schedule::new(seed, &self.report.faults, cluster.storage);
        while !options.is_over(self.report.rounds, origin.elapsed()) {
            let (round, plan) = (self.report.rounds + 1, schedule.next_plan());
            announce(&format!("round {round}: {plan}"));
            let context = self.context;
            let strike = || clients.during(round, || Ok(self.strike_and_recover(&plan)?));
            let (history, jobs) = queues::during(context, round, strike)?;
            self.report.jobs += jobs;
            self.check_history(history)?;
            self.check_replicas()?;
            self.report.rounds = round;
        }
        Ok(())
    }

    fn strike_and_recover(&mut self, plan: &Plan) -> Result<(), Error> {
        let started = Instant::now();
        for (time, step) in &plan.0 {
            interrupt::sleep_until(started + *time)?;
            // A kill would hide that its node had stopped by itself.
            self.local.check_running()?;
            self.take(step)?;
            self.report.struck.add(step);
        }
        let ended = Instant::now();
        self.local.wait_caught_up(self.context.options.patience)?;
        let longest = &mut self.report.recovery_seconds_max;
        *longest = longest.max(ended.elapsed().as_secs_f64());
        interrupt::sleep_until(Instant::now() + AFTERMATH)
    }

    /// Faults overlap, so a step may find some of its nodes down, or up again.
    fn take(&mut self, step: &Step) -> Result<(), Error> {
        match step {
            Step::Kill(nodes) => {
                let names = self.those(nodes, true);
                // Killing waits for each node in turn. None may outlive the others by so long.
                names.iter().try_for_each(|name| self.local.pause(name))?;
                names.iter().try_for_each(|name| self.local.kill(name))
            }
            Step::Wipe(node) => self.local.wipe(NODES[*node]),
            Step::Start(nodes) => {
                self.those(nodes, false).iter().try_for_each(|name| self.local.restart(name))
            }
            Step::Pause(nodes) => {
                self.those(nodes, true).iter().try_for_each(|name| self.local.pause(name))
            }
            Step::Resume(nodes) => {
                self.those(nodes, true).iter().try_for_each(|name| self.local.resume(name))
            }
            Step::Cut(links) => {
                links.iter().try_for_each(|&(from, to)| self.network().cut(from, to))
            }
            Step::Mend => (0..NODES.len()).try_for_each(|node| self.network().mend(node)),
        }
    }

    /// The names of those `nodes` that are `running`, or are not.
    fn those(&mut self, nodes: &[usize], running: bool) -> Vec<&'static str> {
        let names = nodes.iter().map(|&node| NODES[node]);
        names.filter(|name| self.local.pid(name).is_some() == running).collect()
    }

    fn network(&self) -> &Network {
        self.context.network.expect("a run with partitions has a network")
    }

    fn check_history(&mut self, history: Vec<Record>) -> Result<(), Abort> {
        history.iter().for_each(|record| self.report.commands.add(record));
        let read_back = self.reader.insist(&self.checker.families(&history), Action::Read)?;
        self.checker.check(history, read_back)?;
        // A state that grew for ever would have ever fewer checkpoints.
        self.reader.insist(&self.checker.retire(), Action::Write(ABSENT)).map(drop)
    }

    fn check_replicas(&mut self) -> Result<(), Abort> {
        // A replica that skips the check by way of a snapshot has no digest to give.
        self.local.wait_caught_up(self.context.options.patience)?;
        let found = admin::check(self.context.cluster, self.context.options.patience);
        let found = found.trying_to("ask the replicas")?;
        self.local.check_running()?;
        let property = match (found.agree(), found.complete()) {
            (true, true) => return Ok(()),
            (true, false) => Property::Progress,
            (false, _) => Property::Agreement,
        };
        let digests = found.replicas.iter().map(|replica| match &replica.digest {
            Ok(digest) => format!("{} has {digest}", replica.name),
            Err(cause) => format!("{} has no digest: {cause}", replica.name),
        });
        Err(property.violated(Vec::from_iter(digests).join("; ")).into())
    }
}
