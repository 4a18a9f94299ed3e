//! Sets of groups.

use serde::{Deserialize, Serialize};

use crate::limits::WORKERS_MAX;

/// A set of groups.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Groups(pub(crate) u64);

impl Groups {
    #[inline]
    pub(crate) fn one(group: usize) -> Self {
        Self(1 << group)
    }

    /// The groups below `count`, which is at least one.
    pub(crate) fn first(count: usize) -> Self {
        Self(u64::MAX >> (WORKERS_MAX - count))
    }

    #[inline]
    pub(crate) fn contains(self, group: usize) -> bool {
        group < WORKERS_MAX && self.0 >> group & 1 == 1
    }

    #[inline]
    pub(crate) fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(crate) fn without(self, group: usize) -> Self {
        Self(self.0 & !(1 << group))
    }

    #[inline]
    pub(crate) fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// The lowest-numbered group of a set that is not empty.
    #[inline]
    pub(crate) fn lowest(self) -> usize {
        self.0.trailing_zeros() as usize
    }

    /// The groups, lowest first.
    pub(crate) fn iter(mut self) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || {
            let group = (self.0 != 0).then(|| self.lowest())?;
            self.0 &= self.0 - 1;
            Some(group)
        })
    }
}
