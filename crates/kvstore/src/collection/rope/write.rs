//! Changes a rope. Each write copies the shared nodes on its way down, and no other.

use std::mem;
use std::ops::Range;

use arrayvec::ArrayVec;

use super::{CHILDREN_MAX, Child, Children, LEAF_BYTES_MAX, Node, Rope, Spot, head, leaf, locate};
use crate::collection::garbage;
use crate::primitives::buffer::Buffer;
use crate::primitives::cow::CowBox;

/// An item on its way down.
struct Put<'a> {
    item: &'a [u8],
    spot: Spot,
    /// How many it replaces: none or one.
    replaced: usize,
    leaf_bytes_max: usize,
    /// What a node that had no room leaves for its parent to put after it.
    overflow: ArrayVec<Child, 2>,
}

impl Rope {
    #[inline]
    pub(in crate::collection) fn push(&mut self, item: &[u8]) {
        self.insert(self.len(), item);
    }

    #[inline]
    pub(in crate::collection) fn insert(&mut self, rank: usize, item: &[u8]) {
        self.put(self.spot_at(rank), false, item);
    }

    #[inline]
    pub(in crate::collection) fn replace(&mut self, rank: usize, item: &[u8]) {
        assert!(rank < self.len());
        self.put(self.spot_at(rank), true, item);
    }

    /// Removes the items of these ranks, as far as there are any. Only the ends of the range are walked.
    pub(in crate::collection) fn remove(&mut self, ranks: Range<usize>) {
        let count = ranks.end.min(self.len()).saturating_sub(ranks.start);
        if count == 0 {
            return;
        }
        self.changes = self.changes.saturating_add(1);
        if count == self.len() {
            return garbage::free_later(mem::take(&mut self.root));
        }
        self.root.remove(ranks.start, count);
        self.shorten();
    }

    pub(in crate::collection) fn remove_at(&mut self, spot: Spot) {
        let rank = self.rank_at(spot);
        self.remove(rank..rank + 1);
    }

    /// Puts `item` before the one at `spot`, or in its place.
    pub(in crate::collection) fn put(&mut self, spot: Spot, replaces: bool, item: &[u8]) {
        let leaf_bytes_max = if self.is_packed { usize::MAX } else { LEAF_BYTES_MAX };
        let mut put = Put {
            item,
            spot,
            replaced: replaces.into(),
            leaf_bytes_max,
            overflow: ArrayVec::new(),
        };
        self.root.put(&mut put);
        if !put.overflow.is_empty() {
            let mut children = Children::from_iter([mem::take(&mut self.root)]);
            children.extend(put.overflow);
            merge(&mut children, 0..2);
            self.root = Child::of_children(children);
        }
        self.shorten();
        self.longest_bytes = self.longest_bytes.max(item.len() as u32);
        self.changes = self.changes.saturating_add(1);
    }

    #[inline]
    fn shorten(&mut self) {
        while let Node::Inner(children) = &self.root.node
            && let [only] = &children[..]
        {
            self.root = only.clone();
        }
    }
}

impl Child {
    fn of_children(children: Children) -> Self {
        let mut child = Self { node: Node::Inner(CowBox::new(children)), ..Self::default() };
        child.recount();
        child
    }

    fn of_items(parts: [&[u8]; 2], len: usize) -> Self {
        let buffer = Buffer::concat(parts);
        let mut child = Self { head: 0, len, bytes: buffer.len(), node: Node::Leaf(buffer) };
        child.head = head(child.first());
        child
    }

    fn recount(&mut self) {
        if let Node::Inner(children) = &self.node {
            self.head = children[0].head;
            self.len = super::total_len(children);
            self.bytes = children.iter().map(|child| child.bytes).sum();
        }
    }

    fn put(&mut self, put: &mut Put<'_>) {
        let Node::Inner(children) = &mut self.node else { return self.put_in_leaf(put) };
        let children = children.make_mut();
        let index = put.spot.step();
        let old_bytes = children[index].bytes;
        children[index].put(put);
        if put.overflow.is_empty() {
            let new_bytes = children[index].bytes;
            (self.len, self.bytes) =
                (self.len + 1 - put.replaced, self.bytes + new_bytes - old_bytes);
            self.head = children[0].head;
            if new_bytes < old_bytes && children[index].is_sparse() {
                merge(children, index.saturating_sub(1)..index + 1);
            }
            return;
        }
        let added = put.overflow.len();
        put.overflow.drain(..).rev().for_each(|child| children.insert(index + 1, child));
        if matches!(children[index].node, Node::Leaf(_)) {
            merge(children, index.saturating_sub(1)..index + added + 1);
        }
        if children.len() > CHILDREN_MAX {
            put.overflow.push(Self::of_children(children.drain(children.len() / 2..).collect()));
        }
        self.recount();
    }

