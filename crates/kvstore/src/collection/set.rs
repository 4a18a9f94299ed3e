//! Sets of [compact](super::compact) members. A packed one has them in order, and a larger one is a [`table`].

use std::ops::Range;

use super::compact::{pack, unpack};
use super::rope::Spot;
use super::table::{self, Item};
use crate::Bytes;

super::typed! {
    /// Members that differ.
    Set
}

impl Set {
    #[inline]
    pub(crate) fn contains(&self, member: &[u8]) -> bool {
        self.find(&self.item(&pack(member))).is_ok()
    }

    /// Returns whether it is new.
    #[inline]
    pub(crate) fn insert(&mut self, member: &[u8]) -> bool {
        self.insert_compact(&pack(member))
    }

    /// Returns whether it was there.
    pub(crate) fn remove(&mut self, member: &[u8]) -> bool {
        self.find(&self.item(&pack(member))).map(|spot| self.0.items.remove_at(spot)).is_ok()
    }

    pub(crate) fn remove_at(&mut self, rank: usize) {
        self.0.items.remove(rank..rank + 1);
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Bytes> {
        self.range(0..self.len())
    }

    pub(crate) fn range(&self, ranks: Range<usize>) -> impl Iterator<Item = Bytes> {
        let items = &self.0.items;
        items.range(ranks).map(|item| unpack(table::unhashed(items, item)))
    }

    /// A page of a scan, and the next cursor.
    pub(crate) fn page(&self, cursor: u64, count: usize) -> (Range<usize>, u64) {
        table::page(&self.0.items, cursor, count)
    }

    fn insert_compact(&mut self, member: &[u8]) -> bool {
        let item = self.item(member);
        let Err(spot) = self.find(&item) else { return false };
        match self.0.unpack_for(item.len()) {
            Some(packed) => {
                packed.iter().chain([member]).for_each(|it| _ = self.insert_compact(it))
            }
            None => self.0.items.put(spot, false, &item),
        }
        true
    }

    #[inline(always)]
    fn item(&self, member: &[u8]) -> Item {
        let mut item = Item::new();
        if !self.0.is_packed() {
            item.extend_from_slice(&table::hash(member));
        }
        item.extend_from_slice(member);
        item
    }

    #[inline]
    fn find(&self, item: &[u8]) -> Result<Spot, Spot> {
        let (spot, found) = self.0.items.seek(item);
        if found == Some(item) { Ok(spot) } else { Err(spot) }
    }
}
