//! Values as the elements of an RDB file or a payload, and back.

use std::io;

use psmr_rdb::{Element, Push};

use super::streams;
use crate::Error;
use crate::collection::{Collection, End, Hash, Kind, List, Object, Set, SortedSet, Typed};
use crate::limits::value_bytes_max;
use crate::store::overlay::Overlay;
use crate::store::{Failure, check_value};

/// Why elements make no value.
pub(crate) enum Refusal {
    Format(psmr_rdb::Error),
    /// What the shared layout lacks.
    Layout(&'static str),
    Store(Failure),
}

/// Puts a value together.
pub(crate) struct Builder {
    has_collections: bool,
    value_bytes_max: usize,
    bytes_max: u64,
    object: Option<Object>,
}

impl Builder {
    /// It gives up on a collection that is charged over `bytes_max`.
    pub(crate) fn new(overlay: &Overlay<'_, '_>, bytes_max: u64) -> Self {
        let value_bytes_max = value_bytes_max(overlay.state.version());
        Self {
            has_collections: overlay.has_collections(),
            value_bytes_max,
            bytes_max,
            object: None,
        }
    }

    pub(crate) fn add(&mut self, element: Element<'_>) -> Result<(), Refusal> {
        match element {
            Element::String(value) => {
                check_value(value, self.value_bytes_max)?;
                self.object = Some(Object::String(value.into()));
                Ok(())
            }
            _ if !self.has_collections => Err(Refusal::Layout("a value that is no string")),
            Element::Item(item) => {
                self.grow(&[item], |list: &mut List| list.push(End::Right, item))
            }
            Element::Member(member) => self.grow(&[member], |set: &mut Set| set.insert(member)),
            Element::Scored(member, score) => {
                self.grow(&[member], |set: &mut SortedSet| set.insert(member, score))
            }
            Element::Field(field, value) => {
                self.grow(&[field, value], |hash: &mut Hash| hash.insert(field, value))
            }
            Element::Stream(stream) => {
                self.object = Some(Object::Collection(streams::from_rdb(*stream, self.bytes_max)?));
                Ok(())
            }
        }
    }

    /// `None` if there were no elements.
    pub(crate) fn finish(self) -> Option<Object> {
        self.object
    }

    /// Has `insert` add one element, made of these `strings`.
    fn grow<T: Typed, R>(
        &mut self,
        strings: &[&[u8]],
        insert: impl FnOnce(&mut T) -> R,
    ) -> Result<(), Refusal> {
        strings.iter().try_for_each(|string| check_value(string, self.value_bytes_max))?;
        let object =
            self.object.get_or_insert_with(|| Object::Collection(Collection::new(T::KIND)));
        let Object::Collection(collection) = object else { unreachable!("a value is of one kind") };
        let len = collection.len();
        collection.edit(|typed| _ = insert(typed));
        if collection.len() == len {
            Err(psmr_rdb::Error::Damaged("a collection has an element twice"))?;
        } else if collection.charge() as u64 > self.bytes_max {
            Err(psmr_rdb::Error::TooLarge(self.bytes_max))?;
        }
        Ok(())
    }
}

/// Its kind, and the number of its elements.
pub(crate) fn shape(object: &Object) -> (psmr_rdb::Kind, usize) {
    let Object::Collection(collection) = object else { return (psmr_rdb::Kind::String, 1) };
    let kind = match collection.kind() {
        Kind::Hash => psmr_rdb::Kind::Hash,
        Kind::List => psmr_rdb::Kind::List,
        Kind::Set => psmr_rdb::Kind::Set,
        Kind::SortedSet => psmr_rdb::Kind::SortedSet,
        Kind::Stream => psmr_rdb::Kind::Stream,
        Kind::String => unreachable!("a string is no collection"),
    };
    (kind, collection.len())
}

pub(crate) fn push_elements(object: Object, push: Push<'_>) -> io::Result<()> {
    let collection = match object {
        Object::String(value) => return push(Element::String(&value)),
        Object::Collection(collection) => collection,
    };
    match collection.kind() {
        Kind::Hash => Hash::from(collection)
            .iter()
            .try_for_each(|(field, value)| push(Element::Field(field, value))),
        Kind::List => List::from(collection).iter().try_for_each(|item| push(Element::Item(&item))),
        Kind::Set => {
            Set::from(collection).iter().try_for_each(|member| push(Element::Member(&member)))
        }
        Kind::SortedSet => SortedSet::from(collection)
            .iter()
            .try_for_each(|(member, score)| push(Element::Scored(member, score))),
        Kind::Stream => push(Element::Stream(streams::to_rdb(&collection.into()).into())),
        Kind::String => unreachable!("a string is no collection"),
    }
}

impl From<psmr_rdb::Error> for Refusal {
    fn from(error: psmr_rdb::Error) -> Self {
        Self::Format(error)
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        Self::Store(failure)
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Store(error.into())
    }
}