    #[inline]
    fn put_in_leaf(&mut self, put: &mut Put<'_>) {
        let (items, length) = (self.items(), leaf::varint(put.item.len()));
        let parts = [&length[..], put.item];
        let Spot { rank, offset: start, .. } = put.spot;
        let end = start + leaf::offset(&items[start..], put.replaced);
        let bytes = items.len() - (end - start) + length.len() + put.item.len();
        if bytes <= put.leaf_bytes_max || self.len == put.replaced {
            return self.splice(start..end, parts, self.len + 1 - put.replaced);
        }
        // The parent merges what fits together. Pushes at either end thus leave full leaves behind.
        let (new, after) = (Self::of_items(parts, 1), self.len - rank - put.replaced);
        let right = (after > 0 && end > 0).then(|| Self::of_items([&items[end..], &[]], after));
        match (start, end) {
            (0, 0) => put.overflow.push(mem::replace(self, new)),
            (0, _) => *self = new,
            _ => {
                if start < self.bytes {
                    self.splice(start..self.bytes, [&[], &[]], rank);
                }
                put.overflow.push(new);
            }
        }
        put.overflow.extend(right);
    }

    /// Puts `parts` in place of some bytes of a leaf's items, of which it then has `len`.
    #[inline]
    fn splice(&mut self, place: Range<usize>, parts: [&[u8]; 2], len: usize) {
        let Node::Leaf(buffer) = &mut self.node else {
            *self = Self::of_items(parts, len);
            return;
        };
        let before = buffer.len() - self.bytes;
        buffer.splice(before + place.start..before + place.end, parts);
        (self.len, self.bytes) = (len, buffer.len() - before);
        if place.start == 0 {
            self.head = head(self.first());
        }
    }

    /// Removes `count` items, which are not all, from `rank` on.
    fn remove(&mut self, rank: usize, count: usize) {
        let Node::Inner(children) = &mut self.node else {
            let start = leaf::offset(self.items(), rank);
            let end = start + leaf::offset(&self.items()[start..], count);
            return self.splice(start..end, [&[], &[]], self.len - count);
        };
        let children = children.make_mut();
        let (first, mut rank) = locate(children, self.len, rank);
        let (mut index, mut left) = (first, count);
        while left > 0 {
            let child = &mut children[index];
            let taken = left.min(child.len - rank);
            self.bytes -= child.bytes;
            if taken == child.len {
                garbage::free_later(children.remove(index));
            } else {
                child.remove(rank, taken);
                (self.bytes, index) = (self.bytes + child.bytes, index + 1);
            }
            (left, rank) = (left - taken, 0);
        }
        (self.len, self.head) = (self.len - count, children[0].head);
        if children[first..index].iter().any(Self::is_sparse) {
            merge(children, first.saturating_sub(1)..index);
        }
    }

    #[inline]
    fn is_sparse(&self) -> bool {
        match &self.node {
            Node::Inner(children) => children.len() <= CHILDREN_MAX / 4,
            _ => self.bytes <= LEAF_BYTES_MAX / 4,
        }
    }

    /// Takes over the contents of the `next` node if they fit, and tells whether they did.
    fn absorb(&mut self, next: &Self) -> bool {
        match (&mut self.node, &next.node) {
            (Node::Inner(own), Node::Inner(more)) if own.len() + more.len() <= CHILDREN_MAX => {
                own.make_mut().extend(more.iter().cloned());
                self.recount();
            }
            (Node::Leaf(_), _) if self.bytes + next.bytes <= LEAF_BYTES_MAX => {
                self.splice(self.bytes..self.bytes, [next.items(), &[]], self.len + next.len);
            }
            _ => return false,
        }
        true
    }
}

/// Lets each child with one of these `indexes` absorb the next.
fn merge(children: &mut Children, indexes: Range<usize>) {
    for index in indexes.rev() {
        if let Some([child, next]) = children.get_mut(index..index + 2)
            && child.absorb(next)
        {
            children.remove(index + 1);
        }
    }
}
