//! The byte string that keys and values are made of.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

use serde::de::{self, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::primitives::buffer::Buffer;
use crate::primitives::pages::{Block, Movable};

const INLINE_MAX: usize = 16;

/// An owned, immutable byte string, shorter than 4 GiB.
///
/// Up to 16 bytes are stored inline. Longer strings are reference-counted, so a clone never
/// allocates.
#[derive(Clone)]
pub struct Bytes(Repr);

/// Three whole words in either form. Anything that is written by the byte and then moved by the word
/// makes the processor wait for its stores, and commands are moved often.
#[derive(Clone)]
enum Repr {
    Inline {
        data: [u8; INLINE_MAX],
        len: Len,
    },
    /// The end of a buffer. Its length is known without a look at that.
    Heap {
        buffer: Buffer,
        len: usize,
    },
}

/// A length up to [`INLINE_MAX`]. Its word has values to spare, for the tags of what encloses it.
#[derive(Clone, Copy)]
#[repr(usize)]
#[rustfmt::skip]
enum Len { L0, L1, L2, L3, L4, L5, L6, L7, L8, L9, L10, L11, L12, L13, L14, L15, L16 }

impl Len {
    #[inline]
    fn of(len: usize) -> Self {
        use Len::*;
        [L0, L1, L2, L3, L4, L5, L6, L7, L8, L9, L10, L11, L12, L13, L14, L15, L16][len]
    }
}

impl Bytes {
    #[inline]
    fn inline(number: u128, len: usize) -> Self {
        Self(Repr::Inline { data: number.to_le_bytes(), len: Len::of(len) })
    }

    /// The first `len` bytes of `padded`.
    #[inline]
    pub(crate) fn from_padded<const N: usize>(padded: &[u8; N], len: u8) -> Self {
        Self::inline(little_endian(padded), len.into())
    }

    #[inline]
    pub(crate) fn concat(front: &[u8], back: &[u8]) -> Self {
        let len = front.len() + back.len();
        if len > INLINE_MAX {
            return Self(Repr::Heap { buffer: Buffer::concat([front, back]), len });
        }
        let back = little_endian(back).unbounded_shl(8 * front.len() as u32);
        Self::inline(little_endian(front) | back, len)
    }

    /// The bytes of `buffer` from `start` on.
    #[inline]
    pub(crate) fn tail_of(buffer: &Buffer, start: usize) -> Self {
        match &buffer[start..] {
            short if short.len() <= INLINE_MAX => short.into(),
            long => Self(Repr::Heap { buffer: buffer.clone(), len: long.len() }),
        }
    }

    /// Writes `bytes` over those at `at`, in place if no clone shares them. Any gap before them is filled
    /// with zeros.
    pub(crate) fn patch(&mut self, at: usize, bytes: &[u8]) {
        let mut buffer = match std::mem::take(self) {
            Self(Repr::Heap { buffer, len }) if len == buffer.len() => buffer,
            other => Buffer::copy_of(&other),
        };
        buffer.patch(at, bytes);
        *self = Self::tail_of(&buffer, 0);
    }

    /// The length, without a look at the bytes.
    #[inline]
    pub(crate) fn known_len(&self) -> usize {
        match self.0 {
            Repr::Inline { len, .. } => len as usize,
            Repr::Heap { len, .. } => len,
        }
    }

    /// Starts loading the first bytes of a string that is not inline.
    #[inline]
    pub(crate) fn prefetch(&self) {
        if let Repr::Heap { buffer, .. } = &self.0 {
            buffer.prefetch(2 * INLINE_MAX);
        }
    }
}

/// Up to 16 bytes as a number, by two loads that may overlap and no call to `memcpy`.
#[inline(always)]
fn little_endian(bytes: &[u8]) -> u128 {
    let len = bytes.len() as u32;
    if let (Some(first), Some(last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        let high = u64::from_le_bytes(*last).unbounded_shr(8 * (16 - len));
        u128::from(u64::from_le_bytes(*first)) | u128::from(high) << 64
    } else {
        bytes.iter().rev().fold(0_u64, |number, &byte| number << 8 | u64::from(byte)).into()
    }
}

impl Default for Bytes {
    fn default() -> Self {
        Self::inline(0, 0)
    }
}

impl Movable for Bytes {
    fn block(&self) -> Option<Block> {
        if let Repr::Heap { buffer, .. } = &self.0 { buffer.block() } else { None }
    }

    fn reallocate(&mut self) {
        if let Repr::Heap { buffer, .. } = &mut self.0 {
            buffer.reallocate();
        }
    }
}

impl Deref for Bytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Repr::Inline { len, data } => &data[..*len as usize],
            Repr::Heap { buffer, len } => &buffer[buffer.len() - len..],
        }
    }
}

