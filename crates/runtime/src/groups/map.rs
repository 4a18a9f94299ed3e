//! The map from partitions to groups.

use serde::{Deserialize, Serialize};

use super::Groups;
use crate::limits::WORKERS_MAX;

/// Which group owns each partition.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PartitionMap {
    /// How many moves have led to it.
    epoch: u64,
    owners: Box<[u8]>,
    all: Groups,
}

impl PartitionMap {
    pub(crate) fn new(groups: usize, partitions: usize) -> Self {
        assert!(partitions.is_power_of_two(), "the partitions must number a power of two");
        assert!((1..=WORKERS_MAX.min(partitions)).contains(&groups), "too few or too many groups");
        let owners = (0..partitions).map(|partition| (partition % groups) as u8).collect();
        Self { epoch: 0, owners, all: Groups::first(groups) }
    }

    /// The map after this one, unless `owners` does not give each partition to one of the groups.
    pub(crate) fn next(&self, owners: &[u8]) -> Option<Self> {
        let next = Self { epoch: self.epoch.checked_add(1)?, owners: owners.into(), all: self.all };
        next.has_shape(self.all, self.owners.len()).then_some(next)
    }

    /// The same, with each partition where `owner` says.
    pub(crate) fn with_owners(self, owner: impl Fn(usize) -> usize) -> Self {
        Self { owners: (0..self.owners.len()).map(|index| owner(index) as u8).collect(), ..self }
    }

    pub(crate) fn has_shape(&self, all: Groups, partitions: usize) -> bool {
        (self.all, self.owners.len()) == (all, partitions)
            && self.owners.iter().all(|&owner| all.contains(owner.into()))
    }

    pub(crate) fn epoch(&self) -> u64 {
        self.epoch
    }

    #[inline]
    pub(crate) fn owners(&self) -> &[u8] {
        &self.owners
    }

    #[inline]
    pub(crate) fn all(&self) -> Groups {
        self.all
    }
}
