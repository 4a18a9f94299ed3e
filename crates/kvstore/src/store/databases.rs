//! Redis's numbered databases. Each has a tree of its own in every partition, and a key has the same
//! partition in all of them. The store's own commands see only the first.

use std::collections::BTreeMap;
use std::{iter, mem};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::Partition;
use super::state::{Entries, EntriesOf};
use crate::{Layout, Tree};

pub(crate) const DATABASES: u8 = 16;

impl Layout {
    /// How many databases it has.
    pub(crate) fn databases(self) -> u8 {
        if self == Self::Partitioned { DATABASES } else { 1 }
    }
}

/// One partition's share of a database.
#[derive(Clone, Default)]
pub(super) struct Database {
    pub(super) tree: Tree,
    /// What its entries are charged.
    pub(super) bytes: u64,
}

/// All but the first, by their numbers. One that is empty may be absent.
#[derive(Clone, Default)]
pub(super) struct Databases(pub(super) BTreeMap<u8, Database>);

impl Partition {
    /// `None` stands for an empty one.
    #[inline(always)]
    pub(crate) fn tree_of(&self, database: u8) -> Option<&Tree> {
        if database == 0 {
            Some(&self.tree)
        } else {
            self.databases.0.get(&database).map(|it| &it.tree)
        }
    }

    #[inline(always)]
    pub(super) fn tree_of_mut(&mut self, database: u8) -> &mut Tree {
        if database == 0 { &mut self.tree } else { &mut self.databases.entry(database).tree }
    }

    /// Each with the number of its database, in order.
    pub(crate) fn trees(&self) -> impl Iterator<Item = (u8, &Tree)> {
        let others = self.databases.0.iter().map(|(&number, it)| (number, &it.tree));
        iter::once((0, &self.tree)).chain(others)
    }

    pub(super) fn bytes_of(&self, database: u8) -> u64 {
        let others = &self.databases.0;
        match database {
            0 => others
                .values()
                .fold(self.allowance.used(), |rest, it| rest.saturating_sub(it.bytes)),
            _ => others.get(&database).map_or(0, |it| it.bytes),
        }
    }

    /// Gives each database the entries of its source, or none. Returns those that no database gets.
    pub(super) fn rearrange(&mut self, sources: impl Iterator<Item = Option<u8>>) -> Vec<Tree> {
        let first = Database { bytes: self.bytes_of(0), tree: mem::take(&mut self.tree) };
        let mut old = mem::take(&mut self.databases.0);
        old.insert(0, first);
        let new =
            sources.zip(0..).filter_map(|(source, number)| Some((number, old.remove(&source?)?)));
        self.databases.0 = new.collect();
        self.tree = self.databases.0.remove(&0).unwrap_or_default().tree;
        let free = |Database { tree, bytes }| {
            self.allowance.book(0_i64.saturating_sub_unsigned(bytes));
            self.vacated_bytes = self.vacated_bytes.saturating_add(bytes);
            tree
        };
        old.into_values().map(free).collect()
    }
}

impl Databases {
    #[inline(never)]
    pub(super) fn entry(&mut self, number: u8) -> &mut Database {
        self.0.entry(number).or_default()
    }
}

impl Serialize for Databases {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let used = self.0.iter().filter(|(_, it)| it.bytes > 0 || !it.tree.is_empty());
        let used =
            used.map(|(number, it)| (number, it.bytes, EntriesOf(&it.tree, (&[], it.tree.len()))));
        Vec::from_iter(used).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Databases {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let check = |(number, bytes, Entries(tree))| match number {
            1..DATABASES => Ok((number, Database { tree, bytes })),
            _ => Err(de::Error::custom("the number of a database is out of range")),
        };
        Vec::deserialize(deserializer)?.into_iter().map(check).collect::<Result<_, _>>().map(Self)
    }
}
