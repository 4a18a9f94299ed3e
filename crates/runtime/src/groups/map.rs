//! The map from partitions to groups.

use serde::{Deserialize, Serialize};

use super::Groups;
use crate::Cluster;
use crate::limits::WORKERS_MAX;
use crate::service::{Access, Scope};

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

    /// Whether a map that another process has sent can be used in `cluster`.
    pub(crate) fn fits(&self, cluster: &Cluster) -> bool {
        self.has_shape(Groups::first(cluster.workers), cluster.partitions)
    }

    pub(crate) fn has_shape(&self, all: Groups, partitions: usize) -> bool {
        (self.all, self.owners.len()) == (all, partitions)
            && self.owners.iter().all(|&owner| all.contains(owner.into()))
    }

    pub(crate) fn epoch(&self) -> u64 {
        self.epoch
    }

    pub(crate) fn owners(&self) -> &[u8] {
        &self.owners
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
