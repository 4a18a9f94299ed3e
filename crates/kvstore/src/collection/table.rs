//! Finds an item by a name. Such a rope is in the order of the names' hashes, with which its items start.
//!
//! That makes a search compare numbers, and gives a scan a cursor which no write can spoil. Names whose
//! hashes are equal are in byte order, so no choice of names makes a search slow.

use std::ops::Range;

use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use super::rope::{Rope, leaf};

pub(super) const HASH_BYTES: usize = size_of::<u32>();

/// An item that is being put together.
pub(super) type Item = SmallVec<[u8; 160]>;

/// Stored collections depend on it, so it never changes.
#[inline]
pub(super) fn hash(name: &[u8]) -> [u8; HASH_BYTES] {
    (xxh3_64(name) as u32).to_be_bytes()
}

/// The start of the item that holds `name` and a value.
#[inline]
pub(super) fn start_of(name: &[u8]) -> Item {
    let mut item = Item::from_slice(&hash(name));
    item.extend(leaf::varint(name.len()));
    item.extend_from_slice(name);
    item
}

/// The rank and the value of the item with this `start`, or else the rank that it would have.
#[inline]
pub(super) fn find<'a>(rope: &'a Rope, start: &[u8]) -> Result<(usize, &'a [u8]), usize> {
    let (rank, item) = rope.find(start);
    item.and_then(|item| Some((rank, item.strip_prefix(start)?))).ok_or(rank)
}

/// What follows the hash. The items of a packed rope have none.
#[inline]
pub(super) fn unhashed<'a>(rope: &Rope, item: &'a [u8]) -> &'a [u8] {
    if rope.is_packed() { item } else { item.get(HASH_BYTES..).unwrap_or_default() }
}

/// The name and the value in what follows a hash.
#[inline]
pub(super) fn split(mut rest: &[u8]) -> (&[u8], &[u8]) {
    (leaf::take(&mut rest).unwrap_or_default(), rest)
}

/// The ranks of about `count` items from `cursor` on, and the next cursor, which is zero after the last.
/// A packed rope is one page.
pub(super) fn page(rope: &Rope, cursor: u64, count: usize) -> (Range<usize>, u64) {
    if rope.is_packed() {
        return (0..rope.len(), 0);
    }
    let rank_of =
        |cursor| u32::try_from(cursor).map_or(rope.len(), |it| rope.find(&it.to_be_bytes()).0);
    let start = rank_of(cursor);
    let last = rope.get(start + count - 1).and_then(<[u8]>::first_chunk);
    let next = last.map_or(u64::MAX, |hash| u64::from(u32::from_be_bytes(*hash)) + 1);
    let end = rank_of(next);
    (start..end, if end == rope.len() { 0 } else { next })
}
