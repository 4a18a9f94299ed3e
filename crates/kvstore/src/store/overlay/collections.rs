//! Reads and changes the values that are not strings.
//!
//! A command of many steps changes a clone, which shares all that it leaves alone. So does one that might
//! pass its partition's allowance. Any other changes the stored collection in place.

use std::mem;

use super::pending::Pending;
use super::{Class, Overlay};
use crate::collection::{Collection, Edited, Kind, Object, Typed};
use crate::store::memory::{self, Booking};
use crate::store::write::{Outline, Write};
use crate::store::{Failure, expiry, watch};
use crate::{Bytes, Layout};

/// About what a change to a shared collection copies: a leaf, and the node above it.
const COPIED_BYTES: usize = 2 << 10;

/// What an edit has done, and whether it has left nothing.
type Outcome = (Edited, bool);

impl Overlay<'_, '_> {
    /// Whether the store can hold anything but strings.
    #[inline]
    pub(crate) fn has_collections(&self) -> bool {
        self.layout == Layout::Partitioned
    }

    /// The value of `key`, whatever its type, and its deadline.
    pub(crate) fn object(&mut self, key: &[u8]) -> Result<Option<(Object, Option<u64>)>, Failure> {
        let Some(entry) = self.entry(key)? else { return Ok(None) };
        let object = match entry.is_string {
            true => Some(Object::String(entry.value)),
            false => self.share(key)?.map(Object::Collection),
        };
        Ok(object.map(|object| (object, entry.deadline_ms)))
    }

    /// Gives `key` any value. A collection needs a store that [has them](Self::has_collections), and is not copied.
    pub(crate) fn put_object(
        &mut self,
        key: &Bytes,
        object: &Object,
        deadline_ms: Option<u64>,
    ) -> Result<(), Failure> {
        match object {
            Object::String(value) => self.put(key, value, deadline_ms),
            Object::Collection(it)
                if it.is_spent() || expiry::has_passed(self.state, deadline_ms)? =>
            {
                self.remove(key).map(drop)
            }
            Object::Collection(it) => {
                match it.is_packed() {
                    true => self.count_written(it.charge())?,
                    false => self.shared_bytes = self.shared_bytes.saturating_add(it.charge()),
                }
                self.write(key, Write::PutCollection(it, deadline_ms))
            }
        }
    }

    /// Counts as written what so many `changes` copy of the collections that it has [put](Self::put_object).
    pub(crate) fn count_copied(&mut self, changes: usize) -> Result<(), Failure> {
        let bytes = self.shared_bytes.min(changes * COPIED_BYTES);
        self.shared_bytes -= bytes;
        Ok(self.count_written(bytes)?)
    }

    /// The collection of `key`. Any other type is refused. While it is held, an edit has to copy.
    #[inline]
    pub(crate) fn collection<T: Typed>(&self, key: &[u8]) -> Result<Option<T>, Failure> {
        Ok(match self.outline_of(key, T::KIND)? {
            Some(_) => self.share(key)?.map(T::from),
            None => None,
        })
    }

    /// The same, or an empty one.
    #[inline]
    pub(crate) fn read<T: Typed>(&self, key: &[u8]) -> Result<T, Failure> {
        Ok(self.collection(key)?.unwrap_or_default())
    }

    /// Lends `edit` the collection of `key`, or an empty one. If its elements change, that is reported as
    /// `event`. If none is left, the key goes.
    #[inline]
    pub(crate) fn edit<T: Typed, R>(
        &mut self,
        key: &Bytes,
        event: &'static str,
        edit: impl FnOnce(&mut T) -> R,
    ) -> Result<R, Failure> {
        // The result stays here, since each move of it would wait for the stores that have made it.
        let (mut edit, mut result) = (Some(edit), None);
        let mut edit = |collection: &mut Collection| {
            let edit = edit.take().expect("only one way is taken");
            (collection.edit(|typed| result = Some(edit(typed))), collection.is_spent())
        };
        let (edited, is_spent) = match self.edit_in_place(key, T::KIND, &mut edit)? {
            Some(outcome) => outcome,
            None => self.edit_clone(key, T::KIND, &mut edit)?,
        };
        if edited == Edited::Elements {
            self.notify(Class::Of(T::KIND), event, key);
            if is_spent {
                self.notify(Class::Generic, "del", key);
            }
        }
        Ok(result.expect("either way edits"))
    }

