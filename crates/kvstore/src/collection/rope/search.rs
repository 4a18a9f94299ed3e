//! Finds a place in a rope, so that a write can go straight there.

use arrayvec::ArrayVec;

use super::{CHILDREN_MAX, Child, Node, Rope, head, leaf, locate, total_len};

const INDEX_BITS: u32 = 5;
const _: () = assert!(CHILDREN_MAX <= 1 << INDEX_BITS);

/// A search looks at every so many children first.
const RUN: usize = 6;

/// How many searches are prefetched together.
const WIDTH: usize = 64;

/// The place of an item, or the end. It holds until the rope changes.
#[derive(Clone, Copy, Default)]
pub(in crate::collection) struct Spot {
    /// An index for each level, the root's lowest. A thirteenth level would take 15¹² splits.
    path: u64,
    /// The items before it in its leaf, and their bytes.
    pub(super) rank: usize,
    pub(super) offset: usize,
}

impl Spot {
    /// Takes off the first index.
    #[inline]
    pub(super) fn step(&mut self) -> usize {
        let index = self.path % (1 << INDEX_BITS);
        self.path >>= INDEX_BITS;
        index as usize
    }
}

impl Rope {
    /// The first item that is not less than `probe`.
    #[inline]
    pub(in crate::collection) fn seek(&self, probe: &[u8]) -> (Spot, Option<&[u8]>) {
        let probe_head = head(probe);
        let (path, leaf) = self.descend(|_, children| {
            let mut index = child_below(children, probe_head);
            if children.get(index + 1).is_some_and(|it| it.head == probe_head) {
                index += children[index + 1..]
                    .partition_point(|it| it.head == probe_head && it.first() < probe);
            }
            index
        });
        let (spot, found) = leaf.scan(path, |item| {
            let item_head = head(item);
            item_head > probe_head || item_head == probe_head && item >= probe
        });
        if found.is_some() || matches!(self.root.node, Node::Leaf(_)) {
            return (spot, found);
        }
        let rank = self.rank_at(spot);
        (self.spot_at(rank), self.get(rank))
    }

    /// Loads into the cache what searches will read, each for a probe with this head. As in the tree of keys,
    /// they take each step together, so that their misses overlap.
    pub(in crate::collection) fn prefetch_searches<'a>(
        searches: impl Iterator<Item = (&'a Self, u64)>,
    ) {
        let searches = searches.map(|(rope, head)| (&rope.root, head));
        let mut searches = ArrayVec::<_, WIDTH>::from_iter(searches.take(WIDTH));
        while !searches.is_empty() {
            searches.retain(|(child, head)| {
                let Node::Inner(children) = &child.node else { return false };
                *child = &children[child_below(children, *head)];
                child.prefetch();
                matches!(child.node, Node::Inner(_))
            });
        }
    }

    /// For a packed rope: the first item that `is_wanted`.
    #[inline]
    pub(in crate::collection) fn scan(
        &self,
        is_wanted: impl Fn(&[u8]) -> bool,
    ) -> (Spot, Option<&[u8]>) {
        self.root.scan(0, is_wanted)
    }

    /// The rank of the first item that is not less than `probe`, and that item.
    #[inline]
    pub(in crate::collection) fn find(&self, probe: &[u8]) -> (usize, Option<&[u8]>) {
        let (spot, found) = self.seek(probe);
        (self.rank_at(spot), found)
    }

    #[inline]
    pub(in crate::collection) fn rank_of(&self, item: &[u8]) -> Option<usize> {
        let (spot, found) = self.seek(item);
        (found == Some(item)).then(|| self.rank_at(spot))
    }

    #[inline]
    pub(in crate::collection) fn rank_at(&self, mut spot: Spot) -> usize {
        let mut rank = spot.rank;
        self.descend(|len, children| {
            let index = spot.step();
            rank += match index <= children.len() / 2 {
                true => total_len(&children[..index]),
                false => len - total_len(&children[index..]),
            };
            index
        });
        rank
    }

    #[inline]
    pub(super) fn spot_at(&self, mut rank: usize) -> Spot {
        assert!(rank <= self.len());
        let (path, leaf) = self.descend(|len, children| {
            let index;
            (index, rank) = locate(children, len, rank);
            index
        });
        let offset = if rank == leaf.len { leaf.bytes } else { leaf::offset(leaf.items(), rank) };
        Spot { path, rank, offset }
    }

    /// Goes down to a leaf. `choose` is given the number of a node's items, and its children.
    #[inline(always)]
    fn descend(&self, mut choose: impl FnMut(usize, &[Child]) -> usize) -> (u64, &Child) {
        let (mut child, mut path, mut shift) = (&self.root, 0, 0);
        while let Node::Inner(children) = &child.node {
            let index = choose(child.len, children);
            (child, path, shift) =
                (&children[index], path | (index as u64) << shift, shift + INDEX_BITS);
        }
        (path, child)
    }
}

impl Child {
    #[inline(always)]
    fn scan(&self, path: u64, is_wanted: impl Fn(&[u8]) -> bool) -> (Spot, Option<&[u8]>) {
        self.prefetch();
        let (mut rest, mut rank) = (self.items(), 0);
        loop {
            let offset = self.bytes - rest.len();
            let item = leaf::take(&mut rest);
            if item.is_none_or(&is_wanted) {
                return (Spot { path, rank, offset }, item);
            }
            rank += 1;
        }
    }
}

/// The last child whose head is below `head`, or else the first. Unlike the loads of a binary search, these
/// do not wait for each other.
#[inline(always)]
fn child_below(children: &[Child], head: u64) -> usize {
    let run = children.iter().skip(RUN).step_by(RUN).filter(|it| it.head < head).count() * RUN;
    run + children[run + 1..].iter().take(RUN - 1).filter(|it| it.head < head).count()
}
