//! The ways in which commands write ids.

use std::ops::RangeInclusive;

use crate::collection::stream::Id;
use crate::redis_commands::value::Value;

const TEXT_BYTES_MAX: usize = 127;

fn invalid() -> Value {
    Value::error("Invalid stream ID specified as stream command argument")
}

/// The two parts of an id, of which the second may be missing.
fn parts(word: &[u8]) -> Option<(u64, Option<&str>)> {
    let text = str::from_utf8(word).ok().filter(|text| text.len() <= TEXT_BYTES_MAX)?;
    let (ms, sequence) = text.split_once('-').map_or((text, None), |(ms, rest)| (ms, Some(rest)));
    Some((number(ms)?, sequence))
}

fn number(text: &str) -> Option<u64> {
    text.trim_ascii_start().parse().ok()
}

fn with_default(word: &[u8], sequence: u64) -> Result<Id, Value> {
    let id = parts(word)
        .and_then(|(ms, text)| Some(Id { ms, sequence: text.map_or(Some(sequence), number)? }));
    id.ok_or_else(invalid)
}

pub(crate) fn exact(word: &[u8]) -> Result<Id, Value> {
    with_default(word, 0)
}

/// It may also be `-` or `+`.
pub(super) fn loose(word: &[u8], default_sequence: u64) -> Result<Id, Value> {
    match word {
        b"-" => Ok(Id::MIN),
        b"+" => Ok(Id::MAX),
        _ => with_default(word, default_sequence),
    }
}

/// The first of a range. One after `(` is left out.
pub(super) fn start(word: &[u8]) -> Result<Id, Value> {
    match word {
        [b'(', id @ ..] => {
            exact(id)?.next().ok_or_else(|| Value::error("invalid start ID for the interval"))
        }
        _ => loose(word, 0),
    }
}

pub(super) fn range(first: &[u8], last: &[u8]) -> Result<RangeInclusive<Id>, Value> {
    let first = start(first)?;
    Ok(first..=match last {
        [b'(', id @ ..] => with_default(id, u64::MAX)?
            .previous()
            .ok_or_else(|| Value::error("invalid end ID for the interval"))?,
        _ => loose(last, u64::MAX)?,
    })
}

/// What `XADD` is told of the new entry's id.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wanted {
    Any,
    At(u64),
    Exact(Id),
}

impl Wanted {
    #[inline]
    pub(super) fn parse(word: &[u8]) -> Result<Self, Value> {
        if word == b"*" {
            return Ok(Self::Any);
        }
        match parts(word) {
            Some((ms, Some("*"))) => Ok(Self::At(ms)),
            _ => exact(word).map(Self::Exact),
        }
    }

    #[inline]
    pub(super) fn after(self, last_id: Id, now_ms: u64) -> Result<Id, Value> {
        let exhausted = || {
            Value::error("The stream has exhausted the last possible ID, unable to add more items")
        };
        let next = last_id.next().ok_or_else(exhausted)?;
        match self {
            Self::Any => Ok(next.max(Id { ms: now_ms, sequence: 0 })),
            Self::At(ms) if ms >= next.ms => Ok(next.max(Id { ms, sequence: 0 })),
            Self::Exact(id) if id >= next => Ok(id),
            _ => Err(Value::error(
                "The ID specified in XADD is equal or smaller than the target stream top item",
            )),
        }
    }
}
