//! The cluster serves once it can, and does not stumble when nothing is wrong.

use std::time::Duration;

use psmr_runtime::{Error, Reason};

use super::{Property, Verdict};
use crate::coverage::{Coverage, Reached};
use crate::history::Call;
use crate::workload::Workload;

/// Each of `calls` has its reply within `latency_max`. Only if the cluster was `replaced` may a
/// client hear that instead.
pub(crate) fn check_served<W: Workload>(
    calls: &[Call<W>],
    latency_max: Duration,
    replaced: bool,
) -> Verdict {
    for Call { id, submitted, end, .. } in calls {
        let Some(end) = end else {
            return Property::Progress.violated(format_args!("call {id} was never finished"));
        };
        let latency = end.at.time - submitted.time;
        match &end.outcome {
            Ok(_) if latency <= latency_max => {}
            Err(Error::NotDone(Reason::ClusterReplaced)) if replaced => {}
            Ok(_) => Property::Progress
                .violated(format_args!("call {id} took {latency:?} after recovery"))?,
            Err(error) => Property::Progress
                .violated(format_args!("call {id} failed after recovery: {error}"))?,
        }
    }
    Ok(())
}

/// Nothing that a run without faults has reached is a sign of trouble.
pub(crate) fn check_stability(coverage: &Coverage) -> Verdict {
    use Reached::{LeftBehind, NewMembers, NotDone, Reelection, Stranger, Unknown};
    let troubles = [Reelection, NotDone, Unknown, LeftBehind, Stranger, NewMembers];
    match troubles.into_iter().find(|&trouble| coverage.count(trouble) > 0) {
        Some(trouble) => {
            Property::Stability.violated(format_args!("a run without faults reached {trouble:?}"))
        }
        None => Ok(()),
    }
}
