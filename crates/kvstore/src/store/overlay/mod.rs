//! The store as a command of many steps sees it: its own writes, laid over the stored entries.
//!
//! Its writes are worked out in full before any entry changes, so a command that is refused, or has
//! to run again in all groups, needs no undoing. A command that [writes once](Overlay::for_one_key) has no
//! need of that, and pays nothing for it.

mod collections;
mod databases;
mod events;
mod messages;
mod pending;
mod whole;

use std::cell::Cell;
use std::collections::BTreeMap;

use psmr_runtime::Abort;
use smallvec::SmallVec;

use self::databases::Layers;
use self::messages::Outbox;
use self::pending::Pending;
pub(crate) use super::channels::Class;
use super::hash::Hashed;
use super::layout::Replaced;
use super::memory::{self, Booking, charge};
use super::users::{UNRESTRICTED, UserId};
use super::write::{Entry, Outline, Write};
use super::{Failure, State, expiry, watch};
use crate::collection::Kind;
use crate::limits::{PAGE_BYTES_MAX, WORK_STEPS_MAX, WRITTEN_BYTES_MAX};
use crate::{Bytes, Error, Layout};

/// More would push the first out of the cache before they are used.
const PREFETCHED_KEYS_MAX: usize = 256;

pub(crate) struct Overlay<'a, 's> {
    pub(crate) state: &'a mut State<'s>,
    layout: Layout,
    is_for_one_key: bool,
    /// For such a command: the most that it adds to a collection.
    growth_max: usize,
    database: u8,
    /// The stored database that it shows, which after a swap is another. `None` once it is emptied.
    source: Option<u8>,
    /// No deadline here has passed.
    writes: BTreeMap<Bytes, Pending>,
    /// Those two for the other databases, once the command has changed any of them.
    layers: Option<Box<Layers>>,
    outbox: Option<Box<Outbox>>,
    written_bytes: usize,
    /// The part of that which may pass the memory limit.
    exempt_bytes: u32,
    /// What the collections that it has put may still share with others, and so have not counted as written.
    shared_bytes: usize,
    work_steps: Cell<usize>,
    /// How many more bytes of collections its replies may list at once. Later ones are sent in parts.
    pub(crate) listing_room: Cell<usize>,
    /// Hashes of the scripts whose compiling that has counted.
    pub(crate) counted_scripts: Vec<u64>,
    /// Whose rules hold for what its scripts call.
    pub(crate) caller: UserId,
}

impl<'a, 's> Overlay<'a, 's> {
    #[inline]
    pub(crate) fn new(state: &'a mut State<'s>, layout: Layout) -> Self {
        let (is_for_one_key, writes, layers, outbox, written_bytes, work_steps) =
            Default::default();
        Self {
            state,
            layout,
            is_for_one_key,
            growth_max: 0,
            database: 0,
            source: Some(0),
            writes,
            layers,
            outbox,
            written_bytes,
            exempt_bytes: 0,
            shared_bytes: 0,
            work_steps,
            listing_room: Cell::new(PAGE_BYTES_MAX),
            counted_scripts: Vec::new(),
            caller: UNRESTRICTED,
        }
    }

    /// For a command on just the key that it declares, which nothing can refuse after its one write. That
    /// takes effect at once. It adds at most `growth_max` to the charge of a collection.
    #[inline]
    pub(crate) fn for_one_key(state: &'a mut State<'s>, layout: Layout, growth_max: usize) -> Self {
        Self { is_for_one_key: true, growth_max, ..Self::new(state, layout) }
    }

    /// Counts work that the command's own size does not bound, and ends the command after too much.
    pub(crate) fn spend(&self, steps: usize) -> Result<(), Failure> {
        self.work_steps.update(|spent| spent.saturating_add(steps));
        if self.work_steps.get() > WORK_STEPS_MAX {
            return Err(Error::TakesTooLong { limit: WORK_STEPS_MAX }.into());
        }
        Ok(())
    }

    /// Lets what `work` writes pass the memory limit, [by a margin](crate::limits::OVERDRAFT_BYTES_MAX).
    pub(crate) fn overdrawing<R>(&mut self, work: impl FnOnce(&mut Self) -> R) -> R {
        let before = self.written_bytes;
        let outcome = work(self);
        self.exempt(self.written_bytes - before);
        outcome
    }

    /// The same for so many `bytes`.
    pub(crate) fn exempt(&mut self, bytes: usize) {
        self.exempt_bytes = self.exempt_bytes.saturating_add(bytes.try_into().unwrap_or(u32::MAX));
    }

    pub(crate) fn steps_left(&self) -> usize {
        WORK_STEPS_MAX.saturating_sub(self.work_steps.get())
    }

