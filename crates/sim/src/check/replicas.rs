//! Replicas give equal replies, and end with equal state.

use super::{Property, Verdict};
use crate::history::Call;
use crate::workload::Workload;

/// Also catches a difference that a later write wipes out, or whose replica crashes.
pub(super) fn check_replies<W: Workload>(calls: &[Call<W>]) -> Verdict {
    for call in calls {
        let mut replies =
            call.effects().iter().filter_map(|it| Some((it.node, it.reply.as_ref()?)));
        if let Some((first_node, first)) = replies.next()
            && let Some((other_node, other)) = replies.find(|(_, other)| *other != first)
        {
            return Property::EqualReplicas.violated(format_args!(
                "call {} gave {first:?} on n{first_node}, and {other:?} on n{other_node}",
                call.id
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
