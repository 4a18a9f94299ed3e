//! What is replicated. Checkpoints hold these types in their serde encoding.

use psmr_runtime::Allowance;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::cursors::Cursors;
use super::layout::Values;
use super::memory::{ENTRY_BYTES, Shortage};
use super::watch::Watches;
use crate::tree::Details;
use crate::{Bytes, Tree};

/// A snapshot holds a partition in parts that are charged so much, and one entry more. Replicas compare
/// digests of those, so this changes only with the version.
const PART_BYTES: usize = 4 << 20;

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

/// The state of one partition.
#[derive(Clone)]
#[repr(C)] // What every command reads comes first.
pub struct Partition {
    /// In the shared layout, only the deadlines.
    pub(crate) tree: Tree,
    pub(crate) watches: Watches,
    pub(crate) allowance: Allowance,
    /// Takes the place of that while version 1 is active, which charges otherwise.
    pub(crate) first_allowance: Allowance,
    /// What entries have left since the compactor last looked. It is not replicated.
    pub(super) vacated_bytes: u64,
    /// For the shared layout.
    pub(crate) values: Values,
    /// In a part of a snapshot: the first key of the entries that belong to it, and their number.
    pub(super) part: Option<Box<(Bytes, usize)>>,
}

impl Partition {
    /// An empty one of `partitions`.
    pub(crate) fn new(memory_limit: u64, partitions: usize) -> Self {
        let allowance = Allowance::new(memory_limit, partitions);
        let (tree, watches, vacated_bytes, values, part) = Default::default();
        let first_allowance = allowance.clone();
        Self { tree, watches, allowance, first_allowance, vacated_bytes, values, part }
    }

    /// Takes the first entries off a frozen partition, unless they are the last.
    pub(crate) fn cut_part(&mut self) -> Option<Self> {
        if self.allowance.used() <= PART_BYTES as u64 {
            return None;
        }
        if let Some(tree) = self.cut_collection() {
            return Some(Self { tree, ..Self::new(0, 1) });
        }
        let ((from, len), mut bytes) = (self.entries(), 0);
        let (count, next) = self.tree.places_from(from).enumerate().find(|(_, place)| {
            let (before, (_, value_bytes)) = (bytes, place.entry().measure());
            bytes += ENTRY_BYTES + place.with_key(<[u8]>::len) + value_bytes;
            before >= PART_BYTES || before > 0 && value_bytes > PART_BYTES
        })?;
        let part = Some(Box::new((from.into(), count)));
        self.part = Some(Box::new((next.key(), len - count)));
        Some(Self { tree: self.tree.clone(), part, ..Self::new(0, 1) })
    }

    /// If the first entry is a collection too large for one part: takes off its first items, as a tree.
    fn cut_collection(&mut self) -> Option<Tree> {
        let first = self.tree.places_from(self.entries().0).next()?;
        let (key, deadline_ms) = (first.key(), first.entry().deadline_ms());
        (first.entry().measure().1 > PART_BYTES).then_some(())?;
        let part =
            self.tree.change(&key, |entry| entry.edit(|it| it.cut_part(PART_BYTES)))???;
        let mut tree = Tree::default();
        tree.insert_collection(&key, part, deadline_ms);
        Some(tree)
    }

    /// Returns whether `part` can follow those that this is made of. The last brings all but the entries.
    pub(crate) fn append_part(&mut self, part: Self) -> bool {
        let mut tree = std::mem::take(&mut self.tree);
        let follows = tree.append(part.tree);
        *self = Self { tree, ..part };
        follows
    }

    fn entries(&self) -> (&[u8], usize) {
        self.part.as_ref().map_or((&[], self.tree.len()), |part| (&part.0, part.1))
    }
}

struct EntriesOf<'a>(&'a Partition);

impl Serialize for EntriesOf<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.tree.encode::<Details, S>(self.0.entries(), serializer)
    }
}

#[derive(Deserialize)]
struct Entries(#[serde(deserialize_with = "Tree::decode::<Details, _>")] Tree);

impl Serialize for Partition {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (&self.allowance, EntriesOf(self), &self.values, &self.watches).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Partition {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (allowance, Entries(tree), values, watches) = Deserialize::deserialize(deserializer)?;
        Ok(Self { allowance, tree, values, watches, ..Self::new(0, 1) })
    }
}
