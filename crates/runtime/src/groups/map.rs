//! The map from partitions to groups.

use super::Groups;
use crate::limits::WORKERS_MAX;
use crate::service::{Access, Scope};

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
