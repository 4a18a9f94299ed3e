//! What is replicated. Checkpoints hold these types in their serde encoding.

use psmr_runtime::Allowance;
use serde::{Deserialize, Serialize};

use super::cursors::Cursors;
use super::layout::Values;
use super::memory::Shortage;
use super::scores::Scores;
use super::watch::Watches;
use crate::Tree;

/// The state that every group reads.
#[derive(Clone, Serialize, Deserialize)]
pub struct Shared {
    /// Here and not in the settings, so that it changes at one point of every replica's order.
    pub(crate) memory_limit: u64,
    pub(crate) shortage: Option<Shortage>,
    /// In the shared layout, the id of each key's value in its partition's `values`.
    pub(crate) value_ids: Tree,
    pub(crate) cursors: Cursors,
}

impl Shared {
    pub(crate) fn new(memory_limit: u64) -> Self {
        let (shortage, value_ids, cursors) = Default::default();
        Self { memory_limit, shortage, value_ids, cursors }
    }
}

/// The state of one partition. A layout uses either `tree` or `values`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Partition {
    pub(crate) allowance: Allowance,
    pub(crate) tree: Tree,
    pub(crate) values: Values,
    /// In milliseconds since the Unix epoch, for the keys that have one.
    pub(crate) deadlines: Scores,
    pub(crate) watches: Watches,
}

impl Partition {
    /// An empty one of `partitions`.
    pub(crate) fn new(memory_limit: u64, partitions: usize) -> Self {
        let allowance = Allowance::new(memory_limit, partitions);
        let (tree, values, deadlines, watches) = Default::default();
        Self { allowance, tree, values, deadlines, watches }
    }
}
