//! For commands that use several databases, or empty or swap them.

use std::collections::BTreeMap;
use std::{array, mem};

use super::Overlay;
use super::pending::Pending;
use crate::store::databases::DATABASES;
use crate::store::hash::Hashed;
use crate::store::memory::Booking;
use crate::store::{Failure, Partition, Shared, memory};
use crate::{Bytes, Error, Tree};

/// So many entries, or bytes of collections, are freed in about a millisecond. More are left to another thread.
const FREED_ENTRIES_MAX: usize = 10_000;
const FREED_BYTES_MAX: u64 = 4 << 20;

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
        let mut kept = 0_u64;
        for key in self.state.partition_keys() {
            let partition = self.state.partition(key)?;
            let bytes = sources.clone().flatten().map(|source| partition.bytes_of(source));
            kept = bytes.fold(kept, u64::saturating_add);
        }
        let freed = memory::used(self.state)?.saturating_sub(kept);
        if self.growth(layers)? > self.state.shared().memory_limit.saturating_sub(kept) {
            return Err(Error::OutOfMemory.into());
        } else if sources.clone().all(|source| source.is_none()) {
            return self.clear_state(freed);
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
        self.free(garbage.iter().map(Tree::len).sum(), freed, garbage);
        Ok(())
    }

    /// What the writes of the `layers` add to the entries that those keep.
    fn growth(&self, layers: &Layers) -> Result<u64, Failure> {
        let mut growth = 0;
        for Layer { source, writes } in layers {
            for (key, new) in writes {
                let key = Hashed::new(key);
                let old = match *source {
                    Some(source) => self.layout.outline(self.state, key.within(source))?,
                    None => None,
                };
                growth += Booking::of(self.state, self.layout, key, old, new.outline()).bytes;
            }
        }
        Ok(growth.try_into().unwrap_or(0))
    }

    fn free(&self, entries: usize, bytes: u64, garbage: impl Send + 'static) {
        if entries > FREED_ENTRIES_MAX || bytes > FREED_BYTES_MAX {
            self.state.discard(garbage);
        }
    }

    fn clear_state(&mut self, bytes: u64) -> Result<(), Failure> {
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
        self.free(entries, bytes, old);
        Ok(())
    }
}
