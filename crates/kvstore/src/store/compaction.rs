//! Keeps the empty room in a group's pages below a fifth of its share of the memory limit.
//!
//! That room grows only by what deletions and changes of size vacate. When they may have reached the bound,
//! one walk measures it. If it is more than an eighth, another moves blocks out of the sparse pages.

use std::mem;
use std::ops::ControlFlow;

use super::Partition;
use super::databases::DATABASES;
use crate::Bytes;
use crate::collection::garbage;
use crate::primitives::pages::{BYTES_PER_VISIT, Pages};

/// Each size of block has a page that is being filled, so a small store always wastes a few MiB.
const SHARE_BYTES_MIN: u64 = 32 << 20;

/// A step takes about a tenth of a millisecond, or a few to keep up with heavy writes.
const STEP_VISITS_MIN: u64 = 2 << 10;
const STEP_VISITS_MAX: u64 = 64 << 10;

/// A walk is over before writes have changed this part of the share.
const WALKS_PER_SHARE: u64 = 64;

#[derive(Default)]
pub(crate) struct Compactor {
    /// As last measured.
    wasted_bytes: u64,
    /// Since that walk began.
    vacated_bytes: u64,
    /// What the group was charged at the last step.
    used_bytes: u64,
    walk: Option<Walk>,
}

#[derive(Default)]
struct Walk {
    pages: Pages,
    partition: usize,
    /// Where it stands in that partition's values, and then in its trees.
    chunk: usize,
    database: u8,
    key: Bytes,
}

/// The sums over a group's partitions.
#[derive(Default)]
struct Totals {
    share_bytes: u64,
    used_bytes: u64,
    vacated_bytes: u64,
    entries: u64,
}

impl Totals {
    fn take(partitions: &mut [Option<Partition>]) -> Self {
        let mut totals = Self::default();
        for partition in partitions.iter_mut().flatten() {
            // Which of the two counts depends on the version. The other stands still.
            let allowances = [&partition.allowance, &partition.first_allowance];
            let used = allowances.map(|it| it.used());
            let granted = partition.allowance.used().saturating_add(partition.allowance.room());
            totals.used_bytes = totals.used_bytes.saturating_add(used[0].saturating_add(used[1]));
            totals.share_bytes = totals.share_bytes.saturating_add(granted);
            totals.vacated_bytes += mem::take(&mut partition.vacated_bytes);
            let keys: usize = partition.trees().map(|(_, tree)| tree.len()).sum();
            totals.entries += (keys + partition.values.capacity()) as u64;
        }
        Self { share_bytes: totals.share_bytes.max(SHARE_BYTES_MIN), ..totals }
    }
}

impl psmr_runtime::Compactor<Partition> for Compactor {
    fn step(&mut self, partitions: &mut [Option<Partition>]) -> bool {
        // Until that is freed, its pages would count as wasted.
        if garbage::free_some() {
            return true;
        }
        let Totals { share_bytes, used_bytes, vacated_bytes, entries } = Totals::take(partitions);
        let grown_bytes = used_bytes.saturating_sub(mem::replace(&mut self.used_bytes, used_bytes));
        self.vacated_bytes += vacated_bytes;
        // However much is wasted, walks stay this far apart: their cost then follows that of the deletions.
        let due_bytes = (share_bytes / 5).saturating_sub(self.wasted_bytes).max(share_bytes / 16);
        if self.walk.is_none() && self.vacated_bytes >= due_bytes {
            (self.walk, self.vacated_bytes) = (Some(Walk::default()), 0);
        }
        let Some(walk) = &mut self.walk else { return false };

        let changed_bytes = vacated_bytes.saturating_add(grown_bytes);
        let walk_visits = entries + used_bytes / BYTES_PER_VISIT as u64;
        let visits = walk_visits.saturating_mul(changed_bytes) / (share_bytes / WALKS_PER_SHARE);
        walk.pages.visits_left = visits.clamp(STEP_VISITS_MIN, STEP_VISITS_MAX) as usize;
        if walk.advance(partitions).is_none() {
            // With visits left, it waits for a snapshot to pass.
            return walk.pages.visits_left == 0;
        }
        self.wasted_bytes = walk.pages.wasted_bytes();
        let moves = !walk.pages.is_moving && self.wasted_bytes > share_bytes / 8;
        walk.pages.is_moving = true;
        self.walk = moves.then(|| Walk { pages: mem::take(&mut walk.pages), ..Walk::default() });
        moves
    }
}

impl Walk {
    /// Returns `None` until it has come to the end.
    fn advance(&mut self, partitions: &mut [Option<Partition>]) -> Option<()> {
        while let Some(partition) = partitions.get_mut(self.partition) {
            if let Some(partition) = partition {
                if self.database == 0 {
                    partition.values.visit_blocks(&mut self.chunk, &mut self.pages)?;
                }
                while self.database < DATABASES {
                    if partition.tree_of(self.database).is_some()
                        && let ControlFlow::Break(key) = partition
                            .tree_of_mut(self.database)
                            .visit_blocks(&self.key, &mut self.pages)
                    {
                        self.key = key;
                        return None;
                    }
                    (self.database, self.key) = (self.database + 1, Bytes::default());
                }
            }
            (self.partition, self.chunk, self.database) = (self.partition + 1, 0, 0);
            self.key = Bytes::default();
        }
        Some(())
    }
}
