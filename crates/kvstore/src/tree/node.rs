//! The sorted array that both leaves and inner nodes are made of.
//!
//! A node stores the prefix that its keys share once. The next eight bytes of each key, padded
//! with zeros, are its *head*: a big-endian integer, so heads sort as their keys do. A search
//! compares heads, and looks at a slot only where they tie. A key *fits* if it ends within its
//! head, and then its slot need not hold it.
//!
//! Heads come in *runs* of one cache line, and a *fence* is a copy of a run's last head. So a search
//! reads the fences and one run, and leaves the node's other lines where they are.

use std::cmp::Ordering;

use super::slots::Slots;
use crate::Bytes;
use crate::primitives::pages::Pages;
use crate::primitives::prefetch;

const HEAD_BYTES: usize = size_of::<u64>();

const RUN: usize = 8;

/// The head of a vacant slot, which lets a search ignore the node's length.
const VACANT: u64 = u64::MAX;

/// What a node keeps beside each head.
pub(super) trait Slot: Clone {
    fn key(&self) -> SlotKey<'_>;

    /// Tells the slot, whose key is `key`, whether that fits under the node's new prefix.
    fn refit(&mut self, key: &[u8], fits: bool);

    /// Asks for the allocation that holds its key.
    fn prefetch_key(&self);

    /// Shows `pages` the allocation that holds its key, if there is one.
    fn visit_block(&mut self, pages: &mut Pages);
}

/// What a slot knows of its key.
pub(super) enum SlotKey<'a> {
    /// The length of a key that fits.
    Length(usize),
    Whole(&'a [u8]),
}

/// How far the first half of a search has come.
#[derive(Clone, Copy, Default)]
pub(super) struct SearchState {
    head: u64,
    run: usize,
}

/// Slots in the order of their keys. They make up `FENCES + 1` runs.
///
/// A node that fills up is relieved before the tree is used again, so a search always meets a
/// vacant last head.
#[derive(Clone)]
#[repr(C)] // What a search reads comes first, in adjacent cache lines.
pub(super) struct Node<T, const N: usize, const FENCES: usize> {
    prefix: Bytes,
    fences: [u64; FENCES],
    heads: [u64; N],
    slots: Slots<T, N>,
}

impl<T, const N: usize, const FENCES: usize> Default for Node<T, N, FENCES> {
    fn default() -> Self {
        const { assert!(N == RUN * (FENCES + 1)) };
        Self {
            prefix: Bytes::default(),
            fences: [VACANT; _],
            heads: [VACANT; _],
            slots: Slots::new(),
        }
    }
}

impl<T: Slot, const N: usize, const FENCES: usize> Node<T, N, FENCES> {
    #[inline]
    pub(super) fn slots(&self) -> &Slots<T, N> {
        &self.slots
    }

