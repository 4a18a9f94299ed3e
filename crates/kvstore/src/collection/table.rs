//! Finds an item by a name. Such a rope is in the order of the names' hashes, with which its items start.
//!
//! That makes a search compare numbers, and gives a scan a cursor which no write can spoil. Names whose
//! hashes are equal are in byte order, so no choice of names makes a search slow.

use std::ops::Range;

use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use super::rope::{Rope, Spot, leaf};

pub(super) const HASH_BYTES: usize = size_of::<u32>();

/// An item that is being put together.
pub(super) type Item = SmallVec<[u8; 160]>;

/// Stored collections depend on it, so it never changes.
#[inline]
pub(super) fn hash(name: &[u8]) -> [u8; HASH_BYTES] {
    (xxh3_64(name) as u32).to_be_bytes()
}

/// The start of the item that holds `name` and a value.
#[inline(always)]
pub(super) fn start_of(name: &[u8]) -> Item {
    let mut item = Item::from_slice(&hash(name));
    put_string(&mut item, name);
    item
}

/// Appends `string` after its length.
#[inline(always)]
pub(super) fn put_string(item: &mut Item, string: &[u8]) {
    match string.len() {
        len @ ..0x80 => item.push(len as u8),
        len => item.extend(leaf::varint(len)),
    }
    item.extend_from_slice(string);
}

/// Where the item with this `start` is or would be, and its value.
#[inline]
pub(super) fn find<'a>(rope: &'a Rope, start: &[u8]) -> (Spot, Option<&'a [u8]>) {
    let (spot, item) = rope.seek(start);
    (spot, item.and_then(|item| item.strip_prefix(start)))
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
