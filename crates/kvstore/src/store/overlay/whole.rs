//! For commands that hold the whole store.

use std::mem;
use std::ops::{Bound, ControlFlow};

use super::Overlay;
use super::pending::Pending;
use crate::store::layout::{WholeStore, merge};
use crate::store::{Failure, Partition, Shared, memory};
use crate::{Bytes, Error};

/// How many stored keys are drawn at random in search of one that is present.
const DRAWS_MAX: usize = 16;

/// What going past one key counts towards the limit on work.
const KEY_STEPS: usize = 16;

/// So many entries are freed in about a millisecond. More are left to another thread.
const FREED_ENTRIES_MAX: usize = 10_000;

impl Overlay<'_, '_> {
    pub(crate) fn clear(&mut self) -> Result<(), Failure> {
        self.cleared = true;
        self.writes.values_mut().for_each(|pending| *pending = Pending::Removed);
        self.pass_keys(self.writes.len())
    }

    #[inline]
    pub(crate) fn pass_keys(&self, count: usize) -> Result<(), Failure> {
        self.spend(count * KEY_STEPS)
    }

    /// How many keys are present.
    pub(crate) fn len(&self) -> Result<usize, Failure> {
        let mut len = 0;
        if !self.cleared {
            let store = WholeStore::new(self.state, self.layout)?;
            let expired = store.count_expired();
            self.pass_keys(self.state.partition_count() + expired)?;
            len = store.len().saturating_sub(expired);
        }
        self.pass_keys(self.writes.len())?;
        for (key, new) in &self.writes {
            len = len + usize::from(new.outline().is_some())
                - usize::from(self.stored(key)?.is_some());
        }
        Ok(len)
    }

    /// The keys that are `from` or greater, in order, each with whether it has expired. Unless it
    /// `shows_expired` ones, it passes over any number of them.
    pub(crate) fn keys_from(
        &self,
        from: &[u8],
        shows_expired: bool,
    ) -> Result<impl Iterator<Item = (Bytes, bool)> + use<'_>, Failure> {
        self.pass_keys(self.state.partition_count() + self.writes.len())?;
        let store = WholeStore::new(self.state, self.layout)?;
        let stored = (!self.cleared).then(|| store.entries_from(from)).into_iter().flatten();
        let stored = stored.filter_map(move |(key, place)| {
            let has_expired = store.has_expired(place);
            // If that is too much, the next `spend` says so.
            self.work_steps.update(|spent| spent + KEY_STEPS * usize::from(has_expired));
            let is_shown = (shows_expired || !has_expired) && !self.writes.contains_key(&key);
            is_shown.then_some((key, has_expired))
        });
        let sources: [Box<dyn Iterator<Item = _>>; 2] =
            [Box::new(stored), Box::new(self.written_from(from).map(|key| (key.clone(), false)))];
        Ok(merge(sources))
    }

    /// Shows each key that is present and starts with `prefix`, tree by tree, which is quicker than in order.
    pub(crate) fn visit_keys(
        &self,
        prefix: &[u8],
        mut visit: impl FnMut(&[u8]) -> Result<ControlFlow<()>, Failure>,
    ) -> Result<ControlFlow<()>, Failure> {
        self.pass_keys(self.state.partition_count() + self.writes.len())?;
        let store = WholeStore::new(self.state, self.layout)?;
        for run in if self.cleared { Vec::new() } else { store.runs_from(prefix) } {
            for place in run {
                self.pass_keys(1)?;
                let flow = place.with_key(|key| {
                    let is_present = !store.has_expired(place) && !self.writes.contains_key(key);
                    let show =
                        || if is_present { visit(key) } else { Ok(ControlFlow::Continue(())) };
                    key.starts_with(prefix).then(show).transpose()
                });
                match flow? {
                    None => break,
                    Some(ControlFlow::Break(())) => return Ok(ControlFlow::Break(())),
                    Some(ControlFlow::Continue(())) => {}
                }
            }
        }
        for key in self.written_from(prefix).take_while(|key| key.starts_with(prefix)) {
            if visit(key)?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Draws by rank, since the shape of a tree differs between replicas.
    pub(crate) fn random_key(&mut self) -> Result<Option<Bytes>, Failure> {
        for _ in 0..DRAWS_MAX {
            let random = self.state.random()? as usize;
            let store = WholeStore::new(self.state, self.layout)?;
            let Some(mut rank) = random.checked_rem(store.len()) else { break };
            let drawn = store.trees.iter().find_map(|tree| match rank.checked_sub(tree.len()) {
                Some(beyond) => {
                    rank = beyond;
                    None
                }
                None => Some(tree.places_from(&[]).nth(rank)?.key()),
            });
            self.spend(store.trees.len() + rank)?;
            if let Some(key) = drawn
                && self.contains(&key)?
            {
                return Ok(Some(key));
            }
        }
        Ok(self.keys_from(&[], false)?.next().map(|(key, _)| key))
    }

    /// Empties the store, unless even then the writes would not fit.
    pub(super) fn clear_state(&mut self) -> Result<(), Failure> {
        let (limit, count) = (self.state.shared().memory_limit, self.state.partition_count());
        let kept = self.writes.iter().filter_map(|(key, new)| {
            Some(memory::entry_bytes(self.state, self.layout, key.len(), new.outline()?.len) as u64)
        });
        if kept.sum::<u64>() > limit {
            return Err(Error::OutOfMemory.into());
        }
        let entries = WholeStore::new(self.state, self.layout)?.len();
        let shared = self.state.shared_mut()?;
        let cursors = mem::take(&mut shared.cursors);
        let mut old = (mem::replace(shared, Shared { cursors, ..Shared::new(limit) }), Vec::new());
        for key in self.state.partition_keys() {
            let partition = self.state.partition_mut(key)?;
            let watches = mem::take(&mut partition.watches);
            old.1.push(mem::replace(
                partition,
                Partition { watches, ..Partition::new(limit, count) },
            ));
        }
        if entries > FREED_ENTRIES_MAX {
            self.state.discard(old);
        }
        Ok(())
    }

    fn written_from(&self, from: &[u8]) -> impl Iterator<Item = &Bytes> + use<'_> {
        let written = self.writes.range::<[u8], _>((Bound::Included(from), Bound::Unbounded));
        written.filter(|(_, pending)| pending.outline().is_some()).map(|(key, _)| key)
    }
}
