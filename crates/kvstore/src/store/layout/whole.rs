//! Goes through all the entries, in either layout.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::{iter, mem};

use psmr_runtime::Abort;

use super::shared;
use super::values::ValueId;
use crate::store::hash::hash;
use crate::store::{Partition, State, expiry};
use crate::tree::Place;
use crate::{Bytes, Layout, Tree};

/// The stored entries of one database, for a command that holds them all.
pub(crate) struct WholeStore<'a> {
    layout: Layout,
    partitions: Vec<&'a Partition>,
    /// Those that hold the keys.
    pub(crate) trees: Vec<&'a Tree>,
    /// The partitions' own, which hold the deadlines.
    own_trees: Vec<&'a Tree>,
    /// Zero if no key has a deadline, which spares a read the log.
    now_ms: u64,
}

impl<'a> WholeStore<'a> {
    pub(crate) fn new(state: &'a State<'_>, layout: Layout, database: u8) -> Result<Self, Abort> {
        let partitions: Vec<_> =
            state.partition_keys().map(|key| state.partition(key)).collect::<Result<_, _>>()?;
        let own_trees = Vec::from_iter(partitions.iter().filter_map(|&it| it.tree_of(database)));
        let trees = match layout {
            Layout::Partitioned => own_trees.clone(),
            Layout::Shared => vec![&state.shared().value_ids],
        };
        let any_expires = own_trees.iter().any(|tree| tree.earliest_ms().is_some());
        let now_ms = if any_expires { expiry::now_ms(state)? } else { 0 };
        Ok(Self { layout, partitions, trees, own_trees, now_ms })
    }

    /// How many entries there are, those that have expired included.
    pub(crate) fn len(&self) -> usize {
        self.trees.iter().map(|tree| tree.len()).sum()
    }

    pub(crate) fn count_expired(&self) -> usize {
        self.own_trees.iter().map(|tree| tree.count_due(self.now_ms)).sum()
    }

    pub(crate) fn count_deadlines(&self) -> usize {
        self.own_trees.iter().map(|tree| tree.count_deadlines()).sum()
    }

    /// For each tree, its entries whose keys are `from` or greater.
    pub(crate) fn runs_from(&self, from: &[u8]) -> Vec<impl Iterator<Item = Place<'a>> + use<'a>> {
        Tree::prefetch(self.trees.iter().map(|&tree| (tree, from)));
        self.trees.iter().map(|tree| tree.places_from(from)).collect()
    }

    /// The same in one order.
    pub(crate) fn entries_from(
        &self,
        from: &[u8],
    ) -> impl Iterator<Item = (Bytes, Place<'a>)> + use<'a> {
        merge(self.runs_from(from).into_iter().map(|run| run.map(|place| (place.key(), place))))
    }

    #[inline]
    pub(crate) fn has_expired(&self, place: Place<'_>) -> bool {
        let deadline_ms = match self.layout {
            _ if self.now_ms == 0 => None,
            Layout::Partitioned => place.entry().deadline_ms(),
            Layout::Shared => {
                place.with_key(|key| shared::deadline(&self.partition(key).tree, key))
            }
        };
        deadline_ms.is_some_and(|at_ms| at_ms < self.now_ms)
    }

    /// `None` unless it is a string.
    pub(crate) fn value(&self, key: &[u8], place: Place<'_>) -> Option<Bytes> {
        match self.layout {
            Layout::Partitioned => place.entry().is_string().then(|| place.entry().share_value()),
            Layout::Shared => {
                self.partition(key).values.get(ValueId::decode(place.entry().value())?).cloned()
            }
        }
    }

    fn partition(&self, key: &[u8]) -> &'a Partition {
        self.partitions[hash(key).partition(self.partitions.len())]
    }
}

/// Merges iterators that are sorted by their keys.
pub(crate) fn merge<T, I: Iterator<Item = (Bytes, T)>>(
    runs: impl IntoIterator<Item = I>,
) -> impl Iterator<Item = (Bytes, T)> {
    let (mut sources, mut fronts) = (Vec::new(), BinaryHeap::new());
    for mut run in runs {
        if let Some((key, item)) = run.next() {
            fronts.push(Reverse((key, sources.len())));
            sources.push((run, Some(item)));
        }
    }
    iter::from_fn(move || {
        let mut least = fronts.peek_mut()?;
        let Reverse((key, index)) = &mut *least;
        let (run, front) = &mut sources[*index];
        Some(match run.next() {
            Some((next, item)) => (mem::replace(key, next), front.replace(item)?),
            None => (PeekMut::pop(least).0.0, front.take()?),
        })
    })
}
