//! A copy-on-write B+-tree over byte strings.

mod batch;
mod blocks;
mod build;
mod deadlines;
mod due;
mod encoding;
mod inner;
mod iter;
mod leaf;
mod node;
mod path;
mod record;
mod slots;
#[cfg(test)]
mod tests;

use std::{fmt, mem};

use self::due::Due;
pub(crate) use self::encoding::{Deadlines, Details};
use self::inner::{Child, Inner};
use self::iter::Iter;
pub(crate) use self::iter::Place;
pub(crate) use self::leaf::{Entry, EntryMut};
use self::path::Path;
pub(crate) use self::record::Record;
use crate::Bytes;
use crate::collection::Collection;

/// An ordered map from byte strings to byte strings, each of which may have a deadline.
///
/// Cloning takes constant time. The clones share their nodes until one of them changes, and each
/// can be used on a thread of its own.
#[derive(Clone, Default)]
pub struct Tree {
    root: Child,
    len: usize,
}

impl Tree {
    /// The number of entries.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The value of `key`.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Bytes> {
        self.find(key).map(Entry::share_value)
    }

    #[inline]
    pub(crate) fn find(&self, key: &[u8]) -> Option<&Entry> {
        self.find_recalled(key).or_else(|| Some(self.search(key)?.1))
    }

    /// Finds only what a prefetch has just found.
    #[inline(always)]
    pub(crate) fn find_recalled(&self, key: &[u8]) -> Option<&Entry> {
        Path::recall(key).and_then(|path| self.follow(path, key))
    }

    /// Gives the entry of `key`, if it is present, to `change`.
    #[inline(always)]
    pub(crate) fn change<R>(
        &mut self,
        key: &[u8],
        change: impl FnOnce(&mut EntryMut<'_>) -> R,
    ) -> Option<R> {
        let mut path = Path::recall(key);
        loop {
            if let Some(path) = path
                && let Some((mut entry, earliest)) = self.follow_mut(path, key)
            {
                let old = entry.get().due();
                let (outcome, new) = (change(&mut entry), entry.get().due());
                if old != new && (old == earliest || new < earliest) {
                    note_due(&mut self.root, path, old, new);
                }
                return Some(outcome);
            }
            path = Some(self.search(key)?.0);
        }
    }

    /// The entry at the end of `path`, if it is that of `key`.
    #[inline(always)]
    fn follow(&self, mut path: Path, key: &[u8]) -> Option<&Entry> {
        let mut child = &self.root;
        loop {
            match (child, path.step()) {
                (Child::Inner(inner, _), index) => child = inner.get(index)?,
                (Child::Leaf(leaf, _), index) => {
                    return leaf.slots().get(index).filter(|_| leaf.has_at(index, key));
                }
            }
        }
    }

    /// The same to write to, with the earliest deadline of its leaf. On a wrong path it may copy shared nodes in vain.
    #[inline(always)]
    fn follow_mut<'a>(&'a mut self, mut path: Path, key: &'a [u8]) -> Option<(EntryMut<'a>, Due)> {
        let mut child = &mut self.root;
        loop {
            match child {
                Child::Inner(inner, _) => child = inner.make_mut().get_mut(path.step())?,
                Child::Leaf(leaf, due) => {
                    return Some((EntryMut::at(leaf.make_mut(), path.step(), key)?, *due));
                }
            }
        }
    }

    #[inline(never)]
    fn search(&self, key: &[u8]) -> Option<(Path, &Entry)> {
        let (mut path, mut child, mut level) = (Path::default(), &self.root, 0);
        loop {
            match child {
                Child::Inner(inner, _) => {
                    let index = inner.route(key);
                    path.set(level, index);
                    (child, level) = (inner.child(index), level + 1);
                }
                Child::Leaf(leaf, _) => {
                    let index = leaf.search(key).ok()?;
                    path.set(level, index);
                    return Some((path, &leaf.slots()[index]));
                }
            }
        }
    }

    /// Replaces the entry of `key` if it is present, and tells whether it was.
    #[inline]
    pub fn update(&mut self, key: &[u8], value: &[u8], deadline_ms: Option<u64>) -> bool {
        self.change(key, |entry| entry.set(value, deadline_ms)).is_some()
    }

    /// Adds an entry if `key` is absent, and tells whether it was.
    pub fn insert(&mut self, key: &[u8], value: &[u8], deadline_ms: Option<u64>) -> bool {
        self.add(key, deadline_ms, |fits| Entry::new(key, fits, value, deadline_ms))
    }

    /// The same for a collection.
    pub(crate) fn insert_collection(
        &mut self,
        key: &[u8],
        collection: Collection,
        deadline_ms: Option<u64>,
    ) -> bool {
        self.add(key, deadline_ms, |_| Entry::of_collection(key, collection, deadline_ms))
    }

    #[inline]
    fn add(
        &mut self,
        key: &[u8],
        deadline_ms: Option<u64>,
        make: impl FnOnce(bool) -> Entry,
    ) -> bool {
        let added = insert(&mut self.root, key, deadline_ms, make);
        self.mend_root();
        self.len += usize::from(added);
        added
    }

    /// Removes `key`, and tells whether it was present.
    pub fn remove(&mut self, key: &[u8]) -> bool {
        let removed = remove(&mut self.root, key).is_some();
        self.mend_root();
        self.len -= usize::from(removed);
        removed
    }

    /// Adds a level above a root that is full, or takes away one that has a single child.
    #[inline]
    fn mend_root(&mut self) {
        match &self.root {
            root if root.is_full() => {
                self.root = Child::of_inner(Inner::above(mem::take(&mut self.root)));
            }
            Child::Inner(root, _) if root.branches.len() == 0 => self.root = root.child(0).clone(),
            _ => {}
        }
    }

    /// The entries whose keys are `from` or greater, in order.
    pub(crate) fn places_from(&self, from: &[u8]) -> impl Iterator<Item = Place<'_>> + use<'_> {
        Iter::new(&self.root, from)
    }
}

