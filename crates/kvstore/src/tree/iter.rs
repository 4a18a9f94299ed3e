//! Iteration in key order.

use super::inner::{Child, Inner};
use super::leaf::{Entry, Leaf};
use crate::Bytes;

/// An entry in its leaf, which may hold a part of its key.
#[derive(Clone, Copy)]
pub(crate) struct Place<'a> {
    pub(super) leaf: &'a Leaf,
    pub(super) index: usize,
}

impl<'a> Place<'a> {
    #[inline]
    pub(crate) fn entry(self) -> &'a Entry {
        &self.leaf.slots()[self.index]
    }

    #[inline]
    pub(crate) fn key(self) -> Bytes {
        self.leaf.key(self.index)
    }

    /// Lends the key, which spares a long one its copy.
    #[inline]
    pub(crate) fn with_key<R>(self, read: impl FnOnce(&[u8]) -> R) -> R {
        self.leaf.with_key(self.index, read)
    }
}

/// Leaves are not linked to their neighbours, since copying one would then copy them all. So an
/// iterator remembers its way down.
pub(super) struct Iter<'a> {
    /// The inner nodes above `leaf`, each with the index of the child that leads to it.
    path: Vec<(&'a Inner, usize)>,
    leaf: &'a Leaf,
    index: usize,
}

impl<'a> Iter<'a> {
    pub(super) fn new(root: &'a Child, from: &[u8]) -> Self {
        let mut path = Vec::new();
        let leaf = descend(&mut path, root, |inner| inner.route(from));
        let (Ok(index) | Err(index)) = leaf.search(from);
        Self { path, leaf, index }
    }

    fn next_leaf(&mut self) -> Option<&'a Leaf> {
        loop {
            let (inner, index) = self.path.pop()?;
            if index < inner.branches.len() {
                self.path.push((inner, index + 1));
                // Leaves lie anywhere, so the processor cannot guess the one after.
                if let Some(Child::Leaf(after, _)) = inner.get(index + 2) {
                    after.prefetch(size_of::<Leaf>());
                }
                return Some(descend(&mut self.path, inner.child(index + 1), |_| 0));
            }
        }
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = Place<'a>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.index == self.leaf.len() {
            self.leaf = self.next_leaf()?;
            self.index = 0;
            let entries = (0..).map_while(|index| self.leaf.slots().get(index));
            entries.for_each(super::node::Slot::prefetch_key);
        }
        self.index += 1;
        Some(Place { leaf: self.leaf, index: self.index - 1 })
    }

    /// Steps over whole leaves.
    fn nth(&mut self, skip: usize) -> Option<Self::Item> {
        let mut index = self.index.saturating_add(skip);
        while index >= self.leaf.len() {
            (index, self.index) = (index - self.leaf.len(), self.leaf.len());
            self.leaf = self.next_leaf()?;
        }
        self.index = index;
        self.next()
    }
}

fn descend<'a>(
    path: &mut Vec<(&'a Inner, usize)>,
    mut child: &'a Child,
    choose: impl Fn(&Inner) -> usize,
) -> &'a Leaf {
    loop {
        match child {
            Child::Leaf(leaf, _) => return leaf,
            Child::Inner(inner, _) => {
                let index = choose(inner);
                path.push((inner, index));
                child = inner.child(index);
            }
        }
    }
}