    pub(crate) fn prefetch<'k>(&'k self, keys: impl Iterator<Item = &'k Bytes> + Clone) {
        let keys = keys.take(PREFETCHED_KEYS_MAX).map(|key| self.hashed(key));
        self.layout.prefetch(self.state, keys);
    }

    #[inline]
    pub(crate) fn now_ms(&self) -> Result<u64, Abort> {
        expiry::now_ms(self.state)
    }

    /// The entry of a string. Any other is refused.
    #[inline]
    pub(crate) fn get(&mut self, key: &[u8]) -> Result<Option<Entry>, Failure> {
        match self.entry(key)? {
            Some(Entry { is_string: false, .. }) => Err(Error::WrongType.into()),
            entry => Ok(entry),
        }
    }

    #[inline]
    pub(crate) fn entry(&mut self, key: &[u8]) -> Result<Option<Entry>, Failure> {
        let hashed = self.hashed(key);
        if let Some(pending) = self.writes.get_mut(key) {
            // Version 1 has counted the copy with each patch.
            let copied_bytes = if self.state.version() == 1 { 0 } else { pending.bytes_to_copy() };
            let entry = pending.entry(|| self.layout.get(self.state, hashed))?;
            self.count_written(copied_bytes)?;
            return Ok(entry);
        }
        let stored = self.layout.get(self.state, hashed)?;
        Ok(self.if_present(stored, |entry| entry.deadline_ms)?)
    }

    #[inline]
    pub(crate) fn value(&mut self, key: &[u8]) -> Result<Option<Bytes>, Failure> {
        Ok(self.get(key)?.map(|entry| entry.value))
    }

    /// The bytes of a string from `at` on, and zeros where it has none. Patches are laid over them as long as
    /// that is cheaper than a copy of the whole.
    pub(crate) fn peek<const N: usize>(
        &mut self,
        key: &[u8],
        at: usize,
    ) -> Result<[u8; N], Failure> {
        let mut window = [0; N];
        let mut lay = |start: usize, bytes: &[u8]| {
            let places = window.iter_mut().skip(start.saturating_sub(at));
            let bytes = bytes.get(at.saturating_sub(start)..).unwrap_or_default();
            places.zip(bytes).for_each(|(place, byte)| *place = *byte);
        };
        match self.writes.get(key) {
            Some(Pending::Edited(outline, patches)) if patches.len().pow(2) < outline.len / 8 => {
                self.spend(patches.len())?;
                lay(
                    0,
                    &self
                        .layout
                        .get(self.state, self.hashed(key))?
                        .map(|it| it.value)
                        .unwrap_or_default(),
                );
                patches.iter().for_each(|(start, bytes)| lay(*start, bytes));
            }
            _ => lay(0, &self.value(key)?.unwrap_or_default()),
        }
        Ok(window)
    }

    #[inline]
    pub(crate) fn outline(&self, key: &[u8]) -> Result<Option<Outline>, Abort> {
        self.writes.get(key).map_or_else(|| self.stored(key), |pending| Ok(pending.outline()))
    }

    /// The outline of a value of this `kind`. Any other is refused.
    #[inline]
    pub(crate) fn outline_of(&self, key: &[u8], kind: Kind) -> Result<Option<Outline>, Failure> {
        match self.outline(key)? {
            Some(outline) if outline.kind != kind => Err(Error::WrongType.into()),
            outline => Ok(outline),
        }
    }

    #[inline]
    pub(crate) fn contains(&self, key: &[u8]) -> Result<bool, Abort> {
        Ok(self.outline(key)?.is_some())
    }

    #[inline]
    pub(crate) fn put(
        &mut self,
        key: &Bytes,
        value: &Bytes,
        deadline_ms: Option<u64>,
    ) -> Result<(), Failure> {
        self.count_written(value.known_len())?;
        let has_passed = expiry::has_passed(self.state, deadline_ms)?;
        self.write(key, if has_passed { Write::Remove } else { Write::Put(value, deadline_ms) })
    }

    /// Returns whether the key was present.
    pub(crate) fn remove(&mut self, key: &Bytes) -> Result<bool, Failure> {
        let is_present = self.contains(key)?;
        if is_present {
            self.write(key, Write::Remove)?;
        }
        Ok(is_present)
    }

    /// Any write to a key that is present, which leaves no deadline that has passed.
    #[inline]
    pub(crate) fn write(&mut self, key: &Bytes, write: Write<'_>) -> Result<(), Failure> {
        self.notify_of_write(key, !matches!(write, Write::Remove))?;
        if !self.is_for_one_key {
            return self.defer(key, write);
        }
        let (key, layout) = (self.hashed(key), self.layout);
        let replaced = match write {
            Write::Put(value, at_ms) => {
                layout.replace(self.state, (key, value), |_| Some(at_ms))?
            }
            _ => Replaced::Not(layout.outline(self.state, key)?),
        };
        if let Replaced::Not(old) = replaced {
            memory::write(self.state, layout, key, old, write)?;
        }
        Ok(watch::note_change(self.state, key)?)
    }

    /// Ends the command: makes the writes take effect, all or none.
    #[inline]
    pub(crate) fn commit(&mut self) -> Result<(), Failure> {
        if self.layers.is_some() {
            self.commit_layers()?;
        } else if !self.writes.is_empty() {
            let writes =
                self.writes.iter().map(|(key, new)| (Hashed::new(key).within(self.database), new));
            Self::apply(self.state, self.layout, writes, self.exempt_bytes)?;
        }
        Ok(self.outbox.take().map_or(Ok(()), |outbox| outbox.send(self.state))?)
    }

    #[cold]
    fn commit_layers(&mut self) -> Result<(), Failure> {
        self.park();
        let Some(layers) = self.layers.take() else { return Ok(()) };
        self.rearrange(&layers)?;
        let writes = layers.iter().zip(0..).flat_map(|(layer, database)| {
            layer.writes.iter().map(move |(key, new)| (Hashed::new(key).within(database), new))
        });
        Self::apply(self.state, self.layout, writes, self.exempt_bytes)
    }

    #[inline(never)]
    fn apply<'w>(
        state: &mut State<'_>,
        layout: Layout,
        writes: impl Iterator<Item = (Hashed<'w>, &'w Pending)>,
        exempt_bytes: u32,
    ) -> Result<(), Failure> {
        let mut changes: SmallVec<[Booking; 16]> = SmallVec::new();
        let mut found: SmallVec<[(Hashed<'_>, &Pending, bool, i64); 16]> = SmallVec::new();
        for (key, pending) in writes {
            let old = layout.outline(state, key)?;
            let change = Booking::of(state, layout, key, old, pending.outline());
            found.push((key, pending, old.is_some(), change.bytes));
            changes.push(change);
        }
        let partition_of = |change: &Booking| change.key.partition(state.partition_count());
        changes.sort_unstable_by_key(partition_of);
        changes.dedup_by(|other, total| {
            let is_same = partition_of(other) == partition_of(total);
            if is_same {
                total.bytes += other.bytes;
                total.vacated_bytes += other.vacated_bytes;
            }
            is_same
        });
        charge(state, &changes, exempt_bytes)?;
        for (key, pending, present, bytes) in found {
            memory::book_in_database(state, key, bytes)?;
            pending.apply(|write| layout.write(state, key, present, write))?;
            if !matches!(pending, Pending::Collection { is_quiet: true, .. }) {
                watch::note_change(state, key)?;
            }
        }
        Ok(())
    }

    fn defer(&mut self, key: &Bytes, write: Write<'_>) -> Result<(), Failure> {
        let pending = match write {
            Write::Put(value, deadline_ms) => {
                Pending::Put(Entry::of_string(value.clone(), deadline_ms))
            }
            Write::PutCollection(collection, deadline_ms) => {
                Pending::Collection { collection: collection.clone(), deadline_ms, is_quiet: false }
            }
            Write::Remove => Pending::Removed,
            Write::Patch(..) | Write::Deadline(_) => {
                let Some(old) = self.outline(key)? else { return Ok(()) };
                let len = write.outline(Some(old)).map_or(0, |new| new.len);
                self.count_written(match write {
                    _ if self.state.version() == 1 => len,
                    Write::Patch(_, bytes) => bytes.len().max(len - old.len),
                    _ => 0,
                })?;
                let pending = self.writes.remove(key).unwrap_or(Pending::Edited(old, Vec::new()));
                pending.edited(write)
            }
        };
        self.writes.insert(key.clone(), pending);
        Ok(())
    }

    #[inline]
    fn count_written(&mut self, bytes: usize) -> Result<(), Error> {
        self.written_bytes += bytes;
        if self.written_bytes > WRITTEN_BYTES_MAX {
            return Err(Error::WritesTooMuch { limit: WRITTEN_BYTES_MAX });
        }
        Ok(())
    }

    #[inline]
    fn hashed<'k>(&self, key: &'k [u8]) -> Hashed<'k> {
        let key =
            if self.is_for_one_key { Hashed::declared(key, self.state) } else { Hashed::new(key) };
        key.within(self.source.unwrap_or(self.database))
    }

    #[inline]
    fn stored(&self, key: &[u8]) -> Result<Option<Outline>, Abort> {
        self.if_present(self.layout.outline(self.state, self.hashed(key))?, |it| it.deadline_ms)
    }

    #[inline(always)]
    fn if_present<T>(
        &self,
        stored: Option<T>,
        deadline: fn(&T) -> Option<u64>,
    ) -> Result<Option<T>, Abort> {
        let is_gone = self.source.is_none()
            || expiry::has_passed(self.state, stored.as_ref().and_then(deadline))?;
        Ok(if is_gone { None } else { stored })
    }
}
