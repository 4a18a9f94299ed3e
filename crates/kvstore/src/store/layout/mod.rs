//! The two ways to lay entries out in the state.
//!
//! These are the operations that commands are made of. They check no limit, count no memory and know
//! of no deadline.

mod partitioned;
mod shared;
mod values;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::{iter, mem};

use psmr_runtime::Abort;

pub(crate) use self::values::Values;
use crate::store::hash::Hashed;
use crate::store::{Partition, State};
use crate::{Bytes, Layout, Tree};

/// Keys with their values, in order.
pub(crate) type Entries<'a> = Box<dyn Iterator<Item = (Bytes, Bytes)> + 'a>;

impl Layout {
    /// Loads into the cache what using `keys` will touch.
    pub(crate) fn prefetch<'a>(
        self,
        state: &'a State<'_>,
        keys: impl Iterator<Item = Hashed<'a>> + Clone,
    ) {
        match self {
            Self::Partitioned => partitioned::prefetch(state, keys),
            Self::Shared => shared::prefetch(state, keys),
        }
    }

    #[inline]
    pub(crate) fn get(self, state: &State<'_>, key: Hashed<'_>) -> Result<Option<Bytes>, Abort> {
        match self {
            Self::Partitioned => partitioned::get(state, key),
            Self::Shared => shared::get(state, key),
        }
    }

    /// Replaces the value of `key` if it is present and `accept` agrees, given the old value's
    /// length. Returns that length either way.
    #[inline]
    pub(crate) fn replace_if(
        self,
        state: &mut State<'_>,
        key: Hashed<'_>,
        value: &Bytes,
        accept: impl FnOnce(usize) -> bool,
    ) -> Result<Option<usize>, Abort> {
        match self {
            Self::Partitioned => partitioned::replace_if(state, key, value, accept),
            Self::Shared => shared::replace_if(state, key, value, accept),
        }
    }

    /// Gives `key`, which is `present` or not, the value `new` or none.
    #[inline]
    pub(crate) fn store(
        self,
        state: &mut State<'_>,
        key: Hashed<'_>,
        present: bool,
        new: Option<&Bytes>,
    ) -> Result<(), Abort> {
        match (present, new, self) {
            (true, Some(value), _) => self.replace_if(state, key, value, |_| true).map(drop),
            (false, Some(value), Self::Partitioned) => partitioned::insert(state, key, value),
            (false, Some(value), Self::Shared) => shared::insert(state, key, value),
            (true, None, Self::Partitioned) => partitioned::remove(state, key),
            (true, None, Self::Shared) => shared::remove(state, key),
            (false, None, _) => Ok(()),
        }
    }

    /// The entries whose keys are `from` or greater.
    pub(crate) fn iter_from<'a>(
        self,
        state: &'a State<'_>,
        from: &[u8],
    ) -> Result<Entries<'a>, Abort> {
        Ok(match self {
            Self::Partitioned => Box::new(partitioned::iter_from(state, from)?),
            Self::Shared => Box::new(shared::iter_from(state, from)?),
        })
    }

    /// The trees that hold the keys.
    pub(crate) fn trees<'a>(self, state: &'a State<'_>) -> Result<Vec<&'a Tree>, Abort> {
        Ok(match self {
            Self::Partitioned => partitions(state)?.into_iter().map(|each| &each.tree).collect(),
            Self::Shared => vec![&state.shared().value_ids],
        })
    }
}

pub(crate) fn partitions<'a>(state: &'a State<'_>) -> Result<Vec<&'a Partition>, Abort> {
    state.partition_keys().map(|key| state.partition(key)).collect()
}

/// Merges sorted iterators into one.
pub(crate) fn merge<T: Ord>(mut sources: Vec<impl Iterator<Item = T>>) -> impl Iterator<Item = T> {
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
