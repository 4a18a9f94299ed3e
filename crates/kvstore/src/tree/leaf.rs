//! Leaves, and the entries in them.

use super::due::Due;
use super::node::{Node, Slot, SlotKey};
use super::record::Record;
use crate::Bytes;
use crate::collection::{Collection, Kind};
use crate::primitives::cow::CowBox;
use crate::primitives::pages::Pages;
use crate::primitives::prefetch::LINE_BYTES;

/// The fences then share a cache line with the prefix and the leaf's reference counts.
pub(super) const LEAF_SLOTS: usize = 32;

/// What is left of two words after the tag and the lengths.
const INLINE_VALUE_MAX: usize = 12;

/// Once these have come, the processor sees by itself that more are read in a row.
const PREFETCHED_STRING_BYTES: usize = 4 * LINE_BYTES;
/// It does so later where each item's length leads to the next.
const PREFETCHED_PACKED_BYTES: usize = 12 * LINE_BYTES;

pub(super) type Leaf = Node<Entry, LEAF_SLOTS, 3>;

/// A key with its value and deadline, in two words.
#[derive(Clone)]
pub(crate) struct Entry(Repr);

#[derive(Clone)]
enum Repr {
    /// A short value without a deadline, whose key fits in the leaf's prefix and head.
    Inline {
        key_len: u16,
        value_len: u8,
        value: [u8; INLINE_VALUE_MAX],
    },
    Record(Record, Due),
    /// With a deadline that a [`Due`] cannot hold.
    Distant(Box<(Record, u64)>),
    /// A small collection.
    Packed(Record, Due),
    /// Any other collection.
    Boxed(CowBox<Boxed>, Due),
}

#[derive(Clone)]
struct Boxed {
    key: Bytes,
    deadline_ms: Option<u64>,
    collection: Collection,
}

const _: () = assert!(size_of::<Option<Entry>>() == 16);

impl Entry {
    #[inline]
    pub(super) fn new(key: &[u8], fits: bool, value: &[u8], deadline_ms: Option<u64>) -> Self {
        let inline = Self::inline(key, fits && deadline_ms.is_none(), value);
        inline.unwrap_or_else(|| Self::of_record(Record::new(key, value), deadline_ms))
    }

    #[inline]
    fn inline(key: &[u8], fits: bool, value: &[u8]) -> Option<Self> {
        if !fits || value.len() > INLINE_VALUE_MAX {
            return None;
        }
        let mut padded = [0; INLINE_VALUE_MAX];
        padded[..value.len()].copy_from_slice(value);
        let key_len = key.len().try_into().ok()?;
        Some(Self(Repr::Inline { key_len, value_len: value.len() as u8, value: padded }))
    }

    #[inline]
    fn of_record(record: Record, deadline_ms: Option<u64>) -> Self {
        Self(match (deadline_ms, Due::of(deadline_ms)) {
            (Some(at_ms), Due::NEVER) => Repr::Distant(Box::new((record, at_ms))),
            (_, due) => Repr::Record(record, due),
        })
    }

    #[inline]
    pub(super) fn of_collection(
        key: &[u8],
        mut collection: Collection,
        deadline_ms: Option<u64>,
    ) -> Self {
        let due = Due::of(deadline_ms);
        Self(match collection.is_packed() && due.deadline_ms() == deadline_ms {
            true => Repr::Packed(Record::pack(key, &mut collection), due),
            false => {
                Repr::Boxed(CowBox::new(Boxed { key: key.into(), deadline_ms, collection }), due)
            }
        })
    }

    #[inline]
    pub(crate) fn is_string(&self) -> bool {
        !matches!(self.0, Repr::Packed(..) | Repr::Boxed(..))
    }

    /// The kind of the value, and the length of a string or the charge of a collection.
    #[inline]
    pub(crate) fn measure(&self) -> (Kind, usize) {
        match &self.0 {
            Repr::Packed(record, _) => {
                let (kind, len, bytes) = record.packed();
                (kind, kind.charge_packed(len, bytes))
            }
            Repr::Boxed(boxed, _) => (boxed.collection.kind(), boxed.collection.charge()),
            _ => (Kind::String, self.value().len()),
        }
    }