    /// The caller must leave the slot's key as it is.
    #[inline]
    pub(super) fn slot_mut(&mut self, index: usize) -> Option<&mut T> {
        self.slots.get_mut(index)
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub(super) fn key(&self, index: usize) -> Bytes {
        match self.slots[index].key() {
            SlotKey::Whole(key) => key.into(),
            SlotKey::Length(len) if self.prefix.is_empty() => {
                Bytes::from_padded(&self.heads[index].to_be_bytes(), len as u8)
            }
            SlotKey::Length(len) => {
                let head = self.heads[index].to_be_bytes();
                Bytes::concat(&self.prefix, &head[..len - self.prefix.len()])
            }
        }
    }

    /// Lends the key, which spares a long one its copy.
    #[inline]
    pub(super) fn with_key<R>(&self, index: usize, read: impl FnOnce(&[u8]) -> R) -> R {
        match self.slots[index].key() {
            SlotKey::Whole(key) => read(key),
            SlotKey::Length(_) => read(&self.key(index)),
        }
    }

    /// Whether a key that has this node's prefix ends within its head.
    #[inline]
    pub(super) fn fits(&self, key: &[u8]) -> bool {
        key.len() <= self.prefix.known_len() + HEAD_BYTES
    }

    /// The index of `key`, or else the index at which it belongs.
    #[inline(always)]
    pub(super) fn search(&self, key: &[u8]) -> Result<usize, usize> {
        let Some(head) = self.head_of(key) else {
            return Err(if *key < *self.prefix { 0 } else { self.len() });
        };
        let index = self.heads_below(self.run_of(head), head);
        if self.heads[index] != head || self.slots.get(index).is_none() {
            return Err(index);
        }
        match self.break_tie(index, key) {
            Ordering::Equal => Ok(index),
            Ordering::Greater => Err(index),
            Ordering::Less => self.search_ties(index + 1, head, key),
        }
    }

    /// Whether `key` is at `index`, which may be any number.
    #[inline(always)]
    pub(super) fn has_at(&self, index: usize, key: &[u8]) -> bool {
        match self.slots.get(index).map(T::key) {
            Some(SlotKey::Length(len)) => {
                len == key.len() && self.head_of(key) == Some(self.heads[index])
            }
            Some(SlotKey::Whole(own)) => own == key,
            None => false,
        }
    }

    /// Absent if `key` lacks the node's prefix.
    #[inline(always)]
    fn head_of(&self, key: &[u8]) -> Option<u64> {
        // A branch of its own for nodes without a prefix lets the processor work out the head
        // before the node has arrived.
        if self.prefix.known_len() == 0 {
            return Some(head(key, 0));
        }
        key.starts_with(&self.prefix).then(|| head(key, self.prefix.len()))
    }

    /// Asks for what [`Self::begin_search`] reads.
    #[inline(always)]
    pub(super) fn prefetch_fences(&self) {
        prefetch::line(&raw const self.prefix);
        if FENCES > RUN / 2 {
            prefetch::line(&raw const self.fences[FENCES - 1]);
        }
    }

    /// The first half of a search that trusts the prefix. It asks for what the second half reads.
    #[inline(always)]
    pub(super) fn begin_search(&self, key: &[u8]) -> SearchState {
        let head = match self.prefix.known_len() {
            0 => head(key, 0),
            len => {
                self.prefix.prefetch();
                head(key, len)
            }
        };
        let run = self.run_of(head);
        prefetch::line(&raw const self.heads[RUN * run]);
        SearchState { head, run }
    }

    /// The second half. It trusts a head that only one key of its run has, so as not to wait for more
    /// memory. So it is nearly always right for a key that is present.
    #[inline(always)]
    pub(super) fn guess(
        &self,
        SearchState { head, run }: SearchState,
        key: &[u8],
    ) -> Result<usize, usize> {
        let index = self.heads_below(run, head);
        if self.heads[index] != head {
            Err(index)
        } else if self.heads[index / RUN * RUN + (index + 1) % RUN] != head {
            Ok(index)
        } else {
            self.search_ties(index, head, key)
        }
    }

    /// Unlike the loads of a binary search, these do not wait for each other.
    #[inline(always)]
    fn run_of(&self, head: u64) -> usize {
        self.fences.iter().filter(|&&fence| fence < head).count()
    }

    #[inline(always)]
    fn heads_below(&self, run: usize, head: u64) -> usize {
        let heads = &self.heads.as_chunks::<RUN>().0[run % (FENCES + 1)];
        RUN * (run % (FENCES + 1)) + heads[..RUN - 1].iter().filter(|&&other| other < head).count()
    }

    /// Follows any change of the heads.
    fn mend_fences(&mut self) {
        self.fences = std::array::from_fn(|run| self.heads[RUN * run + RUN - 1]);
    }

    /// Searches the run of slots from `low` on whose heads equal `head`.
    #[inline(never)]
    fn search_ties(&self, mut low: usize, head: u64, key: &[u8]) -> Result<usize, usize> {
        let mut high = self.heads[..self.len()].partition_point(|&other| other <= head);
        while low < high {
            let middle = low.midpoint(high);
            match self.break_tie(middle, key) {
                Ordering::Equal => return Ok(middle),
                Ordering::Greater => high = middle,
                Ordering::Less => low = middle + 1,
            }
        }
        Err(low)
    }

    /// Compares a slot's key with `key`, given equal prefixes and heads. If either of them fits,
    /// the shorter is a prefix of the longer.
    #[inline(always)]
    fn break_tie(&self, index: usize, key: &[u8]) -> Ordering {
        match self.slots[index].key() {
            SlotKey::Length(len) => len.cmp(&key.len()),
            SlotKey::Whole(own) if self.fits(own) || self.fits(key) => own.len().cmp(&key.len()),
            SlotKey::Whole(own) => {
                let tail = self.prefix.len() + HEAD_BYTES;
                own[tail..].cmp(&key[tail..])
            }
        }
    }

    /// Inserts at `index` the slot that `make` builds, given whether `key` fits.
    pub(super) fn insert(&mut self, index: usize, key: &[u8], make: impl FnOnce(bool) -> T) {
        self.shorten_prefix(key);
        let (len, fits) = (self.len(), self.fits(key));
        self.heads.copy_within(index..len, index + 1);
        self.heads[index] = head(key, self.prefix.len());
        self.slots.insert(index, make(fits));
        self.mend_fences();
        if !fits && (index == 0 || index == len) {
            self.lengthen_prefix();
        }
    }

    pub(super) fn remove(&mut self, index: usize) -> T {
        let len = self.len();
        self.heads.copy_within(index + 1..len, index);
        self.heads[len - 1] = VACANT;
        self.mend_fences();
        self.slots.remove(index)
    }

    /// Moves slots between this node and its right neighbour until this one has `keep` of them.
    /// That splits a node, merges two or evens them out.
    pub(super) fn share(&mut self, right: &mut Self, keep: usize) {
        if right.len() == 0 {
            right.prefix = self.prefix.clone();
        }
        self.shorten_prefix(&right.prefix);
        right.shorten_prefix(&self.prefix);

        let (left_len, right_len) = (self.len(), right.len());
        if keep < left_len {
            let moved = left_len - keep;
            right.heads.copy_within(..right_len, moved);
            right.heads[..moved].copy_from_slice(&self.heads[keep..left_len]);
            self.heads[keep..].fill(VACANT);
        } else {
            let moved = keep - left_len;
            self.heads[left_len..keep].copy_from_slice(&right.heads[..moved]);
            right.heads.copy_within(moved..right_len, 0);
            right.heads[right_len - moved..].fill(VACANT);
        }
        self.slots.share(&mut right.slots, keep);
        for node in [self, right] {
            node.mend_fences();
            node.lengthen_prefix();
        }
    }

    /// Those of the prefix and of the keys.
    pub(super) fn visit_blocks(&mut self, pages: &mut Pages) {
        pages.visit(&mut self.prefix);
        self.slots.iter_mut().for_each(|slot| slot.visit_block(pages));
    }

    /// Cuts the prefix to what it has in common with `key`.
    fn shorten_prefix(&mut self, key: &[u8]) {
        if !self.prefix.is_empty() && !key.starts_with(&self.prefix) {
            self.set_prefix(&key[..common_len(&self.prefix, key)]);
        }
    }

    /// Extends the prefix to all that the keys share, unless the first and last fit as it is.
    /// Nodes of short keys thus have no prefix, and their searches none to compare.
    fn lengthen_prefix(&mut self) {
        let Some(last) = self.len().checked_sub(1) else { return };
        let (first, last) = (self.key(0), self.key(last));
        if self.fits(&first) && self.fits(&last) {
            return;
        }
        let len = common_len(&first, &last);
        if len > self.prefix.len() {
            self.set_prefix(&first[..len]);
        }
    }

    fn set_prefix(&mut self, prefix: &[u8]) {
        self.slots.iter_mut().for_each(|slot| slot.prefetch_key());
        let old_len = self.prefix.len();
        let mut key = self.prefix.to_vec();
        for (slot, slot_head) in self.slots.iter_mut().zip(&mut self.heads) {
            key.truncate(old_len);
            match slot.key() {
                SlotKey::Length(len) => key.extend(&slot_head.to_be_bytes()[..len - old_len]),
                SlotKey::Whole(whole) => key.extend(&whole[old_len..]),
            }
            *slot_head = head(&key, prefix.len());
            slot.refit(&key, key.len() <= prefix.len() + HEAD_BYTES);
        }
        self.prefix = prefix.into();
        self.mend_fences();
    }

    /// Asserts the node's invariants and returns its keys.
    #[cfg(test)]
    pub(super) fn check(&self) -> Vec<Bytes> {
        let keys: Vec<_> = (0..self.len()).map(|index| self.key(index)).collect();
        assert!(keys.len() < N && keys.is_sorted_by(|a, b| a < b));
        assert!(self.heads[keys.len()..].iter().all(|&head| head == VACANT));
        assert!(self.fences.iter().eq(self.heads[..N - 1].iter().skip(RUN - 1).step_by(RUN)));
        for (index, key) in keys.iter().enumerate() {
            assert!(key.starts_with(&self.prefix));
            assert_eq!(self.heads[index], head(key, self.prefix.len()));
            assert_eq!(self.search(key), Ok(index));
            let guess = self.guess(self.begin_search(key), key).unwrap();
            assert!(
                guess == index || guess % RUN == RUN - 1 && self.heads[guess] == self.heads[index]
            );
        }
        keys
    }
}

/// The eight bytes of `key` that follow the first `skip`, padded with zeros.
#[inline(always)]
fn head(key: &[u8], skip: usize) -> u64 {
    let suffix = key.get(skip..).unwrap_or_default();
    if let Some(word) = suffix.first_chunk() {
        return u64::from_be_bytes(*word);
    }
    let ending = match key.last_chunk() {
        Some(word) => u64::from_be_bytes(*word),
        None => suffix.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    };
    ending.unbounded_shl(8 * (HEAD_BYTES - suffix.len()) as u32)
}

/// The length of the longest prefix that `a` and `b` share.
pub(super) fn common_len(a: &[u8], b: &[u8]) -> usize {
    fn equal_items<T: PartialEq>(a: &[T], b: &[T]) -> usize {
        a.iter().zip(b).take_while(|(a, b)| a == b).count()
    }
    let len = 8 * equal_items(a.as_chunks::<8>().0, b.as_chunks::<8>().0);
    len + equal_items(&a[len..], &b[len..])
}
