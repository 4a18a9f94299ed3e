//! A vector of fixed capacity whose items can be reached without reading its length, which would be
//! one more cache miss.

use std::ops::{Index, IndexMut};

/// The first `len` items are present, and no other.
#[derive(Clone)]
#[repr(C)] // The items start on a cache line.
pub(super) struct Slots<T, const N: usize> {
    items: [Option<T>; N],
    len: usize,
}

impl<T, const N: usize> Slots<T, N> {
    pub(super) fn new() -> Self {
        Self { items: [const { None }; N], len: 0 }
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// The place of an item, which is not read. Any `index` gives one.
    #[inline(always)]
    pub(super) fn place(&self, index: usize) -> &Option<T> {
        &self.items[index % N]
    }

    #[inline(always)]
    pub(super) fn get(&self, index: usize) -> Option<&T> {
        self.items.get(index)?.as_ref()
    }

    #[inline(always)]
    pub(super) fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        self.items.get_mut(index)?.as_mut()
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.items.iter_mut().map_while(Option::as_mut)
    }

    pub(super) fn insert(&mut self, index: usize, item: T) {
        self.items[self.len] = Some(item);
        self.items[index..=self.len].rotate_right(1);
        self.len += 1;
    }

    pub(super) fn remove(&mut self, index: usize) -> T {
        self.items[index..self.len].rotate_left(1);
        self.len -= 1;
        self.items[self.len].take().expect("the first items are present")
    }

    /// Moves items between the end of these and the start of `right`, until `keep` are here.
    pub(super) fn share(&mut self, right: &mut Self, keep: usize) {
        let total = self.len + right.len;
        if let Some(moved) = self.len.checked_sub(keep) {
            right.items[..total - keep].rotate_right(moved);
            right.items[..moved].swap_with_slice(&mut self.items[keep..self.len]);
        } else {
            let moved = keep - self.len;
            right.items[..moved].swap_with_slice(&mut self.items[self.len..keep]);
            right.items[..right.len].rotate_left(moved);
        }
        (self.len, right.len) = (keep, total - keep);
    }
}

impl<T, const N: usize> Index<usize> for Slots<T, N> {
    type Output = T;

    #[inline(always)]
    fn index(&self, index: usize) -> &T {
        self.get(index).expect("the index is below the length")
    }
}

impl<T, const N: usize> IndexMut<usize> for Slots<T, N> {
    #[inline(always)]
    fn index_mut(&mut self, index: usize) -> &mut T {
        self.get_mut(index).expect("the index is below the length")
    }
}
