//! The default layout: a tree per partition.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::{iter, mem};

use psmr_runtime::{Abort, Access};

use super::{Entries, partitions, transaction_access};
use crate::hash::{Hashed, hash};
use crate::service::State;
use crate::{Bytes, Command, Tree};

pub(crate) struct TreePerPartition;

impl Entries for TreePerPartition {
    #[inline]
    fn access(&self, command: &Command) -> Access {
        match command {
            Command::Insert { key, .. } | Command::Update { key, .. } | Command::Delete { key } => {
                Access::key(hash(key))
            }
            Command::Read { key } => Access::key(hash(key)).read_only(),
            Command::Range { .. } => Access::all().read_only(),
            Command::Transaction(transaction) => transaction_access(transaction, Access::keys),
        }
    }

    fn prefetch<'a>(state: &'a State<'_>, keys: impl Iterator<Item = &'a Bytes> + Clone) {
        Tree::prefetch(
            keys.filter_map(|key| Some((&state.partition(hash(key)).ok()?.tree, &**key))),
        );
    }

    #[inline]
    fn get(state: &State<'_>, key: Hashed<'_>) -> Result<Option<Bytes>, Abort> {
        Ok(state.partition(key.hash)?.tree.get(key.bytes))
    }

    #[inline]
    fn replace_if(
        state: &mut State<'_>,
        key: Hashed<'_>,
        value: &Bytes,
        accept: impl FnOnce(usize) -> bool,
    ) -> Result<Option<usize>, Abort> {
        let Some(old) = state.partition_mut(key.hash)?.tree.get_mut(key.bytes) else {
            return Ok(None);
        };
        let old_len = old.len();
        if accept(old_len) {
            old.set(value);
        }
        Ok(Some(old_len))
    }

    fn insert(state: &mut State<'_>, key: Hashed<'_>, value: &Bytes) -> Result<(), Abort> {
        state.partition_mut(key.hash)?.tree.insert(key.bytes, value);
        Ok(())
    }

    fn remove(state: &mut State<'_>, key: Hashed<'_>) -> Result<(), Abort> {
        state.partition_mut(key.hash)?.tree.remove(key.bytes);
        Ok(())
    }

    fn iter_from(
        state: &State<'_>,
        from: &[u8],
    ) -> Result<impl Iterator<Item = (Bytes, Bytes)>, Abort> {
        let partitions = partitions(state)?;
        Tree::prefetch(partitions.iter().map(|partition| (&partition.tree, from)));
        Ok(merge(partitions.into_iter().map(|partition| partition.tree.iter_from(from)).collect()))
    }
}

/// Merges sorted iterators into one.
fn merge<T: Ord>(mut sources: Vec<impl Iterator<Item = T>>) -> impl Iterator<Item = T> {
    let mut fronts: BinaryHeap<_> = (sources.iter_mut().enumerate())
        .filter_map(|(index, source)| Some(Reverse((source.next()?, index))))
        .collect();
    iter::from_fn(move || {
        let mut least = fronts.peek_mut()?;
        let Reverse((item, index)) = &mut *least;
        Some(match sources[*index].next() {
            Some(next) => mem::replace(item, next),
            None => PeekMut::pop(least).0.0,
        })
    })
}
