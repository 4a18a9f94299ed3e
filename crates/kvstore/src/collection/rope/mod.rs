//! A sequence of byte strings: a copy-on-write B-tree with packed leaves, which counts them.
//!
//! Items are reached by their rank. If the owner keeps them in byte order, [`Rope::seek`] finds them. No
//! result depends on the shape of the tree.

mod iter;
pub(super) mod leaf;
mod search;
#[cfg(test)]
mod tests;
mod write;

use std::ops::Range;

use arrayvec::ArrayVec;

pub(super) use self::iter::Iter;
pub(super) use self::search::Spot;
use crate::primitives::buffer::Buffer;
use crate::primitives::cow::CowBox;
use crate::primitives::pages::Pages;

/// With its header, a full leaf fills a block of 768 bytes. A longer item has a leaf to itself.
const LEAF_BYTES_MAX: usize = 760;

/// With room for what one write adds, an inner node fills a block of 1,280 bytes.
const CHILDREN_MAX: usize = 29;

type Children = ArrayVec<Child, { CHILDREN_MAX + 2 }>;

#[derive(Clone, Default)]
pub(super) struct Rope {
    root: Child,
    /// Of the items that have been put in.
    longest_bytes: u32,
    /// It has one leaf, however long.
    is_packed: bool,
    /// Every write counts in it.
    pub(super) changes: u16,
}

/// A node, with what its parent knows of it. Only a root is ever empty.
#[derive(Clone, Default)]
pub(super) struct Child {
    /// The [`head`] of its first item.
    head: u64,
    len: usize,
    /// Of its items, with their lengths.
    bytes: usize,
    node: Node,
}

#[derive(Clone, Default)]
enum Node {
    #[default]
    Empty,
    /// It ends with the items. What comes before them is kept, so a record can serve as a leaf.
    Leaf(Buffer),
    Inner(CowBox<Children>),
}

impl Rope {
    pub(super) fn new(is_packed: bool) -> Self {
        Self { root: Child::default(), longest_bytes: 0, is_packed, changes: 0 }
    }

    #[inline]
    pub(super) fn from_packed(buffer: Buffer, len: usize, bytes: usize) -> Self {
        // Only a parent looks at a head.
        let root = Child { head: 0, len, bytes, node: Node::Leaf(buffer) };
        Self { root, longest_bytes: bytes as u32, is_packed: true, changes: 0 }
    }

    #[inline]
    pub(super) fn take_packed(&mut self) -> (Option<Buffer>, usize) {
        match std::mem::take(&mut self.root) {
            Child { node: Node::Leaf(buffer), bytes, .. } => (Some(buffer), bytes),
            _ => (None, 0),
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.root.len
    }

    #[inline]
    pub(super) fn bytes(&self) -> usize {
        self.root.bytes
    }

    #[inline]
    pub(super) fn is_packed(&self) -> bool {
        self.is_packed
    }

    pub(super) fn address(&self) -> usize {
        match &self.root.node {
            Node::Empty => 0,
            Node::Leaf(buffer) => buffer.as_ptr().addr(),
            Node::Inner(children) => children.as_ptr().addr(),
        }
    }

    pub(super) fn item_bytes_max(&self) -> usize {
        self.longest_bytes as usize
    }

    #[inline]
    pub(super) fn get(&self, mut rank: usize) -> Option<&[u8]> {
        let mut child = Some(&self.root).filter(|root| rank < root.len)?;
        while let Node::Inner(children) = &child.node {
            let index;
            (index, rank) = locate(children, child.len, rank);
            child = &children[index];
        }
        leaf::items(child.items()).nth(rank)
    }

    #[inline]
    pub(super) fn prefetch(&self) {
        self.root.prefetch();
    }

    /// The items of these ranks, as far as there are any.
    pub(super) fn range(&self, ranks: Range<usize>) -> Iter<'_> {
        Iter::new(&self.root, ranks)
    }

    pub(super) fn iter(&self) -> Iter<'_> {
        self.range(0..self.len())
    }

    pub(super) fn visit_blocks(&mut self, pages: &mut Pages) {
        if !self.root.is_huge() {
            self.root.visit_blocks(pages);
        }
    }
}

impl Drop for Rope {
    #[inline]
    fn drop(&mut self) {
        if self.root.is_huge() {
            super::garbage::free_later(std::mem::take(&mut self.root));
        }
    }
}

impl Child {
    /// Whether freeing it could take more than some tens of microseconds.
    #[inline]
    pub(super) fn is_huge(&self) -> bool {
        self.bytes > 256 << 10 && matches!(self.node, Node::Inner(_))
    }

    /// Frees its own node, and gives the nodes below to `keep` unless a clone shares them.
    pub(super) fn dismantle(self, keep: impl FnMut(Self)) {
        if let Node::Inner(mut children) = self.node
            && !children.is_shared()
        {
            children.make_mut().drain(..).for_each(keep);
        }
    }

    fn visit_blocks(&mut self, pages: &mut Pages) {
        match &mut self.node {
            Node::Leaf(buffer) => pages.visit(buffer),
            Node::Inner(children) if !children.is_shared() => {
                pages.visit(children);
                children.make_mut().iter_mut().for_each(|child| child.visit_blocks(pages));
            }
            _ => {}
        }
    }

    #[inline(always)]
    fn prefetch(&self) {
        match &self.node {
            Node::Empty => {}
            Node::Leaf(buffer) => buffer.prefetch(self.bytes.min(LEAF_BYTES_MAX)),
            Node::Inner(children) => children.prefetch(size_of::<Children>()),
        }
    }

    /// Those of a leaf.
    #[inline]
    fn items(&self) -> &[u8] {
        match &self.node {
            Node::Leaf(buffer) => &buffer[buffer.len() - self.bytes..],
            _ => &[],
        }
    }

    fn first(&self) -> &[u8] {
        match &self.node {
            Node::Inner(children) => children[0].first(),
            _ => leaf::items(self.items()).next().unwrap_or_default(),
        }
    }
}

/// The first eight bytes as a number. Of two items, that with the lesser head is the lesser.
#[inline(always)]
fn head(item: &[u8]) -> u64 {
    match item.first_chunk() {
        Some(word) => u64::from_be_bytes(*word),
        None => item.iter().zip((0..8).rev()).map(|(&byte, at)| u64::from(byte) << (8 * at)).sum(),
    }
}

#[inline]
fn total_len(children: &[Child]) -> usize {
    children.iter().map(|child| child.len).sum()
}

/// Which of `children`, who have `len` items, has that of `rank`, and its rank there. The end is in the last.
#[inline]
fn locate(children: &[Child], len: usize, rank: usize) -> (usize, usize) {
    let (mut index, mut start) = (0, 0);
    if rank <= len / 2 {
        while index + 1 < children.len() && start + children[index].len <= rank {
            (index, start) = (index + 1, start + children[index].len);
        }
    } else {
        (index, start) = (children.len(), len);
        while start > rank || index == children.len() {
            (index, start) = (index - 1, start - children[index - 1].len);
        }
    }
    (index, rank - start)
}
