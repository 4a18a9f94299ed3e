//! All nodes decide the same batch in a slot.

use std::collections::BTreeMap;

use psmr_paxos::{Batch, Slot};

use super::{Property, Verdict};
use crate::history::ClusterId;

/// What one stream of one cluster has decided, each with the node that was first seen to decide it.
type Decisions = BTreeMap<Slot, (usize, Batch)>;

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
        let (first, decided) = decisions.entry(slot).or_insert_with(|| (node, batch.clone()));
        if decided == batch {
            return Ok(());
        }
        Property::Agreement.violated(format_args!(
            "n{first} and n{node} decided different batches in slot {slot} of stream {stream}"
        ))
    }

    /// The first slot of a cluster's stream that no node has decided.
    pub(crate) fn frontier(&self, cluster: ClusterId, stream: usize) -> Slot {
        let last = self.streams.get(&(cluster, stream)).and_then(BTreeMap::last_key_value);
        last.map_or(0, |(slot, _)| slot + 1)
    }

    /// The batches that were decided in `stream`, in all clusters together.
    pub(crate) fn batches(&self, stream: usize) -> impl Iterator<Item = &Batch> {
        let streams = self.streams.iter().filter(move |((_, each), _)| *each == stream);
        streams.flat_map(|(_, decisions)| decisions.values()).map(|(_, batch)| batch)
    }
}
