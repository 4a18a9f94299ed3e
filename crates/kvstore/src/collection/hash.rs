//! Hashes. A packed one keeps its fields in the order in which they came, and a larger one is a [`table`].

use std::ops::Range;

use super::rope::Spot;
use super::table::{self, HASH_BYTES};

super::typed! {
    /// Fields, each with a value.
    Hash
}

impl Hash {
    #[inline]
    pub(crate) fn get(&self, field: &[u8]) -> Option<&[u8]> {
        self.find(&table::start_of(field)).1
    }

    /// Returns whether the field is new.
    #[inline]
    pub(crate) fn insert(&mut self, field: &[u8], value: &[u8]) -> bool {
        if let Some(packed) = self.0.unpack_for(field.len() + value.len()) {
            packed.iter().map(table::split).for_each(|(field, value)| self.put_back(field, value));
        }
        let mut item = table::start_of(field);
        let (spot, old) = self.find(&item);
        let is_new = old.is_none();
        item.extend_from_slice(value);
        let item = &item[if self.0.is_packed() { HASH_BYTES } else { 0 }..];
        self.0.items.put(spot, !is_new, item);
        is_new
    }

    /// Returns whether the field was there.
    pub(crate) fn remove(&mut self, field: &[u8]) -> bool {
        let (spot, Some(_)) = self.find(&table::start_of(field)) else { return false };
        self.0.items.remove_at(spot);
        true
    }

    /// Each field with its value.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.range(0..self.len())
    }

    pub(crate) fn range(&self, ranks: Range<usize>) -> impl Iterator<Item = (&[u8], &[u8])> {
        let items = &self.0.items;
        items.range(ranks).map(|item| table::split(table::unhashed(items, item)))
    }

    /// A page of a scan, and the next cursor.
    pub(crate) fn page(&self, cursor: u64, count: usize) -> (Range<usize>, u64) {
        table::page(&self.0.items, cursor, count)
    }

    #[cold]
    fn put_back(&mut self, field: &[u8], value: &[u8]) {
        self.insert(field, value);
    }

    #[inline]
    fn find(&self, start: &[u8]) -> (Spot, Option<&[u8]>) {
        if !self.0.is_packed() {
            return table::find(&self.0.items, start);
        }
        // Fields tend to differ at their ends.
        let start = &start[HASH_BYTES..];
        let (spot, item) = self
            .0
            .items
            .scan(|item| item.get(start.len() - 1) == start.last() && item.starts_with(start));
        (spot, item.map(|item| &item[start.len()..]))
    }
}
