//! The two ways to lay entries out in the state.
//!
//! These are the operations that commands are made of. They check no limit, count no memory, and treat an
//! entry whose deadline has passed like any other.

mod partitioned;
mod shared;
mod values;
mod whole;

use psmr_runtime::Abort;

pub(crate) use self::values::Values;
pub(crate) use self::whole::{WholeStore, merge};
use crate::collection::Collection;
use crate::store::State;
use crate::store::hash::Hashed;
use crate::store::write::{Entry, Outline, Write};
use crate::{Bytes, Layout};

/// What has become of an attempt to replace a value.
pub(crate) enum Replaced {
    Done,
    /// With what is there instead.
    Not(Option<Outline>),
}

impl Layout {
    /// Loads into the cache what using `keys` will touch.
    pub(crate) fn prefetch<'a>(
        self,
        state: &State<'_>,
        keys: impl Iterator<Item = Hashed<'a>> + Clone,
    ) {
        match self {
            Self::Partitioned => partitioned::prefetch(state, keys),
            Self::Shared => shared::prefetch(state, keys),
        }
    }

    #[inline(always)]
    pub(crate) fn get(self, state: &State<'_>, key: Hashed<'_>) -> Result<Option<Entry>, Abort> {
        match self {
            Self::Partitioned => partitioned::get(state, key),
            Self::Shared => shared::get(state, key),
        }
    }

    #[inline]
    pub(crate) fn outline(
        self,
        state: &State<'_>,
        key: Hashed<'_>,
    ) -> Result<Option<Outline>, Abort> {
        match self {
            Self::Partitioned => partitioned::outline(state, key),
            Self::Shared => {
                Ok(shared::get(state, key)?.map(|it| Outline::of_string(&it.value, it.deadline_ms)))
            }
        }
    }

    /// `None` also for a string.
    #[inline]
    pub(crate) fn collection(
        self,
        state: &State<'_>,
        key: Hashed<'_>,
    ) -> Result<Option<Collection>, Abort> {
        match self {
            Self::Partitioned => partitioned::collection(state, key),
            Self::Shared => Ok(None),
        }
    }

    /// Gives `edit` the collection of `key` to change in place, if it `accepts` that entry.
    #[inline]
    pub(crate) fn edit(
        self,
        state: &mut State<'_>,
        key: Hashed<'_>,
        accepts: impl FnOnce(Outline) -> bool,
        edit: impl FnOnce(&mut Collection),
    ) -> Result<(), Abort> {
        match self {
            Self::Partitioned => partitioned::edit(state, key, accepts, edit),
            Self::Shared => Ok(()),
        }
    }

    /// Replaces a string of the same length, which costs no memory and so takes one descent. `deadline` is
    /// given the old one, and gives the new one or else refuses.
    #[inline(always)]
    pub(crate) fn replace(
        self,
        state: &mut State<'_>,
        (key, value): (Hashed<'_>, &Bytes),
        deadline: impl FnOnce(Option<u64>) -> Option<Option<u64>>,
    ) -> Result<Replaced, Abort> {
        match self {
            Self::Partitioned => partitioned::replace(state, (key, value), deadline),
            Self::Shared => shared::replace(state, (key, value), deadline),
        }
    }

    /// Changes the entry of `key`, which is `present` or not.
    #[inline]
    pub(crate) fn write(
        self,
        state: &mut State<'_>,
        key: Hashed<'_>,
        present: bool,
        write: Write<'_>,
    ) -> Result<(), Abort> {
        match self {
            Self::Partitioned => partitioned::write(state, key, present, write),
            Self::Shared => shared::write(state, key, present, write),
        }
    }
}
