//! All nodes decide the same batch in a slot.

use std::collections::BTreeMap;

use psmr_paxos::{Batch, Slot};

use super::{Property, Verdict};
use crate::history::ClusterId;

/// What one stream of one cluster has decided.
#[derive(Default)]
struct Decisions {
    /// Each with the node that was first seen to decide it.
    batches: BTreeMap<Slot, (usize, Batch)>,
    bytes: usize,
}

#[derive(Default)]
pub(crate) struct Agreement {
    streams: BTreeMap<(ClusterId, usize), Decisions>,
}

impl Agreement {
    /// Takes in that `node` has decided `batch` in a slot of a cluster's stream.
    pub(crate) fn check(
        &mut self,
        node: usize,
        (cluster, stream, slot): (ClusterId, usize, Slot),
        batch: &Batch,
    ) -> Verdict {
        let decisions = self.streams.entry((cluster, stream)).or_default();
        let (first, decided) = decisions.batches.entry(slot).or_insert_with(|| {
            decisions.bytes += batch.len();
            (node, batch.clone())
        });
        if decided == batch {
            return Ok(());
        }
        Property::Agreement.violated(format_args!(
            "n{first} and n{node} decided different batches in slot {slot} of stream {stream}"
        ))
    }

    /// How many batches were decided in `stream`, in all clusters together.
    pub(crate) fn batches(&self, stream: usize) -> u64 {
        let streams = self.streams.iter().filter(|((_, each), _)| *each == stream);
        streams.map(|(_, decisions)| decisions.batches.len() as u64).sum()
    }

    /// The bytes of the longest stream.
    pub(crate) fn bytes_max(&self) -> usize {
        self.streams.values().map(|decisions| decisions.bytes).max().unwrap_or(0)
    }
}
