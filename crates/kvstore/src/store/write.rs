//! What is known of an entry without its value, and the ways to change one.

use crate::Bytes;
use crate::tree;

#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) value: Bytes,
    pub(crate) deadline_ms: Option<u64>,
}

/// An entry without the bytes of its value.
#[derive(Clone, Copy)]
pub(crate) struct Outline {
    pub(crate) len: usize,
    pub(crate) deadline_ms: Option<u64>,
}

impl Entry {
    #[inline]
    pub(crate) fn outline(&self) -> Outline {
        Outline { len: self.value.len(), deadline_ms: self.deadline_ms }
    }
}

impl From<&tree::Entry> for Outline {
    #[inline]
    fn from(entry: &tree::Entry) -> Self {
        Self { len: entry.value().len(), deadline_ms: entry.deadline_ms() }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Write<'a> {
    /// A value, and its deadline.
    Put(&'a Bytes, Option<u64>),
    /// For a key that is present: bytes to write at this offset, after zeros if that is beyond the end.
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
            Self::Put(value, deadline_ms) => Some(Outline { len: value.len(), deadline_ms }),
            Self::Patch(at, bytes) => {
                old.map(|old| Outline { len: old.len.max(at + bytes.len()), ..old })
            }
            Self::Deadline(deadline_ms) => old.map(|old| Outline { deadline_ms, ..old }),
            Self::Remove => None,
        }
    }
}
