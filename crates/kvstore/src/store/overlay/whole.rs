//! For commands that hold the whole store.

use std::ops::{Bound, ControlFlow};

use psmr_runtime::Abort;

use super::Overlay;
use crate::store::layout::{WholeStore, merge};
use crate::store::{Failure, memory};
use crate::{Bytes, Layout};

/// How many stored keys are drawn at random in search of one that is present.
const DRAWS_MAX: usize = 16;

/// What going past one key counts towards the limit on work.
const KEY_STEPS: usize = 16;

impl Overlay<'_, '_> {
    #[inline]
    pub(crate) fn pass_keys(&self, count: usize) -> Result<(), Failure> {
        self.spend(count * KEY_STEPS)
    }

    /// How many keys are present.
    pub(crate) fn len(&self) -> Result<usize, Failure> {
        let mut len = 0;
        if self.source.is_some() {
            let store = self.whole_store()?;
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
        let store = self.whole_store()?;
        let stored = self.source.is_some().then(|| store.entries_from(from)).into_iter().flatten();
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
        let store = self.whole_store()?;
        for run in if self.source.is_none() { Vec::new() } else { store.runs_from(prefix) } {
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
        // Replicas also differ in which empty trees they have.
        let trees = if self.layout == Layout::Shared { 1 } else { self.state.partition_count() };
        for _ in 0..DRAWS_MAX {
            let random = self.state.random()? as usize;
            let store = self.whole_store()?;
            let Some(mut rank) = random.checked_rem(store.len()) else { break };
            let drawn = store.trees.iter().find_map(|tree| match rank.checked_sub(tree.len()) {
                Some(beyond) => {
                    rank = beyond;
                    None
                }
                None => Some(tree.places_from(&[]).nth(rank)?.key()),
            });
            self.spend(trees + rank)?;
            if let Some(key) = drawn
                && self.contains(&key)?
            {
                return Ok(Some(key));
            }
        }
        Ok(self.keys_from(&[], false)?.next().map(|(key, _)| key))
    }

    /// How many stored keys are present and have a deadline.
    pub(crate) fn count_stored_deadlines(&self) -> Result<usize, Failure> {
        let store = self.whole_store()?;
        let count = store.count_deadlines();
        self.spend(count).map(|()| count.saturating_sub(store.count_expired()))
    }

    /// What a key that is present counts towards the memory limit.
    pub(crate) fn charge_of(&self, key: &[u8]) -> Result<Option<usize>, Abort> {
        let charge = |value_len| memory::entry_bytes(self.state, self.layout, key.len(), value_len);
        Ok(self.outline(key)?.map(|outline| charge(outline.len)))
    }

    fn whole_store(&self) -> Result<WholeStore<'_>, Abort> {
        WholeStore::new(self.state, self.layout, self.source.unwrap_or(self.database))
    }

    fn written_from(&self, from: &[u8]) -> impl Iterator<Item = &Bytes> + use<'_> {
        let written = self.writes.range::<[u8], _>((Bound::Included(from), Bound::Unbounded));
        written.filter(|(_, pending)| pending.outline().is_some()).map(|(key, _)| key)
    }
}
