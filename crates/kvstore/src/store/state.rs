//! What is replicated. Checkpoints hold these types in their serde encoding.

use std::mem;

use psmr_runtime::Allowance;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::channels::{Channels, Notifications};
use super::cursors::Cursors;
use super::databases::{DATABASES, Databases};
use super::layout::Values;
use super::memory::{ENTRY_BYTES, Shortage};
use super::scripts::Scripts;
use super::users::Users;
use super::waiters::Waiters;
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
    pub(crate) notifications: Notifications,
    pub(crate) scripts: Scripts,
    pub(crate) users: Users,
}

impl Shared {
    pub(crate) fn new(memory_limit: u64) -> Self {
        let (shortage, value_ids, cursors, notifications, scripts, users) = Default::default();
        Self { memory_limit, shortage, value_ids, cursors, notifications, scripts, users }
    }
}

/// The state of one partition.
#[derive(Clone)]
#[repr(C)] // What every command reads comes first.
pub struct Partition {
    /// Of the first database. In the shared layout, only the deadlines.
    pub(crate) tree: Tree,
    pub(crate) watches: Watches,
    pub(crate) allowance: Allowance,
    /// Takes the place of that while version 1 is active, which charges otherwise.
    pub(crate) first_allowance: Allowance,
    /// What entries have left since the compactor last looked. It is not replicated.
    pub(super) vacated_bytes: u64,
    /// For the shared layout.
    pub(crate) values: Values,
    pub(super) databases: Databases,
    pub(crate) channels: Channels,
    pub(crate) waiters: Waiters,
    /// In a part of a snapshot: the database that `tree` is of.
    pub(super) part_database: u8,
    /// In a part of a snapshot: the first key of the entries that belong to it, and their number.
    pub(super) part: Option<Box<(Bytes, usize)>>,
}

impl Partition {
    /// An empty one of `partitions`.
    pub(crate) fn new(memory_limit: u64, partitions: usize) -> Self {
        let allowance = Allowance::new(memory_limit, partitions);
        Self {
            tree: Tree::default(),
            watches: Watches::default(),
            first_allowance: allowance.clone(),
            allowance,
            vacated_bytes: 0,
            values: Values::default(),
            databases: Databases::default(),
            channels: Channels::default(),
            waiters: Waiters::default(),
            part_database: 0,
            part: None,
        }
    }

    /// Takes the entries of `other`, with their allowance, and returns its own.
    pub(super) fn replace_entries(&mut self, mut other: Self) -> Self {
        mem::swap(&mut self.watches, &mut other.watches);
        mem::swap(&mut self.channels, &mut other.channels);
        mem::swap(&mut self.waiters, &mut other.waiters);
        mem::replace(self, other)
    }

    /// Takes the first entries off a frozen partition, unless they are the last.
    pub(crate) fn cut_part(&mut self) -> Option<Self> {
        if self.allowance.used() <= PART_BYTES as u64 {
            return None;
        }
        let part_database = self.part_database;
        let part = self.cut_tree().or_else(|| self.cut_database())?;
        Some(Self { part_database, ..part })
    }

    /// Takes all that is left of one database, if another follows.
    fn cut_database(&mut self) -> Option<Self> {
        let (&number, next) = self.databases.0.iter_mut().find(|(_, it)| !it.tree.is_empty())?;
        let tree = mem::replace(&mut self.tree, mem::take(&mut next.tree));
        self.part_database = number;
        Some(Self { tree, part: self.part.take(), ..Self::new(0, 1) })
    }

    fn cut_tree(&mut self) -> Option<Self> {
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
        let follows = part.part_database < DATABASES
            && self.tree_of_mut(part.part_database).append(part.tree);
        let (tree, mut databases) = (mem::take(&mut self.tree), mem::take(&mut self.databases));
        for (&number, database) in &part.databases.0 {
            databases.entry(number).bytes = database.bytes;
        }
        *self = Self { tree, databases, part_database: 0, ..part };
        follows
    }

    fn entries(&self) -> (&[u8], usize) {
        self.part.as_ref().map_or((&[], self.tree.len()), |part| (&part.0, part.1))
    }
}

/// Those of a tree from some key on, and how many.
pub(super) struct EntriesOf<'a>(pub(super) &'a Tree, pub(super) (&'a [u8], usize));

impl Serialize for EntriesOf<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.encode::<Details, S>(self.1, serializer)
    }
}

#[derive(Deserialize)]
pub(super) struct Entries(
    #[serde(deserialize_with = "Tree::decode::<Details, _>")] pub(super) Tree,
);

impl Serialize for Partition {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self {
            allowance, values, watches, part_database, databases, channels, waiters, ..
        } = self;
        let entries = EntriesOf(&self.tree, self.entries());
        (allowance, entries, values, watches, part_database, databases, channels, waiters)
            .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Partition {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (
            allowance,
            Entries(tree),
            values,
            watches,
            part_database,
            databases,
            channels,
            waiters,
        ) = Deserialize::deserialize(deserializer)?;
        Ok(Self {
            allowance,
            tree,
            values,
            watches,
            part_database,
            databases,
            channels,
            waiters,
            ..Self::new(0, 1)
        })
    }
}
