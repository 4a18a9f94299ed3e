//! Goes through a rope's items, from either end.

use std::ops::Range;

use super::{Child, Node, leaf, locate};

/// It descends from the root for each leaf, which costs less than that leaf's items do.
#[derive(Clone)]
pub(in crate::collection) struct Iter<'a> {
    root: &'a Child,
    ranks: Range<usize>,
    /// What is left of the first item's leaf.
    front: &'a [u8],
    /// The same for the last item. A leaf can only be read forwards.
    back: Vec<&'a [u8]>,
}

impl<'a> Iter<'a> {
    pub(super) fn new(root: &'a Child, ranks: Range<usize>) -> Self {
        Self { root, ranks: ranks.start..ranks.end.min(root.len), front: &[], back: Vec::new() }
    }

    /// The items of the leaf that has `rank`, and its rank among them.
    fn leaf_of(&self, mut rank: usize) -> (&'a [u8], usize) {
        let mut child = self.root;
        while let Node::Inner(children) = &child.node {
            let index;
            (index, rank) = locate(children, child.len, rank);
            child = &children[index];
        }
        (child.items(), rank)
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next()?;
        if self.front.is_empty() {
            let (items, rank) = self.leaf_of(rank);
            self.front = &items[leaf::offset(items, rank)..];
        }
        leaf::take(&mut self.front)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.ranks.size_hint()
    }
}

impl DoubleEndedIterator for Iter<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next_back()?;
        if self.back.is_empty() {
            let (items, rank) = self.leaf_of(rank);
            self.back.extend(leaf::items(items).take(rank + 1));
        }
        self.back.pop()
    }
}

impl ExactSizeIterator for Iter<'_> {}
