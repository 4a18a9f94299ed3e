//! Sees everything that happens in a run, and passes it to the checkers, the counts and the trace.

use std::collections::BTreeSet;
use std::time::Duration;

use psmr_paxos::{Ballot, Batch, Slot};
use psmr_runtime::Error;
use psmr_runtime::admin::NodeState;

use crate::check::{Agreement, Membership, Verdict, Violation, progress};
use crate::coverage::{Coverage, Reached};
use crate::history::{CallId, ClusterId, History};
use crate::setup::Setup;
use crate::trace::{Trace, Tracer};
use crate::workload::{Reply, Workload};

pub(super) struct Observer<W: Workload> {
    pub(super) history: History<W>,
    pub(super) agreement: Agreement,
    pub(super) membership: Membership,
    pub(super) coverage: Coverage,
    pub(super) tracer: Tracer,
    /// The first of each property.
    pub(super) violations: Vec<Violation>,
    /// The streams that have had a coordinator.
    elected: BTreeSet<(ClusterId, usize)>,
}

impl<W: Workload> Observer<W> {
    pub(super) fn new(trace: Trace) -> Self {
        Self {
            history: History::new(),
            agreement: Agreement::default(),
            membership: Membership::default(),
            coverage: Coverage::default(),
            tracer: Tracer::new(trace),
            violations: Vec::new(),
            elected: BTreeSet::new(),
        }
    }

    pub(super) fn judge(&mut self, verdict: Verdict, now: Duration) {
        if let Err(violation) = verdict
            && self.violations.iter().all(|known| known.property != violation.property)
        {
            self.tracer.event(now, format_args!("violation of {violation}"));
            self.violations.push(violation);
        }
    }

    pub(super) fn on_state(
        &mut self,
        node: usize,
        state: NodeState,
        cluster: Option<ClusterId>,
        setup: &Setup,
        now: Duration,
    ) {
        self.tracer.event(now, format_args!("n{node} is {state}"));
        let verdict = match (state, cluster) {
            (NodeState::Member, Some(cluster)) => self.membership.check(cluster, node),
            (NodeState::LeftBehind, _) => {
                self.coverage.note(Reached::LeftBehind);
                progress::check_left_behind(
                    node,
                    self.agreement.bytes_max(),
                    setup.cluster.log_bytes,
                )
            }
            (NodeState::Stranger, _) => return self.coverage.note(Reached::Stranger),
            _ => return,
        };
        self.judge(verdict, now);
    }

    pub(super) fn on_decision(
        &mut self,
        node: usize,
        place @ (_, stream, slot): (ClusterId, usize, Slot),
        batch: &Batch,
        now: Duration,
    ) {
        self.tracer.frame(now, format_args!("n{node} decides slot {slot} of stream {stream}"));
        let verdict = self.agreement.check(node, place, batch);
        self.judge(verdict, now);
    }

    /// `node` has taken office in this `ballot`, or has left it.
    pub(super) fn on_office(
        &mut self,
        node: usize,
        (cluster, stream): (ClusterId, usize),
        ballot: Option<Ballot>,
        now: Duration,
    ) {
        let Some(Ballot { round, .. }) = ballot else {
            return self.tracer.event(now, format_args!("n{node} leaves stream {stream}'s office"));
        };
        self.tracer
            .event(now, format_args!("n{node} takes stream {stream}'s office, round {round}"));
        if !self.elected.insert((cluster, stream)) {
            self.coverage.note(Reached::Reelection);
        }
    }

    pub(super) fn on_finished(
        &mut self,
        client: usize,
        call: CallId,
        outcome: Result<Reply<W>, Error>,
        now: Duration,
    ) {
        self.tracer.event(now, format_args!("c{client} ends call {call}: {outcome:?}"));
        self.coverage.note(match outcome {
            Ok(_) => Reached::Reply,
            Err(Error::NotDone(_)) => Reached::NotDone,
            Err(Error::Unknown(_)) => Reached::Unknown,
        });
        self.history.finish(call, outcome, now);
    }
}
