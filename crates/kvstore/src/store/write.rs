//! What is known of an entry without its value, and the ways to change one.

use crate::Bytes;
use crate::collection::{Collection, Kind};
use crate::tree;

#[derive(Clone)]
pub(crate) struct Entry {
    /// Empty unless it `is_string`.
    pub(crate) value: Bytes,
    pub(crate) is_string: bool,
    pub(crate) deadline_ms: Option<u64>,
}

/// An entry without the bytes of its value.
#[derive(Clone, Copy)]
pub(crate) struct Outline {
    pub(crate) kind: Kind,
    /// The length of a string, or the charge of a collection.
    pub(crate) len: usize,
    pub(crate) deadline_ms: Option<u64>,
}

impl Entry {
    #[inline]
    pub(crate) fn of_string(value: Bytes, deadline_ms: Option<u64>) -> Self {
        Self { value, is_string: true, deadline_ms }
    }
}

impl Outline {
    #[inline]
    pub(crate) fn of_string(value: &[u8], deadline_ms: Option<u64>) -> Self {
        Self { kind: Kind::String, len: value.len(), deadline_ms }
    }

    #[inline]
    pub(crate) fn of_collection(collection: &Collection, deadline_ms: Option<u64>) -> Self {
        Self { kind: collection.kind(), len: collection.charge(), deadline_ms }
    }
}

impl From<&tree::Entry> for Outline {
    #[inline]
    fn from(entry: &tree::Entry) -> Self {
        let (kind, len) = entry.measure();
        Self { kind, len, deadline_ms: entry.deadline_ms() }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Write<'a> {
    /// A string, and its deadline.
    Put(&'a Bytes, Option<u64>),
    /// The same for a collection, which the shared layout does not take.
    PutCollection(&'a Collection, Option<u64>),
    /// For a key that holds a string: bytes to write at this offset, after zeros if that is beyond the end.
    Patch(usize, &'a Bytes),
    /// For a key that is present.
    Deadline(Option<u64>),
    Remove,
}

impl Write<'_> {
    /// What it makes of the `old` entry.
    #[inline]
    pub(crate) fn outline(self, old: Option<Outline>) -> Option<Outline> {
        match self {
            Self::Put(value, deadline_ms) => Some(Outline::of_string(value, deadline_ms)),
            Self::PutCollection(it, deadline_ms) => Some(Outline::of_collection(it, deadline_ms)),
            Self::Patch(at, bytes) => {
                old.map(|old| Outline { len: old.len.max(at + bytes.len()), ..old })
            }
            Self::Deadline(deadline_ms) => old.map(|old| Outline { deadline_ms, ..old }),
            Self::Remove => None,
        }
    }
}