    /// `None` if it cannot be sure that the edit will stand.
    #[inline]
    fn edit_in_place(
        &mut self,
        key: &[u8],
        kind: Kind,
        edit: &mut impl FnMut(&mut Collection) -> Outcome,
    ) -> Result<Option<Outcome>, Failure> {
        if !self.is_for_one_key || !self.writes.is_empty() {
            return Ok(None);
        }
        let (key, layout, now_ms) = (self.hashed(key), self.layout, self.now_ms()?);
        if !memory::has_own_room(self.state, key.hash, self.growth_max as u64) {
            return Ok(None);
        }
        let accepts =
            |old: Outline| old.kind == kind && old.deadline_ms.is_none_or(|at_ms| at_ms >= now_ms);
        let mut done = None;
        layout.edit(self.state, key, accepts, |collection| {
            done = Some((collection.charge(), edit(collection), collection.charge()));
        })?;
        let Some((old_len, (edited, is_spent), new_len)) = done else { return Ok(None) };
        debug_assert!(new_len <= old_len + self.growth_max);
        let [old, new] = [old_len, new_len].map(|len| Outline { kind, len, deadline_ms: None });
        let change = Booking::of(self.state, layout, key, Some(old), (!is_spent).then_some(new));
        memory::book(self.state, &[change])?;
        memory::book_in_database(self.state, key, change.bytes)?;
        if is_spent {
            layout.write(self.state, key, true, Write::Remove)?;
        }
        if edited == Edited::Elements {
            watch::note_change(self.state, key)?;
        }
        Ok(Some((edited, is_spent)))
    }

    fn edit_clone(
        &mut self,
        key: &Bytes,
        kind: Kind,
        edit: &mut dyn FnMut(&mut Collection) -> Outcome,
    ) -> Result<Outcome, Failure> {
        let old = self.outline_of(key, kind)?;
        let (mut collection, is_own, was_quiet) = match self.writes.get_mut(key) {
            Some(Pending::Collection { collection, is_quiet, .. }) => {
                (mem::take(collection), true, *is_quiet)
            }
            pending => {
                let was_quiet = pending.is_none() && old.is_some();
                let stored = if old.is_some() { self.share(key)? } else { None };
                (stored.unwrap_or_else(|| Collection::new(kind)), false, was_quiet)
            }
        };
        let outcome @ (edited, is_spent) = edit(&mut collection);
        if edited == Edited::Nothing && !is_own {
            return Ok(outcome);
        }
        self.count_written(collection.charge().saturating_sub(old.map_or(0, |old| old.len)))?;
        self.count_copied(if is_own { collection.changes() } else { 0 })?;
        let deadline_ms = old.and_then(|old| old.deadline_ms);
        let is_quiet = was_quiet && edited != Edited::Elements;
        if self.is_for_one_key && self.writes.is_empty() && !is_quiet {
            let put = Write::PutCollection(&collection, deadline_ms);
            self.write(key, if is_spent { Write::Remove } else { put })?;
        } else {
            self.notify_of_write(key, !is_spent)?;
            let pending = Pending::Collection { collection, deadline_ms, is_quiet };
            self.writes.insert(key.clone(), if is_spent { Pending::Removed } else { pending });
        }
        Ok(outcome)
    }

    /// The collection of a key that is present.
    #[inline]
    fn share(&self, key: &[u8]) -> Result<Option<Collection>, Failure> {
        match self.writes.get(key) {
            Some(Pending::Collection { collection, .. }) => Ok(Some(collection.clone())),
            _ => Ok(self.layout.collection(self.state, self.hashed(key))?),
        }
    }
}