impl AsRef<[u8]> for Bytes {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Borrow<[u8]> for Bytes {
    #[inline]
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl From<&[u8]> for Bytes {
    #[inline(always)]
    fn from(bytes: &[u8]) -> Self {
        if bytes.len() <= INLINE_MAX {
            Self::inline(little_endian(bytes), bytes.len())
        } else {
            Self(Repr::Heap { buffer: Buffer::copy_of(bytes), len: bytes.len() })
        }
    }
}

impl<const N: usize> From<[u8; N]> for Bytes {
    #[inline]
    fn from(bytes: [u8; N]) -> Self {
        bytes.as_slice().into()
    }
}

impl<const N: usize> From<&[u8; N]> for Bytes {
    #[inline]
    fn from(bytes: &[u8; N]) -> Self {
        bytes.as_slice().into()
    }
}

impl From<Vec<u8>> for Bytes {
    fn from(bytes: Vec<u8>) -> Self {
        bytes.as_slice().into()
    }
}

impl From<&str> for Bytes {
    fn from(text: &str) -> Self {
        text.as_bytes().into()
    }
}

impl From<String> for Bytes {
    fn from(text: String) -> Self {
        text.as_bytes().into()
    }
}

impl PartialEq for Bytes {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Bytes {}

impl PartialOrd for Bytes {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Bytes {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(&**other)
    }
}

impl Hash for Bytes {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (**self).hash(hasher);
    }
}

impl fmt::Debug for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.escape_ascii())
    }
}

impl Serialize for Bytes {
    #[inline]
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self)
    }
}

/// Encodes as a [`Bytes`] does.
pub(crate) struct Borrowed<'a>(pub(crate) &'a [u8]);

impl Serialize for Borrowed<'_> {
    #[inline]
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

impl<'de> Deserialize<'de> for Bytes {
    #[inline]
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_bytes(BytesVisitor)
    }
}

struct BytesVisitor;

impl<'de> Visitor<'de> for BytesVisitor {
    type Value = Bytes;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a byte string")
    }

    #[inline]
    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<Bytes, E> {
        if bytes.len() > Buffer::LEN_MAX {
            return Err(E::invalid_length(bytes.len(), &self));
        }
        Ok(bytes.into())
    }

    /// Formats without byte strings, such as JSON, write them as sequences.
    fn visit_seq<A: SeqAccess<'de>>(self, mut sequence: A) -> Result<Bytes, A::Error> {
        let mut bytes = Vec::new();
        while let Some(byte) = sequence.next_element::<u8>()? {
            bytes.push(byte);
        }
        self.visit_bytes(&bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_survives_splitting_and_encoding() {
        for len in 0..50 {
            let plain: Vec<u8> = (0..len).collect();
            let bytes = Bytes::from(plain.as_slice());
            assert_eq!(*bytes, *plain);
            assert_eq!(matches!(bytes.0, Repr::Inline { .. }), plain.len() <= INLINE_MAX);

            let (front, back) = plain.split_at(plain.len() / 3);
            assert_eq!(Bytes::concat(front, back), bytes);

            let encoded = postcard::to_stdvec(&bytes).unwrap();
            assert_eq!(encoded, [&[len], plain.as_slice()].concat());
            assert_eq!(postcard::from_bytes(&encoded), Ok(bytes));
        }
    }

    #[test]
    fn takes_three_words() {
        assert_eq!(size_of::<Option<Bytes>>(), 24);
    }
}
