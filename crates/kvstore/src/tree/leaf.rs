//! Leaves, and the entries in them.

use super::node::{Node, Slot, SlotKey};
use crate::Bytes;
use crate::primitives::cow::CowBox;

/// The fences then share a cache line with the prefix and the leaf's reference counts.
pub(super) const LEAF_SLOTS: usize = 32;

/// What is left of two words after the tag and the lengths.
const INLINE_VALUE_MAX: usize = 12;

pub(super) type Leaf = Node<LeafEntry, LEAF_SLOTS, 3>;

/// A key and its value, in two words. Whatever else an entry may carry goes behind a pointer, in
/// a variant of its own, and so costs other entries nothing.
#[derive(Clone)]
pub(super) enum LeafEntry {
    /// A short value whose key fits in the leaf's prefix and head.
    Inline {
        key_len: u16,
        value_len: u8,
        value: [u8; INLINE_VALUE_MAX],
    },
    Boxed(CowBox<Record>),
}

const _: () = assert!(size_of::<Option<LeafEntry>>() == 16);

#[derive(Clone)]
pub(super) struct Record {
    pub(super) key: Bytes,
    pub(super) value: Bytes,
}

impl LeafEntry {
    pub(super) fn new(key: &[u8], fits: bool, value: &Bytes) -> Self {
        Self::inline(key, fits, value).unwrap_or_else(|| {
            Self::Boxed(CowBox::new(Record { key: key.into(), value: value.clone() }))
        })
    }

    #[inline]
    fn inline(key: &[u8], fits: bool, value: &[u8]) -> Option<Self> {
        if !fits || value.len() > INLINE_VALUE_MAX {
            return None;
        }
        let mut padded = [0; INLINE_VALUE_MAX];
        padded[..value.len()].copy_from_slice(value);
        let key_len = key.len().try_into().ok()?;
        Some(Self::Inline { key_len, value_len: value.len() as u8, value: padded })
    }

    #[inline]
    pub(super) fn value(&self) -> Bytes {
        match self {
            Self::Inline { value_len, value, .. } => Bytes::from_padded(value, *value_len),
            Self::Boxed(record) => record.value.clone(),
        }
    }
}

impl Slot for LeafEntry {
    #[inline]
    fn key(&self) -> SlotKey<'_> {
        match self {
            Self::Inline { key_len, .. } => SlotKey::Length(usize::from(*key_len)),
            Self::Boxed(record) => SlotKey::Whole(&record.key),
        }
    }

    fn refit(&mut self, key: &[u8], fits: bool) {
        match self {
            Self::Inline { .. } if fits => {}
            Self::Inline { .. } => *self = Self::new(key, fits, &self.value()),
            Self::Boxed(record) => {
                if let Some(inline) = Self::inline(key, fits, &record.value) {
                    *self = inline;
                }
            }
        }
    }
}

/// A value that has been found, so that it can be measured and replaced in one descent.
pub(crate) struct ValueMut<'a> {
    entry: &'a mut LeafEntry,
    key: &'a [u8],
    fits: bool,
}

impl<'a> ValueMut<'a> {
    /// The value at `index` in `leaf`, if its key is `key`.
    #[inline(always)]
    pub(super) fn at(leaf: &'a mut Leaf, index: usize, key: &'a [u8]) -> Option<Self> {
        let fits = leaf.has_at(index, key).then(|| leaf.fits(key))?;
        Some(Self { fits, entry: leaf.slot_mut(index)?, key })
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        match &*self.entry {
            LeafEntry::Inline { value_len, .. } => usize::from(*value_len),
            LeafEntry::Boxed(record) => record.value.len(),
        }
    }

    #[inline]
    pub(crate) fn set(self, new: &Bytes) {
        match (&mut *self.entry, new.as_array::<8>()) {
            (LeafEntry::Inline { value_len, value, .. }, Some(word)) => {
                *value_len = 8;
                value[..8].copy_from_slice(word);
            }
            (LeafEntry::Boxed(record), _) if !self.fits || new.len() > INLINE_VALUE_MAX => {
                record.make_mut().value = new.clone();
            }
            _ => *self.entry = LeafEntry::new(self.key, self.fits, new),
        }
    }
}
