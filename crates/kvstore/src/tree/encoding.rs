//! A tree is encoded as its entries in order, so equal contents give equal bytes whatever the
//! shape of the nodes.

use std::fmt;
use std::marker::PhantomData;

use serde::de::{self, SeqAccess, Visitor};
use serde::ser::SerializeSeq;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Tree;
use super::build::Builder;
use super::leaf::Entry;
use super::record::Record;
use crate::Bytes;
use crate::collection::Collection;
use crate::primitives::Borrowed;

/// What is encoded of an entry after its key and its string: its [`Details`], or nothing as `()`.
pub(crate) trait Trailer: Serialize + de::DeserializeOwned {
    fn of(entry: &Entry) -> Self;
    fn details(self) -> Details;
}

/// An entry's deadline, and its value if that is no string.
pub(crate) type Details = (Option<u64>, Option<Collection>);

impl Trailer for () {
    fn of(_: &Entry) {}

    fn details(self) -> Details {
        (None, None)
    }
}

impl Trailer for Details {
    #[inline]
    fn of(entry: &Entry) -> Self {
        (entry.deadline_ms(), entry.share_collection())
    }

    #[inline]
    fn details(self) -> Self {
        self
    }
}

impl Tree {
    /// Encodes the `len` entries whose keys are `from` or the next greater.
    pub(crate) fn encode<D: Trailer, S: Serializer>(
        &self,
        (from, len): (&[u8], usize),
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        let mut entries = serializer.serialize_seq(Some(len))?;
        for place in self.places_from(from).take(len) {
            let (value, trailer) = (place.entry().value(), D::of(place.entry()));
            place.with_key(|key| {
                entries.serialize_element(&(Borrowed(key), Borrowed(value), trailer))
            })?;
        }
        entries.end()
    }

    pub(crate) fn decode<'de, D: Trailer, E: Deserializer<'de>>(
        deserializer: E,
    ) -> Result<Self, E::Error> {
        deserializer.deserialize_seq(TreeVisitor::<D>(PhantomData))
    }
}

/// Only its strings, without deadlines.
impl Serialize for Tree {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.encode::<(), S>((&[], self.len), serializer)
    }
}

impl<'de> Deserialize<'de> for Tree {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::decode::<(), D>(deserializer)
    }
}

struct TreeVisitor<D>(PhantomData<D>);

impl<'de, D: Trailer> Visitor<'de> for TreeVisitor<D> {
    type Value = Tree;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a sequence of keys with their values")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut entries: A) -> Result<Tree, A::Error> {
        let mut builder = Builder::default();
        while let Some((key, value, trailer)) = entries.next_element::<(Bytes, Bytes, D)>()? {
            if key.len() > Record::KEY_BYTES_MAX || value.len() > i32::MAX as usize {
                return Err(de::Error::custom("an entry of a tree is too long"));
            }
            let make = |key: &[u8], fits| match trailer.details() {
                (deadline_ms, None) => Entry::new(key, fits, &value, deadline_ms),
                (deadline_ms, Some(collection)) => {
                    Entry::of_collection(key, collection, deadline_ms)
                }
            };
            if !builder.push(key, make) {
                return Err(de::Error::custom("the keys of a tree are not in order"));
            }
        }
        Ok(builder.finish())
    }
}

/// A tree of which only the deadlines are encoded: each after its key, as eight bytes in big-endian.
#[derive(Clone, Default)]
pub(crate) struct Deadlines(pub(crate) Tree);

impl Deadlines {
    /// Gives them to the entries of `tree`, unless it has them.
    pub(crate) fn give_to(&self, tree: &mut Tree) {
        for place in self.0.places_from(&[]) {
            let deadline_ms = place.entry().deadline_ms();
            place.with_key(|key| {
                if deadline_ms.is_some()
                    && tree.find(key).is_some_and(|it| it.deadline_ms() != deadline_ms)
                {
                    tree.change(key, |entry| entry.set_deadline(deadline_ms));
                }
            });
        }
    }
}

impl Serialize for Deadlines {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let each =
            || self.0.places_from(&[]).filter_map(|it| Some((it, it.entry().deadline_ms()?)));
        let mut deadlines = serializer.serialize_seq(Some(each().count()))?;
        for (place, at_ms) in each() {
            let at_ms = Borrowed(&at_ms.to_be_bytes());
            place.with_key(|key| deadlines.serialize_element(&(Borrowed(key), at_ms)))?;
        }
        deadlines.end()
    }
}

impl<'de> Deserialize<'de> for Deadlines {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (stored, mut builder) = (Tree::deserialize(deserializer)?, Builder::default());
        for place in stored.places_from(&[]) {
            let at_ms = place.entry().value().as_array().ok_or(de::Error::custom("no deadline"))?;
            let at_ms = Some(u64::from_be_bytes(*at_ms));
            builder.push(place.key(), |key, fits| Entry::new(key, fits, &[], at_ms));
        }
        Ok(Self(builder.finish()))
    }
}