/// May leave `child` full, for its parent to relieve.
fn insert(
    child: &mut Child,
    key: &[u8],
    deadline_ms: Option<u64>,
    make: impl FnOnce(bool) -> Entry,
) -> bool {
    match child {
        Child::Leaf(leaf, _) => {
            let Err(index) = leaf.search(key) else { return false };
            leaf.make_mut().insert(index, key, make);
        }
        Child::Inner(inner, _) => {
            let inner = inner.make_mut();
            let index = inner.route(key);
            if !insert(inner.child_mut(index), key, deadline_ms, make) {
                return false;
            }
            if inner.child(index).is_full() {
                inner.relieve(index);
            }
        }
    }
    if deadline_ms.is_some() {
        child.note_due(Due::NEVER, Due::of(deadline_ms));
    }
    true
}

/// Returns the entry's deadline. May leave `child` sparse, for its parent to replenish.
fn remove(child: &mut Child, key: &[u8]) -> Option<Due> {
    let due = match child {
        Child::Leaf(leaf, _) => {
            let index = leaf.search(key).ok()?;
            leaf.make_mut().remove(index).due()
        }
        Child::Inner(inner, _) => {
            let inner = inner.make_mut();
            let index = inner.route(key);
            let due = remove(inner.child_mut(index), key)?;
            if inner.child(index).is_sparse() {
                inner.replenish(index);
            }
            due
        }
    };
    child.note_due(due, Due::NEVER);
    Some(due)
}

/// Tells the nodes on `path` that the entry at its end has gone from the `old` deadline to the `new`.
#[inline(never)]
fn note_due(child: &mut Child, mut path: Path, old: Due, new: Due) {
    if let Child::Inner(inner, _) = child {
        let below = inner.make_mut().child_mut(path.step());
        note_due(below, path, old, new);
    }
    child.note_due(old, new);
}

impl fmt::Debug for Tree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let places = self.places_from(&[]);
        f.debug_map().entries(places.map(|it| (it.key(), it.entry().share_value()))).finish()
    }
}
