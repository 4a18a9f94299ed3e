//! The byte string that keys and values are made of.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::Arc;

use serde::de::{self, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::prefetch;

/// What is left of three words after the tag and the length.
const INLINE_MAX: usize = 22;

/// An owned, immutable byte string.
///
/// Up to 22 bytes are stored inline. Longer strings are reference-counted, so a clone never
/// allocates.
#[derive(Clone)]
pub struct Bytes(Repr);

#[derive(Clone)]
enum Repr {
    Inline { len: u8, data: [u8; INLINE_MAX] },
    Heap(Arc<[u8]>),
}

impl Bytes {
    /// The first `len` bytes of `padded`. Copying a fixed size saves a call to `memcpy`.
    #[inline]
    pub(crate) fn from_padded<const N: usize>(padded: &[u8; N], len: u8) -> Self {
        let mut data = [0; INLINE_MAX];
        data[..N].copy_from_slice(padded);
        Self(Repr::Inline { len, data })
    }

    pub(crate) fn concat(front: &[u8], back: &[u8]) -> Self {
        let len = front.len() + back.len();
        if len > INLINE_MAX {
            return [front, back].concat().into();
        }
        let mut data = [0; INLINE_MAX];
        data[..front.len()].copy_from_slice(front);
        data[front.len()..len].copy_from_slice(back);
        Self(Repr::Inline { len: len as u8, data })
    }

    /// Starts loading the reference count and the first bytes of a string that is not inline.
    #[inline]
    pub(crate) fn prefetch(&self) {
        if let Repr::Heap(bytes) = &self.0 {
            prefetch::counted(Arc::as_ptr(bytes).cast::<u8>(), prefetch::LINE_BYTES);
        }
    }
}

impl Default for Bytes {
    fn default() -> Self {
        Self::from_padded(&[], 0)
    }
}

impl Deref for Bytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Repr::Inline { len, data } => &data[..usize::from(*len)],
            Repr::Heap(bytes) => bytes,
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
    #[inline]
    fn from(bytes: &[u8]) -> Self {
        if let Ok(word) = <&[u8; 8]>::try_from(bytes) {
            Self::from_padded(word, 8)
        } else if bytes.len() <= INLINE_MAX {
            Self::concat(bytes, &[])
        } else {
            Self(Repr::Heap(bytes.into()))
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
        Ok(bytes.into())
    }

    /// Formats without byte strings, such as JSON, write them as sequences.
    fn visit_seq<A: SeqAccess<'de>>(self, mut sequence: A) -> Result<Bytes, A::Error> {
        let mut bytes = Vec::new();
        while let Some(byte) = sequence.next_element::<u8>()? {
            bytes.push(byte);
        }
        Ok(bytes.into())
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
