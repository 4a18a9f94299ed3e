//! Sets of groups, and the map from partitions to groups.

use serde::{Deserialize, Serialize};

use crate::limits::WORKERS_MAX;
use crate::service::{Access, Scope};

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

/// Which group owns each partition.
pub(crate) struct PartitionMap {
    owners: Box<[u8]>,
    all: Groups,
}

impl PartitionMap {
    pub(crate) fn new(groups: usize, partitions: usize) -> Self {
        assert!(partitions.is_power_of_two(), "the partitions must number a power of two");
        assert!((1..=WORKERS_MAX.min(partitions)).contains(&groups), "too few or too many groups");
        let owners = (0..partitions).map(|partition| (partition % groups) as u8).collect();
        Self { owners, all: Groups::first(groups) }
    }

    pub(crate) fn all(&self) -> Groups {
        self.all
    }

    /// The groups that a command goes to. Where any group will do, `choice` picks one.
    #[inline]
    pub(crate) fn groups_of(&self, access: &Access, choice: u64) -> Groups {
        if access.scope == Scope::All {
            return self.all;
        }
        let owners = access.keys.iter().map(|key| self.owners[key.partition(self.owners.len())]);
        let groups = owners.map(|owner| Groups::one(owner.into())).reduce(Groups::union);
        groups.unwrap_or_else(|| Groups::one((choice % self.all.len() as u64) as usize))
    }
}
