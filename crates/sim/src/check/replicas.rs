//! Replicas give equal replies, and end with equal state.

use super::{Property, Verdict};
use crate::history::Call;
use crate::workload::Workload;

/// Also catches a difference that a later write wipes out, or whose replica crashes.
pub(super) fn check_replies<W: Workload>(calls: &[Call<W>]) -> Verdict {
    for call in calls {
        if let [first, others @ ..] = call.effects()
            && let Some(other) = others.iter().find(|other| other.reply != first.reply)
        {
            return Property::EqualReplicas.violated(format_args!(
                "call {} gave {:?} on n{}, and {:?} on n{}",
                call.id, first.reply, first.node, other.reply, other.node
            ));
        }
    }
    Ok(())
}

/// Compares the nodes' digests of `group`, taken when each has executed the whole log.
pub(crate) fn check_digests(group: usize, digests: &[(usize, u128)]) -> Verdict {
    match digests.array_windows().find(|[(_, one), (_, other)]| one != other) {
        Some([(one, _), (other, _)]) => Property::EqualReplicas.violated(format_args!(
            "n{one} and n{other} end with different state in group {group}"
        )),
        None => Ok(()),
    }
}
