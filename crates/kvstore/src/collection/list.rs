//! Lists. Each item is a [compact](super::compact) element.

use std::ops::Range;

use super::compact::{pack, unpack};
use crate::Bytes;

super::typed! {
    /// Elements in the order in which they were put.
    List
}

/// An end of a list, or of anything in order. The left one has rank zero.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum End {
    Left,
    Right,
}

impl End {
    /// The ranks of up to `count` elements at this end of `len`.
    #[inline]
    pub(crate) fn ranks(self, len: usize, count: usize) -> Range<usize> {
        match self {
            Self::Left => 0..count.min(len),
            Self::Right => len.saturating_sub(count)..len,
        }
    }

    /// Goes through `items` from this end.
    pub(crate) fn walk<I: DoubleEndedIterator>(
        self,
        mut items: I,
    ) -> impl Iterator<Item = I::Item> {
        std::iter::from_fn(
            move || if self == Self::Left { items.next() } else { items.next_back() },
        )
    }
}

impl List {
    pub(crate) fn iter(&self) -> impl Iterator<Item = Bytes> {
        self.range(0..self.len())
    }

    pub(crate) fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = Bytes> {
        self.0.items.range(ranks).map(unpack)
    }

    /// Each rank, with whether `element` is there.
    pub(crate) fn compare(&self, element: &[u8]) -> impl DoubleEndedIterator<Item = (usize, bool)> {
        let wanted = pack(element);
        self.0.items.iter().map(move |item| *item == *wanted).enumerate()
    }

    #[inline]
    pub(crate) fn push(&mut self, end: End, element: &[u8]) {
        self.insert(if end == End::Left { 0 } else { self.len() }, element);
    }

    #[inline]
    pub(crate) fn pop(&mut self, end: End) -> Option<Bytes> {
        let ranks = end.ranks(self.len(), 1);
        let element = unpack(self.0.items.get(ranks.start)?);
        self.remove(ranks);
        Some(element)
    }

    /// `rank` is at most the length.
    #[inline]
    pub(crate) fn insert(&mut self, rank: usize, element: &[u8]) {
        self.make_room(element);
        self.0.items.insert(rank, &pack(element));
    }

    /// `rank` is below the length.
    pub(crate) fn set(&mut self, rank: usize, element: &[u8]) {
        self.make_room(element);
        self.0.items.replace(rank, &pack(element));
    }

    #[inline]
    pub(crate) fn remove(&mut self, ranks: Range<usize>) {
        self.0.items.remove(ranks);
    }

    /// Removes all others. That counts as a change even if there are none.
    pub(crate) fn keep(&mut self, ranks: Range<usize>) {
        self.0.items.changes |= u16::from(self.len() > 0);
        self.remove(ranks.end..usize::MAX);
        self.remove(0..ranks.start);
    }

    #[inline]
    fn make_room(&mut self, element: &[u8]) {
        if let Some(packed) = self.0.unpack_for(element.len()) {
            packed.iter().for_each(|item| self.0.items.push(item));
        }
    }
}
