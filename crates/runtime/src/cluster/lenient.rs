//! Reads TOML into serde types the way people write it.
//!
//! Unlike the `toml` crate's own deserializer, this one ignores letter case in keys and keywords,
//! refuses every unknown key and suggests the right one, and words its errors for someone who has
//! never seen Rust.

use std::{fmt, vec};

use serde::de::value::SeqDeserializer;
use serde::de::{self, DeserializeSeed, Expected, IntoDeserializer, Unexpected, Visitor};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::unknown;

/// Why a value does not fit its type.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub(super) struct TypeMismatch {
    pub(super) offset: Option<usize>,
    pub(super) cause: String,
}

impl TypeMismatch {
    fn at(offset: usize, cause: String) -> TypeMismatch {
        TypeMismatch { offset: Some(offset), cause }
    }
}

impl de::Error for TypeMismatch {
    fn custom<T: fmt::Display>(cause: T) -> TypeMismatch {
        TypeMismatch { offset: None, cause: cause.to_string() }
    }

    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> TypeMismatch {
        let expected = expected.to_string();
        let expected = match expected.as_str() {
            "u8" | "u16" | "u32" | "u64" | "usize" => "a whole number, without quotes or sign",
            "a boolean" => "true or false, without quotes",
            "a string" => "text in quotes",
            "a sequence" if found == Unexpected::Map => "a list of tables, written [[like this]]",
            "a sequence" => "a list in square brackets",
            other => other,
        };
        match found {
            Unexpected::Map => TypeMismatch::custom(format!("expected {expected}, found a table")),
            Unexpected::Seq => TypeMismatch::custom(format!("expected {expected}, found a list")),
            found => TypeMismatch::custom(format!("expected {expected}, found {found}")),
        }
    }

    fn invalid_value(found: Unexpected<'_>, expected: &dyn Expected) -> TypeMismatch {
        TypeMismatch::invalid_type(found, expected)
    }

    fn missing_field(key: &'static str) -> TypeMismatch {
        TypeMismatch::custom(format!("this table needs the key `{key}`"))
    }
}

/// A deserializer of one TOML value.
pub(super) struct Lenient<'i>(pub(super) Spanned<DeValue<'i>>);

impl<'de> de::Deserializer<'de> for Lenient<'_> {
    type Error = TypeMismatch;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, TypeMismatch> {
        let out_of_range = || de::Error::custom("the number is out of range");
        match self.0.into_inner() {
            DeValue::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
                Err(de::Error::custom(format!("`{text}` is not UTF-8; save the file as UTF-8")))
            }
            DeValue::String(text) => visitor.visit_str(&text),
            DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
                .map_or_else(|_| Err(out_of_range()), |number| visitor.visit_i64(number)),
            DeValue::Float(number) => {
                visitor.visit_f64(number.as_str().parse().map_err(|_| out_of_range())?)
            }
            DeValue::Boolean(truth) => visitor.visit_bool(truth),
            DeValue::Datetime(_) => {
                Err(de::Error::invalid_type(Unexpected::Other("a date or time"), &visitor))
            }
            DeValue::Array(values) => {
                SeqDeserializer::new(values.into_iter().map(Lenient)).deserialize_any(visitor)
            }
            DeValue::Table(table) => visitor.visit_map(Entries::new(table, None)?),
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, TypeMismatch> {
        let offset = self.0.span().start;
        match self.0.into_inner() {
            DeValue::Table(table) => visitor
                .visit_map(Entries::new(table, Some(keys))?)
                .map_err(|misfit| TypeMismatch::at(misfit.offset.unwrap_or(offset), misfit.cause)),
            other => {
                Err(de::Error::custom(format!("expected a table, found {}", other.type_str())))
            }
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _name: &'static str,
        keywords: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, TypeMismatch> {
        let Some(word) = self.0.get_ref().as_str() else {
            let keywords = keywords.join(", ");
            return Err(de::Error::custom(format!("expected one of {keywords}, in quotes")));
        };
        let keyword = choose("value", word, keywords).map_err(de::Error::custom)?;
        visitor.visit_enum(keyword.into_deserializer())
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, TypeMismatch> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        visitor: V,
    ) -> Result<V::Value, TypeMismatch> {
        visitor.visit_newtype_struct(self)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf
        unit unit_struct seq tuple tuple_struct map identifier ignored_any
    }
}

impl<'de> IntoDeserializer<'de, TypeMismatch> for Lenient<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

fn choose(kind: &str, word: &str, known: &[&'static str]) -> Result<&'static str, String> {
    let known = || known.iter().copied();
    known()
        .find(|known| known.eq_ignore_ascii_case(word.trim()))
        .ok_or_else(|| unknown(kind, word, known()))
}

/// A table's entries in the file's order, so that the first mistake is the one reported.
struct Entries<'i>(vec::IntoIter<(String, Spanned<DeValue<'i>>)>);

impl<'i> Entries<'i> {
    /// With `known` keys, respells each key as one of them.
    fn new(
        table: DeTable<'i>,
        known: Option<&[&'static str]>,
    ) -> Result<Entries<'i>, TypeMismatch> {
        let mut written: Vec<_> = table.into_iter().collect();
        written.sort_by_key(|(key, _)| key.span().start);
        let mut entries: Vec<(String, Spanned<DeValue<'i>>)> = Vec::new();
        for (key, value) in written {
            let misfit = |cause| TypeMismatch::at(key.span().start, cause);
            let Some(known) = known else {
                entries.push((key.into_inner().into_owned(), value));
                continue;
            };
            let name = choose("key", key.get_ref(), known).map_err(misfit)?;
            match entries.iter_mut().find(|(earlier, _)| earlier == name) {
                None => entries.push((name.to_owned(), value)),
                Some((_, earlier)) => merge(earlier.get_mut(), value.into_inner())
                    .ok_or_else(|| misfit(format!("the key `{name}` is given twice")))?,
            }
        }
        Ok(Entries(entries.into_iter()))
    }
}

/// Joins `[[node]]` and `[[Node]]` tables, which TOML takes for two lists, in the file's order.
fn merge<'i>(into: &mut DeValue<'i>, more: DeValue<'i>) -> Option<()> {
    let (DeValue::Array(tables), DeValue::Array(more)) = (into, more) else { return None };
    more.into_iter().for_each(|table| tables.push(table));
    tables.sort_by_key(|table| table.span().start);
    tables.iter().all(|table| table.get_ref().is_table()).then_some(())
}

impl<'de> de::MapAccess<'de> for Entries<'_> {
    type Error = TypeMismatch;

    fn next_key_seed<K>(&mut self, seed: K) -> Result<Option<K::Value>, TypeMismatch>
    where
        K: DeserializeSeed<'de>,
    {
        let next = self.0.as_slice().first();
        next.map(|(key, _)| seed.deserialize(key.as_str().into_deserializer())).transpose()
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(
        &mut self,
        seed: V,
    ) -> Result<V::Value, TypeMismatch> {
        let (key, value) = self.0.next().expect("serde asks for a value only after its key");
        let offset = value.span().start;
        seed.deserialize(Lenient(value)).map_err(|misfit| match misfit.offset {
            Some(_) => misfit,
            None => TypeMismatch::at(offset, format!("`{key}`: {misfit}")),
        })
    }
}
