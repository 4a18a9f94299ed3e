//! The checkers, one for each property.

mod agreement;
pub(crate) mod channels;
mod effects;
mod linearizability;
mod membership;
mod order;
pub(crate) mod progress;
pub(crate) mod queues;
pub(crate) mod redis;
pub(crate) mod replicas;
#[cfg(test)]
mod tests;
pub(crate) mod time;
mod timers;
mod waiting;

use std::fmt;

use crate::history::History;
use crate::trace::brief;
use crate::workload::Workload;
pub(crate) use agreement::Agreement;
pub(crate) use membership::Membership;

/// Something that must hold in every run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Property {
    /// Nothing panics, no node stops on a sound disk, and every stream's invariants hold after every step.
    Invariants,
    /// All nodes decide the same batch in a slot.
    Agreement,
    /// Nodes agree on each stream's members, one that restarted empty does not pass for its old
    /// self, and a client stays with one cluster.
    Membership,
    /// Replicas give equal replies, and end with equal state.
    EqualReplicas,
    /// Each command seems to run at one moment between its call and its reply.
    Linearizability,
    /// No replica runs a write twice, and a command with a reply has run.
    ExactlyOnce,
    /// A write that is reported as not done never runs.
    NotDone,
    /// One client's commands on one key take effect in the order given.
    KeyOrder,
    /// The cluster serves, and promptly, once it can.
    Progress,
    /// Without faults there is no error, and no election but the first.
    Stability,
    /// The time that a command is given is within a second of the true one, and no key expires earlier.
    Time,
    /// The commands of a sequence, such as a Redis connection's, take effect in the order given.
    PipelineOrder,
    /// A parked read or a subscription loses no wake-up, and misses and repeats nothing.
    Waiting,
    /// A timer that is not cancelled fires once, in its order, and not before its time.
    Timers,
    /// No mount of NetFS changes what another has a grant on, or shares a grant for a mapping.
    Grants,
}

/// A property that did not hold.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Violation {
    /// The property.
    pub property: Property,
    /// The first thing that contradicted it. The trace shows calls under the same numbers.
    pub evidence: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:?}: {}", self.property, self.evidence)
    }
}

pub(crate) type Verdict = Result<(), Violation>;

impl Property {
    pub(crate) fn violated(self, evidence: fmt::Arguments<'_>) -> Verdict {
        Err(Violation { property: self, evidence: brief(evidence) })
    }
}

/// Runs the checkers that need nothing but the history, which need not be complete.
pub(crate) fn check_history<W: Workload>(
    history: &History<W>,
    workload: &W,
    partitions: usize,
) -> Vec<Violation> {
    let calls = &history.calls;
    let places = linearizability::check(history, workload, partitions);
    let verdicts = [
        membership::check_clients(calls),
        replicas::check_replies(calls),
        effects::check_exactly_once(calls),
        effects::check_not_done(calls),
        time::check(calls),
        timers::check(&history.firings),
        places
            .as_ref()
            .map_or(Ok(()), |all| waiting::check(&history.deliveries, &all[calls.len()..])),
        places.and_then(|places| order::check(calls, &places)),
    ];
    verdicts.into_iter().filter_map(Result::err).collect()
}
