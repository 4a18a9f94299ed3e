//! The store as a command of many steps sees it: its own writes, laid over the stored entries.
//!
//! Its writes are worked out in full before any entry changes, so a command that is refused, or has
//! to run again in all groups, needs no undoing.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::mem;
use std::ops::Bound;

use psmr_runtime::Abort;

use super::hash::{Hashed, hash};
use super::layout::{Entries, merge, partitions};
use super::memory::{Change, charge};
use super::{Failure, Partition, Shared, State, expiry};
use crate::limits::{WORK_STEPS_MAX, WRITTEN_BYTES_MAX};
use crate::{Bytes, Error, Settings};

/// More would push the first out of the cache before they are used.
const PREFETCHED_KEYS_MAX: usize = 256;

/// How many stored keys are drawn at random in search of one that is present.
const DRAWS_MAX: usize = 16;

/// What going past one key counts towards [`WORK_STEPS_MAX`].
const KEY_STEPS: usize = 16;

#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) value: Bytes,
    pub(crate) deadline_ms: Option<u64>,
}

impl Entry {
    pub(crate) fn lasting(value: Bytes) -> Self {
        Self { value, deadline_ms: None }
    }
}

pub(crate) struct Overlay<'a, 's> {
    pub(crate) state: &'a mut State<'s>,
    settings: Settings,
    /// The stored entries are all to go.
    cleared: bool,
    /// `None` where the key is removed. No deadline here has passed.
    writes: BTreeMap<Bytes, Option<Entry>>,
    written_bytes: usize,
    work_steps: Cell<usize>,
}

impl<'a, 's> Overlay<'a, 's> {
    pub(crate) fn new(state: &'a mut State<'s>, settings: Settings) -> Self {
        let (cleared, writes, written_bytes, work_steps) = Default::default();
        Self { state, settings, cleared, writes, written_bytes, work_steps }
    }

    /// Counts work that the command's own size does not bound, and ends the command after too much.
    pub(crate) fn spend(&self, steps: usize) -> Result<(), Failure> {
        self.work_steps.update(|spent| spent.saturating_add(steps));
        if self.work_steps.get() > WORK_STEPS_MAX {
            return Err(Error::TakesTooLong { limit: WORK_STEPS_MAX }.into());
        }
        Ok(())
    }

    pub(crate) fn prefetch<'k>(&'k self, keys: impl Iterator<Item = &'k Bytes> + Clone) {
        if keys.clone().nth(1).is_some() {
            self.settings
                .layout
                .prefetch(self.state, keys.take(PREFETCHED_KEYS_MAX).map(|key| Hashed::new(key)));
        }
    }

    pub(crate) fn now_ms(&self) -> Result<u64, Abort> {
        expiry::now_ms(self.state)
    }

    pub(crate) fn get(&self, key: &[u8]) -> Result<Option<Entry>, Abort> {
        self.writes.get(key).map_or_else(|| self.stored(key), |written| Ok(written.clone()))
    }

    pub(crate) fn value(&self, key: &[u8]) -> Result<Option<Bytes>, Abort> {
        Ok(self.get(key)?.map(|entry| entry.value))
    }

    pub(crate) fn contains(&self, key: &[u8]) -> Result<bool, Abort> {
        Ok(self.get(key)?.is_some())
    }

    pub(crate) fn put(&mut self, key: &Bytes, entry: Entry) -> Result<(), Failure> {
        self.written_bytes += entry.value.len();
        if self.written_bytes > WRITTEN_BYTES_MAX {
            return Err(Error::WritesTooMuch { limit: WRITTEN_BYTES_MAX }.into());
        }
        let lives = !expiry::has_passed(self.state, entry.deadline_ms)?;
        self.writes.insert(key.clone(), lives.then_some(entry));
        Ok(())
    }

    pub(crate) fn remove(&mut self, key: &Bytes) -> Result<Option<Entry>, Abort> {
        let old = self.get(key)?;
        if old.is_some() {
            self.writes.insert(key.clone(), None);
        }
        Ok(old)
    }

    /// Makes the writes take effect, all or none.
    pub(crate) fn commit(mut self) -> Result<(), Failure> {
        let layout = self.settings.layout;
        if mem::take(&mut self.cleared) {
            self.clear_state()?;
        }
        let mut changes = BTreeMap::new();
        let mut present = Vec::with_capacity(self.writes.len());
        for (key, new) in &self.writes {
            let key = Hashed::new(key);
            let old_len = layout.get(self.state, key)?.map(|old| old.len());
            present.push(old_len.is_some());
            let change = Change::of(key, old_len, new.as_ref().map(|new| new.value.len()));
            changes
                .entry(key.hash.partition(self.state.partition_count()))
                .and_modify(|total: &mut Change| total.bytes += change.bytes)
                .or_insert(change);
        }
        charge(self.state, &changes.into_values().collect::<Vec<_>>())?;
        for ((key, new), present) in self.writes.iter().zip(present) {
            let key = Hashed::new(key);
            layout.store(self.state, key, present, new.as_ref().map(|new| &new.value))?;
            let partition = self.state.partition_mut(key.hash)?;
            partition.deadlines.set(key.bytes, new.as_ref().and_then(|new| new.deadline_ms));
            partition.watches.note_change(key.bytes);
        }
        Ok(())
    }

    fn stored(&self, key: &[u8]) -> Result<Option<Entry>, Abort> {
        let key = Hashed::new(key);
        let value = self.settings.layout.get(self.state, key)?.filter(|_| !self.cleared);
        let Some(value) = value else { return Ok(None) };
        let deadline_ms = expiry::deadline(self.state, key)?;
        let lives = !expiry::has_passed(self.state, deadline_ms)?;
        Ok(lives.then_some(Entry { value, deadline_ms }))
    }
}

