//! The values that are not strings. They know nothing of keys or commands.
//!
//! Every [`Collection`] is two [ropes](rope) of byte strings, its items. Each type gives the items its own
//! meaning, so that sharing, charging, encoding and freeing are the same for all. Items may come from a
//! file, so none can make a type panic.

mod compact;
mod encoding;
pub(crate) mod garbage;
mod hash;
mod list;
mod rope;
mod set;
mod sorted_set;
pub(crate) mod stream;
mod table;

use serde::{Deserialize, Serialize};

pub(crate) use self::hash::Hash;
pub(crate) use self::list::{End, List};
use self::rope::Rope;
pub(crate) use self::set::Set;
pub(crate) use self::sorted_set::{Scored, SortedSet};
use crate::Bytes;
use crate::primitives::buffer::Buffer;
use crate::primitives::pages::Pages;

/// A collection stays packed up to so many items and bytes, which a write may have to scan and move.
const PACKED_ITEMS_MAX: usize = 512;
const PACKED_BYTES_MAX: usize = 8 << 10;

/// What a collection is charged for not being packed.
const LARGE_BYTES: usize = 192;

/// The type of a key's value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Kind {
    #[default]
    String,
    Hash,
    List,
    Set,
    SortedSet,
    Stream,
}

impl Kind {
    /// Each at the place of its number.
    pub(crate) const ALL: [Self; 6] =
        [Self::String, Self::Hash, Self::List, Self::Set, Self::SortedSet, Self::Stream];

    /// As `TYPE` gives it.
    pub(crate) fn name(self) -> &'static str {
        ["string", "hash", "list", "set", "zset", "stream"][self as usize]
    }

    /// What is charged for a packed collection: no less than its items take once they are unpacked.
    #[inline]
    pub(crate) fn charge_packed(self, len: usize, bytes: usize) -> usize {
        with_nodes(match self {
            Self::Hash | Self::Set => bytes + 5 * len,
            Self::SortedSet => 2 * bytes + 8 * len,
            _ => bytes,
        })
    }
}

#[inline]
fn with_nodes(item_bytes: usize) -> usize {
    item_bytes + item_bytes / 8
}

/// A value of any type.
#[derive(Clone)]
pub(crate) enum Object {
    String(Bytes),
    Collection(Collection),
}

/// A hash, list, set, sorted set or stream. Cloning takes constant time.
#[derive(Clone, Default)]
pub(crate) struct Collection {
    kind: Kind,
    /// One for each element.
    items: Rope,
    /// Whatever else its type needs.
    index: Rope,
}

/// A [`Collection`] of one kind. The default is empty.
pub(crate) trait Typed: Default + From<Collection> + Into<Collection> {
    const KIND: Kind;

    fn lend(collection: &mut Collection) -> &mut Self;
}

/// Declares a type of collection.
macro_rules! typed {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone)]
        #[repr(transparent)]
        pub(crate) struct $name(super::Collection);

        impl super::Typed for $name {
            const KIND: super::Kind = super::Kind::$name;

            #[inline]
            #[allow(unsafe_code)]
            fn lend(collection: &mut super::Collection) -> &mut Self {
                debug_assert_eq!(collection.kind, super::Kind::$name);
                // SAFETY: It is a transparent wrapper, and any collection is valid as one.
                unsafe { &mut *std::ptr::from_mut(collection).cast() }
            }
        }

        impl Default for $name {
            fn default() -> Self {
                Self(super::Collection::new(super::Kind::$name))
            }
        }

        impl From<super::Collection> for $name {
            #[inline]
            fn from(collection: super::Collection) -> Self {
                debug_assert_eq!(collection.kind, super::Kind::$name);
                Self(collection)
            }
        }

        impl From<$name> for super::Collection {
            #[inline]
            fn from(typed: $name) -> Self {
                typed.0
            }
        }

        impl AsRef<super::Collection> for $name {
            #[inline]
            fn as_ref(&self) -> &super::Collection {
                &self.0
            }
        }

        impl $name {
            #[inline]
            pub(crate) fn len(&self) -> usize {
                self.0.len()
            }
        }
    };
}
use typed;

/// What an edit has done to a collection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Edited {
    Nothing,
    /// Such as a stream's groups.
    Index,
    Elements,
}

impl Collection {
    pub(crate) fn new(kind: Kind) -> Self {
        Self { kind, items: Rope::new(kind != Kind::Stream), index: Rope::default() }
    }

