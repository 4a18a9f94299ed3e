//! A key and its value in one allocation.

use crate::Bytes;
use crate::collection::{Collection, Kind};
use crate::primitives::buffer::{Buffer, block_bytes};
use crate::primitives::pages::Pages;
use crate::primitives::prefetch::LINE_BYTES;

const LENGTH_BYTES: usize = size_of::<u16>();

/// A packed collection starts with its kind and the number of its items.
const PACKED_HEADER_BYTES: usize = 3;

/// The key's length, the key, and then the value.
#[derive(Clone)]
pub(crate) struct Record(Buffer);

impl Record {
    pub(super) const KEY_BYTES_MAX: usize = u16::MAX as usize;

    #[inline]
    pub(super) fn new(key: &[u8], value: &[u8]) -> Self {
        let len = u16::try_from(key.len()).expect("the store's limit on keys is far lower");
        Self(Buffer::concat([&len.to_le_bytes(), key, value]))
    }

    /// Takes the items of a packed `collection`. If they have come from a record of `key`, this is the same block.
    #[inline]
    pub(super) fn pack(key: &[u8], collection: &mut Collection) -> Self {
        let [low, high] = (collection.len() as u16).to_le_bytes();
        let header: [u8; PACKED_HEADER_BYTES] = [collection.kind() as u8, low, high];
        let (key_len, start) = ((key.len() as u16).to_le_bytes(), LENGTH_BYTES + key.len());
        match collection.take_packed() {
            (Some(mut buffer), bytes)
                if buffer.len() - bytes == start + PACKED_HEADER_BYTES
                    && buffer[LENGTH_BYTES..start] == *key =>
            {
                if buffer[start..][..PACKED_HEADER_BYTES] != header {
                    buffer.patch(start, &header);
                }
                Self(buffer)
            }
            (buffer, bytes) => {
                let items = buffer.as_ref().map_or(&[][..], |it| &it[it.len() - bytes..]);
                Self(Buffer::concat([&key_len, key, &header, items]))
            }
        }
    }

    /// Of a packed collection: its kind, and the number and the bytes of its items.
    #[inline]
    pub(super) fn packed(&self) -> (Kind, usize, usize) {
        let value = self.value();
        let len = u16::from_le_bytes([value[1], value[2]]);
        (Kind::ALL[usize::from(value[0])], len.into(), value.len() - PACKED_HEADER_BYTES)
    }

    #[inline]
    pub(super) fn into_collection(self) -> Collection {
        let (kind, len, bytes) = self.packed();
        Collection::from_packed(kind, self.0, len, bytes)
    }

    #[inline]
    pub(super) fn key(&self) -> &[u8] {
        &self.0[LENGTH_BYTES..self.value_start()]
    }

    #[inline]
    pub(super) fn value(&self) -> &[u8] {
        &self.0[self.value_start()..]
    }

    /// The value without a copy. While that lives, a write to the record copies it.
    #[inline]
    pub(super) fn share_value(&self) -> Bytes {
        Bytes::tail_of(&self.0, self.value_start())
    }

    #[inline]
    pub(super) fn set_value(&mut self, value: &[u8]) {
        self.0.replace_from(self.value_start(), value);
    }

    pub(super) fn patch_value(&mut self, at: usize, bytes: &[u8]) {
        self.0.patch(self.value_start() + at, bytes);
    }

    /// The size of the block for a key and a value that have `len` bytes together.
    #[inline]
    pub(crate) fn block_bytes(len: usize) -> usize {
        block_bytes(LENGTH_BYTES + len)
    }

    pub(super) fn visit_block(&mut self, pages: &mut Pages) {
        pages.visit(&mut self.0);
    }

    /// Asks for the lengths and a key of ordinary size.
    #[inline(always)]
    pub(super) fn prefetch_start(&self) {
        self.0.prefetch(LINE_BYTES / 2);
    }

    /// This reads the start.
    #[inline(always)]
    pub(super) fn prefetch(&self, bytes_max: usize) {
        self.0.prefetch(self.0.len().min(bytes_max));
    }

    #[inline]
    fn value_start(&self) -> usize {
        LENGTH_BYTES + usize::from(u16::from_le_bytes([self.0[0], self.0[1]]))
    }
}
