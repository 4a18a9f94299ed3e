//! Runs one seed, and says what came of it.

use std::any::Any;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;
use psmr_runtime::{Error, Service, ServicePanic};

use super::client::Client;
use super::{Context, World};
use crate::check::{Property, Verdict, Violation, check_history, progress};
use crate::coverage::{Coverage, Reached};
use crate::setup::Setup;
use crate::trace::Trace;
use crate::workload::Workload;

/// A fence is a batch's header alone, and a filler a blank one.
const FENCE_BYTES: usize = 32;

/// What came of one seed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// The seed, which with the same workload and code gives the same run.
    pub seed: u64,
    /// The first violation of each property. The run has passed if there is none.
    pub violations: Vec<Violation>,
    /// What the run reached.
    #[doc(hidden)]
    pub coverage: Coverage,
    /// A hash of when each thread ran, and of what it received.
    pub trace_hash: u64,
}

/// Runs the cluster that `seed` stands for under the workload that `draw` makes of the same seed, and
/// checks every [`Property`].
pub fn simulate<W: Workload>(seed: u64, trace: Trace, draw: impl FnOnce(&mut Rng) -> W) -> Report {
    let mut rng = Rng::with_seed(seed).fork();
    let (setup, workload) = (Setup::draw(&mut rng, W::Service::NAME), draw(&mut rng));
    let mut world = World::new(setup, workload, rng, trace);
    let verdict = catch_unwind(AssertUnwindSafe(|| world.run())).unwrap_or_else(panicked);
    world.report(seed, verdict)
}

fn panicked(panic: Box<dyn Any + Send>) -> Verdict {
    let message = panic.downcast_ref::<ServicePanic>().map(|panic| &panic.message);
    let message = message.or_else(|| panic.downcast_ref::<String>()).map(String::as_str);
    let message = message.or_else(|| panic.downcast_ref().copied()).unwrap_or("no message");
    Property::Invariants.violated(format_args!("a panic: {message}"))
}

impl<W: Workload> World<W> {
    /// Checks the history of a run that has ended with `verdict`.
    pub(super) fn report(mut self, seed: u64, verdict: Verdict) -> Report {
        self.count();
        let Context { now, setup, workload, mut observer, .. } = self.context;
        observer.judge(verdict, now);
        for violation in check_history(&observer.history, &workload, setup.cluster.partitions) {
            observer.judge(Err(violation), now);
        }
        observer.judge_redis_clients(now);
        if setup.fault_free {
            observer.judge(progress::check_stability(&observer.coverage), now);
        }
        let trace_hash = observer.tracer.hash();
        Report { seed, violations: observer.violations, coverage: observer.coverage, trace_hash }
    }

    /// Adds to the coverage what is known only at the end.
    fn count(&mut self) {
        let maps = self.members().filter_map(|node| node.host().partition_map());
        let moves = maps.map(|(epoch, _)| epoch).max().unwrap_or(0);
        let Context { setup, fabric, observer, .. } = &mut self.context;
        let effective = observer.history.calls.iter().filter(|call| !call.effects().is_empty());
        let unknown = effective.filter(|call| matches!(call.error(), Some(Error::Unknown(_))));
        let executions = observer.history.calls.iter().flat_map(|call| &call.executions);
        let versions = executions.map(|execution| execution.version);
        let is_upgraded = versions.clone().min() < versions.max();
        let coverage = &mut observer.coverage;
        coverage.merge(&fabric.coverage);
        coverage.add(Reached::FaultFreeRun, setup.fault_free.into());
        coverage.add(Reached::Upgraded, is_upgraded.into());
        coverage.add(Reached::Rebalanced, moves);
        coverage.add(Reached::Step, self.steps);
        coverage.add(Reached::UnknownTookEffect, unknown.count() as u64);
        coverage.add(Reached::Resend, self.clients.iter().map(Client::resent).sum());
        for batch in observer.agreement.batches(setup.cluster.workers) {
            coverage.add(Reached::Barrier, (!batch.is_empty()).into());
            let is_filler = **batch == [0; FENCE_BYTES];
            coverage.add(Reached::Fence, (batch.len() == FENCE_BYTES && !is_filler).into());
            coverage.add(Reached::Filler, is_filler.into());
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = if self.violations.is_empty() { "passes" } else { "fails" };
        write!(formatter, "seed {} {verdict} (trace hash {:016x})", self.seed, self.trace_hash)?;
        self.violations.iter().try_for_each(|violation| write!(formatter, "\n  {violation}"))
    }
}