/// For commands that hold the whole store.
impl Overlay<'_, '_> {
    pub(crate) fn clear(&mut self) -> Result<(), Failure> {
        self.cleared = true;
        self.writes.values_mut().for_each(|written| *written = None);
        self.pass_keys(self.writes.len())
    }

    pub(crate) fn pass_keys(&self, count: usize) -> Result<(), Failure> {
        self.spend(count * KEY_STEPS)
    }

    /// How many keys are present.
    pub(crate) fn len(&self) -> Result<usize, Failure> {
        let mut len = 0;
        if !self.cleared {
            len = self.settings.layout.trees(self.state)?.iter().map(|tree| tree.len()).sum();
            for partition in partitions(self.state)? {
                let now_ms = if partition.deadlines.is_empty() { 0 } else { self.now_ms()? };
                let deadlines = partition.deadlines.iter();
                let expired = deadlines.take_while(|(at_ms, _)| *at_ms < now_ms).count();
                self.pass_keys(1 + expired)?;
                len = len.saturating_sub(expired);
            }
        }
        self.pass_keys(self.writes.len())?;
        for (key, new) in &self.writes {
            len = len + usize::from(new.is_some()) - usize::from(self.stored(key)?.is_some());
        }
        Ok(len)
    }

    /// The entries whose keys are `from` or greater.
    pub(crate) fn iter_from(&self, from: &[u8]) -> Result<Entries<'_>, Failure> {
        self.pass_keys(self.state.partition_count() + self.writes.len())?;
        let written = self.writes.range::<[u8], _>((Bound::Included(from), Bound::Unbounded));
        let written: Entries<'_> = Box::new(
            written.filter_map(|(key, new)| Some((key.clone(), new.as_ref()?.value.clone()))),
        );
        if self.cleared {
            return Ok(written);
        }
        let stored = self.settings.layout.iter_from(self.state, from)?;
        let partitions = partitions(self.state)?;
        let any_expires = partitions.iter().any(|partition| !partition.deadlines.is_empty());
        if self.writes.is_empty() && !any_expires {
            return Ok(stored);
        }
        let now_ms = if any_expires { self.now_ms()? } else { 0 };
        let stored = stored.filter(move |(key, _)| {
            let deadline_ms = partitions[hash(key).partition(partitions.len())].deadlines.get(key);
            let has_expired = deadline_ms.is_some_and(|at_ms| at_ms < now_ms);
            // If that is too much, the next `spend` says so.
            self.work_steps.update(|spent| spent + KEY_STEPS * usize::from(has_expired));
            !has_expired && !self.writes.contains_key(key)
        });
        Ok(Box::new(merge(vec![Box::new(stored), written])))
    }

    /// Draws by rank, since the shape of a tree differs between replicas.
    pub(crate) fn random_key(&mut self) -> Result<Option<Bytes>, Failure> {
        for _ in 0..DRAWS_MAX {
            let random = self.state.random()? as usize;
            let trees = self.settings.layout.trees(self.state)?;
            let total = trees.iter().map(|tree| tree.len()).sum();
            let Some(mut rank) = random.checked_rem(total) else { break };
            let drawn = trees.iter().find_map(|tree| match rank.checked_sub(tree.len()) {
                Some(beyond) => {
                    rank = beyond;
                    None
                }
                None => tree.iter().nth(rank),
            });
            self.spend(trees.len() + rank)?;
            if let Some((key, _)) = drawn
                && self.contains(&key)?
            {
                return Ok(Some(key));
            }
        }
        Ok(self.iter_from(&[])?.next().map(|(key, _)| key))
    }

    /// Empties the store, unless even then the writes would not fit.
    fn clear_state(&mut self) -> Result<(), Failure> {
        let (limit, count) = (self.state.shared().memory_limit, self.state.partition_count());
        let kept = self.writes.iter().filter_map(|(key, new)| Some((key, &new.as_ref()?.value)));
        if kept.map(|(key, value)| (key.len() + value.len()) as u64).sum::<u64>() > limit {
            return Err(Error::OutOfMemory.into());
        }
        let shared = self.state.shared_mut()?;
        *shared = Shared { cursors: mem::take(&mut shared.cursors), ..Shared::new(limit) };
        for key in self.state.partition_keys() {
            let partition = self.state.partition_mut(key)?;
            let watches = mem::take(&mut partition.watches);
            *partition = Partition { watches, ..Partition::new(limit, count) };
        }
        Ok(())
    }
}
