//! Hashes. A packed one keeps its fields in the order in which they came, and a larger one is a [`table`].

use std::ops::Range;

use super::table::{self, HASH_BYTES};

super::typed! {
    /// Fields, each with a value.
    Hash
}

impl Hash {
    #[inline]
    pub(crate) fn get(&self, field: &[u8]) -> Option<&[u8]> {
        Some(self.find(&table::start_of(field)).ok()?.1)
    }

    /// Returns whether the field is new.
    #[inline]
    pub(crate) fn insert(&mut self, field: &[u8], value: &[u8]) -> bool {
        if let Some(packed) = self.0.unpack_for(field.len() + value.len()) {
            packed.iter().map(table::split).for_each(|(field, value)| self.put_back(field, value));
        }
        let mut item = table::start_of(field);
        let place = self.find(&item).map(|(rank, _)| rank);
        item.extend_from_slice(value);
        let item = &item[if self.0.is_packed() { HASH_BYTES } else { 0 }..];
        match place {
            Ok(rank) => self.0.items.replace(rank, item),
            Err(rank) => self.0.items.insert(rank, item),
        }
        place.is_err()
    }

    /// Returns whether the field was there.
    pub(crate) fn remove(&mut self, field: &[u8]) -> bool {
        let Ok((rank, _)) = self.find(&table::start_of(field)) else { return false };
        self.0.items.remove(rank..rank + 1);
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
    fn find(&self, start: &[u8]) -> Result<(usize, &[u8]), usize> {
        if !self.0.is_packed() {
            return table::find(&self.0.items, start);
        }
        // Fields tend to differ at their ends.
        let (start, mut items) = (&start[HASH_BYTES..], self.0.items.iter().enumerate());
        let found = items.find_map(|(rank, item)| {
            (item.get(start.len() - 1) == start.last()).then_some(())?;
            Some((rank, item.strip_prefix(start)?))
        });
        found.ok_or(self.len())
    }
}