    /// The one whose `len` items are the last `bytes` of `buffer`, as [`take_packed`](Self::take_packed) gave them.
    #[inline]
    pub(crate) fn from_packed(kind: Kind, buffer: Buffer, len: usize, bytes: usize) -> Self {
        Self { kind, items: Rope::from_packed(buffer, len, bytes), index: Rope::default() }
    }

    /// For one that is packed: a buffer that ends with its items, and how many bytes those are.
    #[inline]
    pub(crate) fn take_packed(&mut self) -> (Option<Buffer>, usize) {
        self.items.take_packed()
    }

    #[inline]
    pub(crate) fn kind(&self) -> Kind {
        self.kind
    }

    /// The number of its elements.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.items.len()
    }

    /// Whether its key should go. Only a stream outlasts its elements.
    #[inline]
    pub(crate) fn is_spent(&self) -> bool {
        self.len() == 0 && self.kind != Kind::Stream
    }

    /// Whether it is small, and has always been.
    #[inline]
    pub(crate) fn is_packed(&self) -> bool {
        self.items.is_packed()
    }

    /// What it counts towards the memory limit. That goes by its items alone, and so is the same on every replica.
    #[inline]
    pub(crate) fn charge(&self) -> usize {
        match self.is_packed() {
            true => self.kind.charge_packed(self.len(), self.items.bytes()),
            false => with_nodes(self.items.bytes() + self.index.bytes()) + LARGE_BYTES,
        }
    }

    /// The most that adding so many `words`, of so many `bytes` together, adds to the charge.
    #[inline]
    pub(crate) fn growth_max(words: usize, bytes: usize) -> usize {
        3 * bytes + 48 * words + 2 * LARGE_BYTES
    }

    /// No item is longer. Replicas may differ in it.
    pub(crate) fn item_bytes_max(&self) -> usize {
        self.items.item_bytes_max()
    }

    /// Asks for what any command reads first.
    #[inline]
    pub(crate) fn prefetch(&self) {
        self.items.prefetch();
        self.index.prefetch();
    }

    /// Asks for where each collection has a field or a member of that name.
    pub(crate) fn prefetch_names<'a>(lookups: impl Iterator<Item = (&'a Self, &'a [u8])>) {
        Rope::prefetch_searches(lookups.filter_map(|(collection, name)| {
            let (rope, hash) = match collection.kind {
                Kind::Hash => (&collection.items, table::hash(name)),
                Kind::Set => (&collection.items, table::hash(&compact::pack(name))),
                Kind::SortedSet => (&collection.index, table::hash(name)),
                _ => return None,
            };
            Some((rope, u64::from(u32::from_be_bytes(hash)) << 32))
        }));
    }

    /// Where its two ropes are and what they hold, which is the same for a clone until either changes.
    pub(crate) fn roots(&self) -> [(usize, usize); 2] {
        [&self.items, &self.index].map(|rope| (rope.address(), with_nodes(rope.bytes())))
    }

    /// Shows `pages` its blocks, unless they are too many for one step or a snapshot shares them.
    pub(crate) fn visit_blocks(&mut self, pages: &mut Pages) {
        [&mut self.items, &mut self.index].into_iter().for_each(|rope| rope.visit_blocks(pages));
    }

    /// Lends it to `edit` as its type.
    #[inline]
    pub(crate) fn edit<T: Typed>(&mut self, edit: impl FnOnce(&mut T)) -> Edited {
        (self.items.changes, self.index.changes) = (0, 0);
        edit(T::lend(self));
        match (self.items.changes, self.index.changes) {
            (1.., _) => Edited::Elements,
            (_, 1..) => Edited::Index,
            _ => Edited::Nothing,
        }
    }

    /// In how many places the [edit](Self::edit) that has just ended has changed it.
    #[inline]
    pub(crate) fn changes(&self) -> usize {
        usize::from(self.items.changes) + usize::from(self.index.changes)
    }

    /// If it is packed, and has no room for one more item of so many `bytes`: empties it, and returns its
    /// items for the caller to put back.
    #[inline]
    fn unpack_for(&mut self, bytes: usize) -> Option<Rope> {
        let is_full =
            self.len() >= PACKED_ITEMS_MAX || self.items.bytes() + bytes > PACKED_BYTES_MAX;
        (self.is_packed() && is_full).then(|| std::mem::take(&mut self.items))
    }
}