    /// The collection, to keep. Nothing of it is copied.
    #[inline]
    pub(crate) fn share_collection(&self) -> Option<Collection> {
        match &self.0 {
            Repr::Packed(record, _) => Some(record.clone().into_collection()),
            Repr::Boxed(boxed, _) => Some(boxed.collection.clone()),
            _ => None,
        }
    }

    /// The collection, unless it is packed in its record.
    #[inline]
    pub(crate) fn large_collection(&self) -> Option<&Collection> {
        if let Repr::Boxed(boxed, _) = &self.0 { Some(&boxed.collection) } else { None }
    }

    /// The string. It is empty for a collection.
    #[inline]
    pub(crate) fn value(&self) -> &[u8] {
        match &self.0 {
            Repr::Inline { value_len, value, .. } => &value[..usize::from(*value_len)],
            Repr::Record(record, _) => record.value(),
            Repr::Distant(distant) => distant.0.value(),
            Repr::Packed(..) | Repr::Boxed(..) => &[],
        }
    }

    /// The same, to keep. A long one is not copied.
    #[inline]
    pub(crate) fn share_value(&self) -> Bytes {
        match &self.0 {
            Repr::Inline { value_len, value, .. } => Bytes::from_padded(value, *value_len),
            Repr::Record(record, _) => record.share_value(),
            Repr::Distant(distant) => distant.0.share_value(),
            Repr::Packed(..) | Repr::Boxed(..) => Bytes::default(),
        }
    }

    #[inline]
    pub(crate) fn deadline_ms(&self) -> Option<u64> {
        match &self.0 {
            Repr::Inline { .. } => None,
            Repr::Record(_, due) | Repr::Packed(_, due) => due.deadline_ms(),
            Repr::Boxed(boxed, _) => boxed.deadline_ms,
            Repr::Distant(distant) => Some(distant.1),
        }
    }

    #[inline]
    pub(super) fn due(&self) -> Due {
        match self.0 {
            Repr::Record(_, due) | Repr::Packed(_, due) | Repr::Boxed(_, due) => due,
            _ => Due::NEVER,
        }
    }

    /// Follows [`prefetch_key`](Slot::prefetch_key), and asks for what that block leads to.
    #[inline(always)]
    pub(super) fn prefetch_rest(&self) {
        match &self.0 {
            Repr::Record(record, _) => record.prefetch(PREFETCHED_STRING_BYTES),
            Repr::Packed(record, _) => record.prefetch(PREFETCHED_PACKED_BYTES),
            Repr::Boxed(boxed, _) => {
                boxed.key.prefetch();
                boxed.collection.prefetch();
            }
            _ => {}
        }
    }
}

impl Slot for Entry {
    #[inline]
    fn key(&self) -> SlotKey<'_> {
        match &self.0 {
            Repr::Inline { key_len, .. } => SlotKey::Length(usize::from(*key_len)),
            Repr::Record(record, _) | Repr::Packed(record, _) => SlotKey::Whole(record.key()),
            Repr::Boxed(boxed, _) => SlotKey::Whole(&boxed.key),
            Repr::Distant(distant) => SlotKey::Whole(distant.0.key()),
        }
    }

    fn refit(&mut self, key: &[u8], fits: bool) {
        match &self.0 {
            Repr::Inline { .. } if !fits => *self = Self::new(key, fits, self.value(), None),
            Repr::Record(record, Due::NEVER) => {
                if let Some(inline) = Self::inline(key, fits, record.value()) {
                    *self = inline;
                }
            }
            _ => {}
        }
    }

    #[inline(always)]
    fn prefetch_key(&self) {
        match &self.0 {
            Repr::Record(record, _) | Repr::Packed(record, _) => record.prefetch_start(),
            Repr::Boxed(boxed, _) => boxed.prefetch(size_of::<Boxed>()),
            _ => {}
        }
    }

    fn visit_block(&mut self, pages: &mut Pages) {
        match &mut self.0 {
            Repr::Inline { .. } => {}
            Repr::Record(record, _) | Repr::Packed(record, _) => record.visit_block(pages),
            Repr::Boxed(boxed, _) if boxed.is_shared() => {}
            Repr::Boxed(boxed, _) => {
                pages.visit(boxed);
                boxed.make_mut().collection.visit_blocks(pages);
            }
            Repr::Distant(distant) => distant.0.visit_block(pages),
        }
    }
}

