//! A tree is encoded as its entries in order, so equal contents give equal bytes whatever the
//! shape of the nodes.

use std::fmt;
use std::marker::PhantomData;

use serde::de::{self, SeqAccess, Visitor};
use serde::ser::SerializeSeq;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Tree;
use super::build::Builder;
use super::record::Record;
use crate::Bytes;

/// What is encoded of an entry's deadline: all of it as an `Option<u64>`, or nothing as `()`.
pub(crate) trait Deadline: Serialize + de::DeserializeOwned {
    fn of(deadline_ms: Option<u64>) -> Self;
    fn ms(self) -> Option<u64>;
}

impl Deadline for () {
    fn of(_: Option<u64>) {}

    fn ms(self) -> Option<u64> {
        None
    }
}

impl Deadline for Option<u64> {
    fn of(deadline_ms: Self) -> Self {
        deadline_ms
    }

    fn ms(self) -> Self {
        self
    }
}

/// Encodes as a [`Bytes`] does.
struct Borrowed<'a>(&'a [u8]);

impl Serialize for Borrowed<'_> {
    #[inline]
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

impl Tree {
    /// Encodes the `len` entries whose keys are `from` or the next greater.
    pub(crate) fn encode<D: Deadline, S: Serializer>(
        &self,
        (from, len): (&[u8], usize),
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        let mut entries = serializer.serialize_seq(Some(len))?;
        for place in self.places_from(from).take(len) {
            let (value, deadline) = (place.entry().value(), D::of(place.entry().deadline_ms()));
            place.with_key(|key| {
                entries.serialize_element(&(Borrowed(key), Borrowed(value), deadline))
            })?;
        }
        entries.end()
    }

    pub(crate) fn decode<'de, D: Deadline, E: Deserializer<'de>>(
        deserializer: E,
    ) -> Result<Self, E::Error> {
        deserializer.deserialize_seq(TreeVisitor::<D>(PhantomData))
    }
}

/// Without deadlines.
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

impl<'de, D: Deadline> Visitor<'de> for TreeVisitor<D> {
    type Value = Tree;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a sequence of keys with their values")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut entries: A) -> Result<Tree, A::Error> {
        let mut builder = Builder::default();
        while let Some((key, value, deadline)) = entries.next_element::<(Bytes, Bytes, D)>()? {
            if key.len() > Record::KEY_BYTES_MAX || value.len() > i32::MAX as usize {
                return Err(de::Error::custom("an entry of a tree is too long"));
            }
            if !builder.push(key, &value, deadline.ms()) {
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
            builder.push(place.key(), &[], Some(u64::from_be_bytes(*at_ms)));
        }
        Ok(Self(builder.finish()))
    }
}
