//! A collection is encoded as its items in order, so equal contents give equal bytes whatever the shape of
//! the nodes. A snapshot takes a large one in parts.

use std::fmt;

use serde::de::{self, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::rope::Rope;
use super::{Collection, Kind, PACKED_BYTES_MAX, PACKED_ITEMS_MAX};
use crate::Bytes;
use crate::primitives::Borrowed;

impl Collection {
    /// Takes off the first items, which have about so many `bytes`, unless they are all.
    pub(crate) fn cut_part(&mut self, bytes: usize) -> Option<Self> {
        let mut taken = 0;
        let count = self.items.iter().chain(self.index.iter()).position(|item| {
            let before = taken;
            taken += item.len() + 1;
            before >= bytes
        })?;
        let mut part = self.clone();
        let counts = [count, count.saturating_sub(self.len())];
        let ropes = [(&mut part.items, &mut self.items), (&mut part.index, &mut self.index)];
        for ((front, rest), count) in ropes.into_iter().zip(counts) {
            front.remove(count..usize::MAX);
            rest.remove(0..count);
        }
        Some(part)
    }

    /// Returns whether `part` can follow those that this is made of.
    pub(crate) fn append_part(&mut self, part: &Self) -> bool {
        let follows = self.kind == part.kind && !self.is_packed() && !part.is_packed();
        if follows {
            part.items.iter().for_each(|item| self.items.push(item));
            part.index.iter().for_each(|item| self.index.push(item));
        }
        follows
    }
}

impl Serialize for Collection {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (self.kind, self.is_packed(), &self.items, &self.index).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Collection {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (kind, is_packed, mut items, index) =
            <(Kind, bool, Rope, Rope)>::deserialize(deserializer)?;
        // The last item that was let in may have passed the bound by its length.
        let is_small = items.len() <= PACKED_ITEMS_MAX && items.bytes() <= 2 * PACKED_BYTES_MAX;
        if kind == Kind::String
            || is_packed && (!is_small || kind == Kind::Stream || index.len() > 0)
        {
            return Err(de::Error::custom("not a form that a collection can have"));
        }
        if is_packed {
            items = items.into_one_leaf();
        }
        Ok(Self { kind, items, index })
    }
}

impl Rope {
    fn into_one_leaf(self) -> Self {
        let mut packed = Self::new(true);
        self.iter().for_each(|item| packed.push(item));
        packed
    }
}

impl Serialize for Rope {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter().map(Borrowed))
    }
}

impl<'de> Deserialize<'de> for Rope {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(RopeVisitor)
    }
}

struct RopeVisitor;

impl<'de> Visitor<'de> for RopeVisitor {
    type Value = Rope;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a sequence of byte strings")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Rope, A::Error> {
        let mut rope = Rope::default();
        while let Some(item) = items.next_element::<Bytes>()? {
            if item.len() > i32::MAX as usize {
                return Err(de::Error::custom("an element of a collection is too long"));
            }
            rope.push(&item);
        }
        Ok(rope)
    }
}