/// An entry that has been found, so that it can be looked at and changed in one descent.
pub(crate) struct EntryMut<'a> {
    entry: &'a mut Entry,
    key: &'a [u8],
    fits: bool,
}

impl<'a> EntryMut<'a> {
    /// The entry at `index` in `leaf`, if its key is `key`.
    #[inline(always)]
    pub(super) fn at(leaf: &'a mut Leaf, index: usize, key: &'a [u8]) -> Option<Self> {
        let fits = leaf.has_at(index, key).then(|| leaf.fits(key))?;
        Some(Self { fits, entry: leaf.slot_mut(index)?, key })
    }

    #[inline]
    pub(crate) fn get(&self) -> &Entry {
        self.entry
    }

    #[inline(always)]
    pub(crate) fn set(&mut self, new: &[u8], deadline_ms: Option<u64>) {
        let is_inline = self.fits && deadline_ms.is_none() && new.len() <= INLINE_VALUE_MAX;
        let new_due = Due::of(deadline_ms);
        match (&mut self.entry.0, new.as_array::<8>()) {
            (Repr::Inline { value_len, value, .. }, Some(word)) if is_inline => {
                *value_len = 8;
                value[..8].copy_from_slice(word);
            }
            (Repr::Record(record, due), _)
                if !is_inline && new_due.deadline_ms() == deadline_ms =>
            {
                record.set_value(new);
                *due = new_due;
            }
            _ => *self.entry = Entry::new(self.key, self.fits, new, deadline_ms),
        }
    }

    pub(crate) fn set_deadline(&mut self, deadline_ms: Option<u64>) {
        if deadline_ms != self.entry.deadline_ms() {
            match self.entry.share_collection() {
                Some(collection) => self.set_collection(collection, deadline_ms),
                None => self.rebuild(deadline_ms, |_| ()),
            }
        }
    }

    pub(crate) fn set_collection(&mut self, collection: Collection, deadline_ms: Option<u64>) {
        *self.entry = Entry::of_collection(self.key, collection, deadline_ms);
    }

    /// Lends the collection, if it is one. Whatever nobody shares of it is changed in place.
    #[inline]
    pub(crate) fn edit<R>(&mut self, edit: impl FnOnce(&mut Collection) -> R) -> Option<R> {
        if let Repr::Boxed(boxed, _) = &mut self.entry.0 {
            return Some(edit(&mut boxed.make_mut().collection));
        }
        match self.take() {
            Entry(Repr::Packed(record, due)) => {
                let mut collection = record.into_collection();
                let outcome = edit(&mut collection);
                match collection.is_packed() {
                    true => {
                        self.entry.0 = Repr::Packed(Record::pack(self.key, &mut collection), due)
                    }
                    false => self.set_collection(collection, due.deadline_ms()),
                }
                Some(outcome)
            }
            string => {
                *self.entry = string;
                None
            }
        }
    }

    /// Writes `bytes` over those at `at` in the value. Any gap before them is filled with zeros.
    pub(crate) fn patch(&mut self, at: usize, bytes: &[u8]) {
        self.rebuild(self.entry.deadline_ms(), |record| record.patch_value(at, bytes));
    }

    fn rebuild(&mut self, deadline_ms: Option<u64>, change: impl FnOnce(&mut Record)) {
        let mut record = match self.take() {
            Entry(Repr::Record(record, _)) => record,
            Entry(Repr::Distant(distant)) => distant.0,
            inline => Record::new(self.key, inline.value()),
        };
        change(&mut record);
        *self.entry = Entry::of_record(record, deadline_ms);
        self.entry.refit(self.key, self.fits);
    }

    #[inline]
    fn take(&mut self) -> Entry {
        std::mem::replace(
            self.entry,
            Entry(Repr::Inline { key_len: 0, value_len: 0, value: [0; _] }),
        )
    }
}
