//! For commands that use several databases, or empty or swap them.

use std::collections::BTreeMap;
use std::{array, mem};

use super::Overlay;
use super::pending::Pending;
use crate::store::databases::DATABASES;
use crate::store::{Failure, Partition, Shared, memory};
use crate::{Bytes, Error, Tree};

/// So many entries are freed in about a millisecond. More are left to another thread.
const FREED_ENTRIES_MAX: usize = 10_000;

/// What a command has made of one database. Its fields are those of the [`Overlay`].
pub(super) struct Layer {
    source: Option<u8>,
    pub(super) writes: BTreeMap<Bytes, Pending>,
}

pub(super) type Layers = [Layer; DATABASES as usize];

impl Overlay<'_, '_> {
    /// How many there are.
    pub(crate) fn databases(&self) -> u8 {
        if self.state.version() == 1 { 1 } else { self.layout.databases() }
    }

    /// The one that keys are in.
    pub(crate) fn database(&self) -> u8 {
        self.database
    }

    /// Has keys be in this `database`, which is one of [those that there are](Self::databases).
    pub(crate) fn select(&mut self, database: u8) {
        if self.layers.is_none() && self.writes.is_empty() {
            (self.database, self.source) = (database, Some(database));
        } else if database != self.database {
            self.park();
            self.resume(database);
        }
    }

    /// The same for some `work` alone.
    pub(crate) fn within<R>(&mut self, database: u8, work: impl FnOnce(&mut Self) -> R) -> R {
        let selected = self.database;
        self.select(database);
        let outcome = work(self);
        self.select(selected);
        outcome
    }

    /// Empties all databases, or only the selected one.
    pub(crate) fn clear(&mut self, is_all: bool) -> Result<(), Failure> {
        let selected = usize::from(self.database);
        let is_all = is_all || self.databases() == 1;
        let (layers, mut keys) = (self.park(), 0);
        for layer in if is_all { &mut layers[..] } else { &mut layers[selected..=selected] } {
            layer.source = None;
            layer.writes.values_mut().for_each(|pending| *pending = Pending::Removed);
            keys += layer.writes.len();
        }
        self.resume(self.database);
        self.pass_keys(keys)
    }

    pub(crate) fn swap(&mut self, one: u8, other: u8) {
        self.park().swap(one.into(), other.into());
        self.resume(self.database);
    }

    /// Returns all layers, with the selected one among them.
    pub(super) fn park(&mut self) -> &mut Layers {
        let untouched = |number| Layer { source: Some(number as u8), writes: BTreeMap::new() };
        let layers = self.layers.get_or_insert_with(|| array::from_fn(untouched).into());
        layers[usize::from(self.database)] =
            Layer { source: self.source, writes: mem::take(&mut self.writes) };
        layers
    }

    fn resume(&mut self, database: u8) {
        let Some(layers) = &mut self.layers else { return };
        let Layer { source, writes } = &mut layers[usize::from(database)];
        (self.database, self.source, self.writes) = (database, *source, mem::take(writes));
    }

    /// Empties and swaps the stored databases as the `layers` say, unless their writes might then not fit.
    pub(super) fn rearrange(&mut self, layers: &Layers) -> Result<(), Failure> {
        let sources = layers.iter().map(|layer| layer.source);
        if sources.clone().eq((0..DATABASES).map(Some)) {
            return Ok(());
        }
        let mut free = self.state.shared().memory_limit;
        for key in self.state.partition_keys() {
            let partition = self.state.partition(key)?;
            free = sources
                .clone()
                .flatten()
                .fold(free, |free, it| free.saturating_sub(partition.bytes_of(it)));
        }
        let written = layers.iter().flat_map(|layer| &layer.writes).filter_map(|(key, new)| {
            Some(memory::entry_bytes(self.state, self.layout, key.len(), new.outline()?.len) as u64)
        });
        if written.sum::<u64>() > free {
            return Err(Error::OutOfMemory.into());
        } else if sources.clone().all(|source| source.is_none()) {
            return self.clear_state();
        }
        let has_swapped =
            sources.clone().zip(0..).any(|(source, own)| source.is_some_and(|it| it != own));
        let mut garbage = Vec::new();
        self.state.shared_mut()?.shortage = None;
        for key in self.state.partition_keys() {
            let partition = self.state.partition_mut(key)?;
            garbage.extend(partition.rearrange(sources.clone()));
            if has_swapped {
                partition.watches.withdraw_all();
            }
        }
        if garbage.iter().map(Tree::len).sum::<usize>() > FREED_ENTRIES_MAX {
            self.state.discard(garbage);
        }
        Ok(())
    }

    fn clear_state(&mut self) -> Result<(), Failure> {
        let count = self.state.partition_count();
        let Shared { memory_limit, shortage, value_ids, .. } = self.state.shared_mut()?;
        let (limit, mut entries) = (*memory_limit, value_ids.len());
        let mut old = (mem::take(value_ids), Vec::new());
        *shortage = None;
        for key in self.state.partition_keys() {
            let partition = self.state.partition_mut(key)?;
            entries += partition.trees().map(|(_, tree)| tree.len()).sum::<usize>();
            old.1.push(partition.replace_entries(Partition::new(limit, count)));
        }
        if entries > FREED_ENTRIES_MAX {
            self.state.discard(old);
        }
        Ok(())
    }
}
