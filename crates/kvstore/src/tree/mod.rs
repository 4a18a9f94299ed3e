//! A copy-on-write B+-tree over byte strings.

mod batch;
mod build;
mod encoding;
mod inner;
mod iter;
mod leaf;
mod node;
mod path;
mod slots;
#[cfg(test)]
mod tests;

use std::{fmt, mem};

use self::inner::{Child, Inner};
use self::iter::Iter;
use self::leaf::LeafEntry;
pub(crate) use self::leaf::ValueMut;
use self::path::Path;
use crate::Bytes;
use crate::primitives::cow::CowBox;

/// An ordered map from byte strings to byte strings.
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
        let recalled = Path::recall(key).and_then(|path| self.follow(path, key));
        recalled.or_else(|| Some(self.search(key)?.1)).map(LeafEntry::value)
    }

    /// Gives the value of `key`, if it is present, to `change`.
    #[inline(always)]
    pub(crate) fn change<R>(
        &mut self,
        key: &[u8],
        change: impl FnOnce(ValueMut<'_>) -> R,
    ) -> Option<R> {
        let mut path = Path::recall(key);
        loop {
            if let Some(value) = path.and_then(|path| self.follow_mut(path, key)) {
                return Some(change(value));
            }
            path = Some(self.search(key)?.0);
        }
    }

    /// The entry at the end of `path`, if it is that of `key`.
    #[inline(always)]
    fn follow(&self, mut path: Path, key: &[u8]) -> Option<&LeafEntry> {
        let mut child = &self.root;
        loop {
            match (child, path.step()) {
                (Child::Inner(inner), index) => child = inner.get(index)?,
                (Child::Leaf(leaf), index) => {
                    return leaf.slots().get(index).filter(|_| leaf.has_at(index, key));
                }
            }
        }
    }

    /// The same to write to. On a wrong path it may copy shared nodes in vain.
    #[inline(always)]
    fn follow_mut<'a>(&'a mut self, mut path: Path, key: &'a [u8]) -> Option<ValueMut<'a>> {
        let mut child = &mut self.root;
        loop {
            match child {
                Child::Inner(inner) => child = inner.make_mut().get_mut(path.step())?,
                Child::Leaf(leaf) => return ValueMut::at(leaf.make_mut(), path.step(), key),
            }
        }
    }

    #[inline(never)]
    fn search(&self, key: &[u8]) -> Option<(Path, &LeafEntry)> {
        let (mut path, mut child, mut level) = (Path::default(), &self.root, 0);
        loop {
            match child {
                Child::Inner(inner) => {
                    let index = inner.route(key);
                    path.set(level, index);
                    (child, level) = (inner.child(index), level + 1);
                }
                Child::Leaf(leaf) => {
                    let index = leaf.search(key).ok()?;
                    path.set(level, index);
                    return Some((path, &leaf.slots()[index]));
                }
            }
        }
    }

    /// Replaces the value of `key` if it is present, and tells whether it was.
    #[inline]
    pub fn update(&mut self, key: &[u8], value: &Bytes) -> bool {
        self.change(key, |old| old.set(value)).is_some()
    }

    /// Adds an entry if `key` is absent, and tells whether it was.
    pub fn insert(&mut self, key: &[u8], value: &Bytes) -> bool {
        let added = insert(&mut self.root, key, value);
        if self.root.is_full() {
            self.root = Child::Inner(CowBox::new(Inner::above(mem::take(&mut self.root))));
        }
        self.len += usize::from(added);
        added
    }

    /// Removes `key` and returns its value.
    pub fn remove(&mut self, key: &[u8]) -> Option<Bytes> {
        let value = remove(&mut self.root, key)?;
        if let Child::Inner(root) = &self.root
            && root.branches.len() == 0
        {
            self.root = root.child(0).clone();
        }
        self.len -= 1;
        Some(value)
    }

    /// The entries whose keys are `from` or greater, in order.
    pub(crate) fn iter_from(&self, from: &[u8]) -> impl Iterator<Item = (Bytes, Bytes)> + use<'_> {
        Iter::new(&self.root, from)
    }

    /// All entries, in order.
    pub fn iter(&self) -> impl Iterator<Item = (Bytes, Bytes)> {
        self.iter_from(&[])
    }
}

/// May leave `child` full, for its parent to relieve.
fn insert(child: &mut Child, key: &[u8], value: &Bytes) -> bool {
    match child {
        Child::Leaf(leaf) => {
            let Err(index) = leaf.search(key) else { return false };
            leaf.make_mut().insert(index, key, |fits| LeafEntry::new(key, fits, value));
            true
        }
        Child::Inner(inner) => {
            let inner = inner.make_mut();
            let index = inner.route(key);
            let added = insert(inner.child_mut(index), key, value);
            if inner.child(index).is_full() {
                inner.relieve(index);
            }
            added
        }
    }
}

/// May leave `child` sparse, for its parent to replenish.
fn remove(child: &mut Child, key: &[u8]) -> Option<Bytes> {
    match child {
        Child::Leaf(leaf) => {
            let index = leaf.search(key).ok()?;
            Some(leaf.make_mut().remove(index).value())
        }
        Child::Inner(inner) => {
            let inner = inner.make_mut();
            let index = inner.route(key);
            let value = remove(inner.child_mut(index), key)?;
            if inner.child(index).is_sparse() {
                inner.replenish(index);
            }
            Some(value)
        }
    }
}

impl fmt::Debug for Tree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}
