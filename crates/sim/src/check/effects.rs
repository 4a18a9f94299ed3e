//! How often a command runs, given what its client was told.

use psmr_runtime::Error;

use super::{Property, Verdict};
use crate::history::Call;
use crate::workload::Workload;

pub(super) fn check_exactly_once<W: Workload>(calls: &[Call<W>]) -> Verdict {
    for call @ Call { id, .. } in calls {
        if call.reply().is_some() && call.executions.is_empty() {
            return Property::ExactlyOnce
                .violated(format_args!("call {id} has a reply, and never ran"));
        }
        let effects = call.effects();
        for (index, effect) in effects.iter().enumerate() {
            let place = (effect.node, effect.life);
            if effects[..index].iter().any(|earlier| (earlier.node, earlier.life) == place) {
                return Property::ExactlyOnce
                    .violated(format_args!("call {id} ran twice on n{}", effect.node));
            }
        }
    }
    Ok(())
}

pub(super) fn check_not_done<W: Workload>(calls: &[Call<W>]) -> Verdict {
    for call in calls {
        if let (Some(error @ Error::NotDone(_)), [effect, ..]) = (call.error(), call.effects()) {
            return Property::NotDone.violated(format_args!(
                "call {} ran on n{}, and its client heard \"{error}\"",
                call.id, effect.node
            ));
        }
    }
    Ok(())
}
