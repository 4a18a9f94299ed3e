//! Reads a value in any encoding.

use std::io::Read;

use crate::error::{Error, Result, lacking};
use crate::format::FIRST_VALKEY_VERSION;
use crate::format::encoding::*;
use crate::input::Input;
use crate::model::Element;
use crate::packed::{Item, Items, Packing};
use crate::streams::read_stream;

/// How a node of a list is stored.
const PLAIN_NODE: u64 = 1;
const PACKED_NODE: u64 = 2;

const FIELD_DEADLINES: &str = "a hash with deadlines on its fields";

/// Gives `take` the elements of a value, from a file or payload of that `version`.
pub(crate) fn read_value<E: From<Error>>(
    input: &mut Input<impl Read>,
    (encoding, version): (u8, u16),
    take: impl FnMut(Element<'_>) -> Result<(), E>,
) -> Result<(), E> {
    let mut value = Value { input, encoding, take };
    match encoding {
        22.. if version >= FIRST_VALKEY_VERSION => Ok(refuse_valkeys(encoding)?),
        STRING => value.plain(),
        LIST | SET | HASH | SORTED_SET => {
            (0..value.input.length()?).try_for_each(|_| value.plain())
        }
        SET_INTSET => value.packed(Packing::Intset),
        SORTED_SET_ZIPLIST | HASH_ZIPLIST => value.packed(Packing::Ziplist),
        SORTED_SET_LISTPACK | HASH_LISTPACK | SET_LISTPACK => value.packed(Packing::Listpack),
        HASH_LISTPACK_WITH_DEADLINES => {
            let _earliest = value.input.time_ms()?;
            value.packed(Packing::Listpack)
        }
        LIST_ZIPLISTS => {
            (0..value.input.length()?).try_for_each(|_| value.packed(Packing::Ziplist))
        }
        LIST_LISTPACKS => {
            (0..value.input.length()?).try_for_each(|_| match value.input.length()? {
                PLAIN_NODE => value.plain(),
                PACKED_NODE => value.packed(Packing::Listpack),
                _ => Err(Error::Damaged("a list's node has an unknown encoding").into()),
            })
        }
        STREAM_1 | STREAM_2 | STREAM_3 | STREAM_4 | STREAM_5 => {
            let stream = read_stream(value.input, encoding)?;
            (value.take)(Element::Stream(stream.into()))
        }
        EARLY_MODULE | MODULE => {
            let module = module_name(value.input.length()?);
            Ok(lacking(format!("a value of the module type {module}"))?)
        }
        22..=24 => Ok(lacking(FIELD_DEADLINES)?),
        28 => Ok(lacking("an array")?),
        29..=32 => Ok(lacking("a hash with a template")?),
        _ => Ok(lacking(format!("a value of type {encoding} in RDB version {version}"))?),
    }
}

fn refuse_valkeys(encoding: u8) -> Result<()> {
    match encoding {
        22 => lacking(FIELD_DEADLINES),
        _ => lacking(format!("a value of Valkey's type {encoding}")),
    }
}

/// The nine characters in the id of a module's type.
pub(crate) fn module_name(id: u64) -> String {
    let letters = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    (0..9).map(|place| char::from(letters[(id >> (58 - 6 * place)) as usize & 63])).collect()
}

struct Value<'a, R, F> {
    input: &'a mut Input<R>,
    encoding: u8,
    take: F,
}

impl<R: Read, E: From<Error>, F: FnMut(Element<'_>) -> Result<(), E>> Value<'_, R, F> {
    /// One element that is not packed.
    fn plain(&mut self) -> Result<(), E> {
        let first = self.input.counted_string()?;
        match self.encoding {
            STRING => (self.take)(Element::String(&first)),
            SET => (self.take)(Element::Member(&first)),
            HASH => (self.take)(Element::Field(&first, &self.input.counted_string()?)),
            SORTED_SET => (self.take)(scored(&first, f64::from_le_bytes(self.input.array()?))?),
            _ => (self.take)(Element::Item(&first)),
        }
    }

    /// The elements in one string.
    fn packed(&mut self, packing: Packing) -> Result<(), E> {
        let packed = self.input.counted_string()?;
        let mut items = Items::new(packing, &packed)?;
        while !items.is_empty() {
            self.input.budget.spend(0)?;
            let first = items.text()?;
            match self.encoding {
                LIST_ZIPLISTS | LIST_LISTPACKS => (self.take)(Element::Item(&first))?,
                SET_INTSET | SET_LISTPACK => (self.take)(Element::Member(&first))?,
                SORTED_SET_ZIPLIST | SORTED_SET_LISTPACK => {
                    (self.take)(scored(&first, parse_score(items.item()?))?)?
                }
                _ => {
                    let value = items.text()?;
                    if self.encoding == HASH_LISTPACK_WITH_DEADLINES && items.integer()? != 0 {
                        return Ok(lacking(FIELD_DEADLINES)?);
                    }
                    (self.take)(Element::Field(&first, &value))?
                }
            }
        }
        Ok(())
    }
}

fn parse_score(item: Item<'_>) -> f64 {
    match item {
        Item::Integer(number) => number as f64,
        Item::Bytes(text) => {
            str::from_utf8(text).ok().and_then(|it| it.parse().ok()).unwrap_or(f64::NAN)
        }
    }
}

fn scored(member: &[u8], score: f64) -> Result<Element<'_>> {
    if score.is_nan() {
        Err(Error::Damaged("a score is not a number"))
    } else {
        Ok(Element::Scored(member, score))
    }
}
