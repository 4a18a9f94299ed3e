//! What the commands on all types of collection share: long replies, scans and random choices.

use std::collections::BTreeSet;
use std::ops::Range;

use super::limits::SCAN_COUNT_MAX;
use super::request::TOO_LONG;
use super::scan::parse_cursor;
use super::value::Value;
use super::{CallError, glob, integer, integer_in, keyword};
use crate::Bytes;
use crate::limits::{REPLY_BYTES_MAX, WORK_STEPS_MAX};
use crate::store::overlay::Overlay;
use crate::store::{Failure, check_key};

/// What it counts as work to go past an element, and to search for one or write it.
pub(super) const PASS_STEPS: usize = 4;
pub(super) const SEARCH_STEPS: usize = 64;

/// No part of a reply is shorter.
const FRAMING_BYTES_MIN: usize = 4;

const DEFAULT_SCAN_COUNT: usize = 10;

/// A part of a reply.
pub(super) trait Part {
    /// Its encoding is no shorter.
    fn bytes_min(&self) -> usize;
}

impl Part for Value {
    fn bytes_min(&self) -> usize {
        match self {
            Self::Bulk(bytes) => FRAMING_BYTES_MIN + bytes.known_len(),
            Self::Array(items) => items.iter().map(Self::bytes_min).sum(),
            _ => FRAMING_BYTES_MIN - 1,
        }
    }
}

impl Part for (Value, Value) {
    fn bytes_min(&self) -> usize {
        self.0.bytes_min() + self.1.bytes_min()
    }
}

/// Gathers the parts of a reply, and stops as soon as that is sure to be too long.
pub(super) fn gather<T: Part>(
    overlay: &Overlay<'_, '_>,
    parts: impl Iterator<Item = T>,
) -> Result<Vec<T>, Failure> {
    let (mut gathered, mut bytes) = (Vec::new(), 0);
    for part in parts {
        bytes += part.bytes_min();
        if bytes > REPLY_BYTES_MAX {
            return Err(TOO_LONG.into());
        }
        gathered.push(part);
    }
    overlay.spend(bytes)?;
    Ok(gathered)
}

/// The arguments of `HSCAN` and its kin.
pub(super) struct Scan<'a> {
    cursor: u64,
    count: usize,
    pattern: Option<&'a [u8]>,
}

impl<'a> Scan<'a> {
    pub(super) fn at(cursor: &[u8]) -> Result<Self, Value> {
        Ok(Self { cursor: parse_cursor(cursor)?, count: DEFAULT_SCAN_COUNT, pattern: None })
    }

    /// Takes in the `options`, and gives the reply. `page` gives some ranks and the next cursor, and
    /// `elements` the name and any value at each rank. As in Redis, an absent key ends it before that.
    pub(super) fn run<I: Iterator<Item = (Bytes, Option<Bytes>)>>(
        mut self,
        overlay: &Overlay<'_, '_>,
        (len, options): (usize, &'a [Bytes]),
        page: impl FnOnce(u64, usize) -> (Range<usize>, u64),
        elements: impl FnOnce(Range<usize>) -> I,
    ) -> Result<Value, CallError> {
        for option in options.chunks(2).filter(|_| len > 0) {
            match (&*keyword(&option[0]), option.get(1)) {
                (b"count", Some(word)) if integer(word)? > 0 => {
                    self.count = integer(word)? as usize
                }
                (b"match", Some(word)) => self.pattern = Some(word),
                _ => Err(Value::syntax_error())?,
            }
        }
        check_key(self.pattern.unwrap_or_default()).map_err(Value::from)?;
        let (ranks, next) = page(self.cursor, self.count.min(SCAN_COUNT_MAX));
        overlay.spend(ranks.len() * PASS_STEPS)?;
        let (mut found, mut bytes) = (Vec::new(), 0);
        for (name, value) in elements(ranks) {
            if let Some(pattern) = self.pattern {
                // A long name could pass the limit many times over before it is counted.
                let steps_max = pattern.len() * name.len();
                overlay.spend(if steps_max > WORK_STEPS_MAX { steps_max } else { 0 })?;
                let (matches, steps) = glob::try_match(pattern, &name);
                overlay.spend(steps)?;
                if !matches {
                    continue;
                }
            }
            for part in [Some(name), value].into_iter().flatten().map(Value::Bulk) {
                bytes += part.bytes_min();
                (bytes <= REPLY_BYTES_MAX).then_some(()).ok_or(Failure::from(TOO_LONG))?;
                found.push(part);
            }
        }
        overlay.spend(bytes)?;
        Ok(Value::Array(vec![next.to_string().as_str().into(), Value::Array(found)]))
    }
}

/// The count of `HRANDFIELD` or `ZRANDMEMBER`, and whether the `option` follows it.
pub(super) fn random_count(words: &[Bytes], option: &str) -> Result<(i64, bool), Value> {
    let count = integer_in(&words[0], -i64::MAX..=i64::MAX)?;
    match &words[1..] {
        [] => Ok((count, false)),
        [word] if word.eq_ignore_ascii_case(option.as_bytes()) => {
            match count.abs() > i64::MAX / 2 {
                true => Err(Value::error("value is out of range")),
                false => Ok((count, true)),
            }
        }
        _ => Err(Value::syntax_error()),
    }
}

/// Draws `count` ranks below `len`, or all if there are no more. They are in order and differ, unless
/// `count` is negative.
pub(super) fn draw(
    overlay: &mut Overlay<'_, '_>,
    len: usize,
    count: i64,
) -> Result<Vec<usize>, Failure> {
    let wanted = count.unsigned_abs() as usize;
    let wanted = if count < 0 && len > 0 { wanted } else { wanted.min(len) };
    if wanted > REPLY_BYTES_MAX / FRAMING_BYTES_MIN {
        return Err(TOO_LONG.into());
    }
    overlay.spend(wanted * SEARCH_STEPS)?;
    let mut below = |end: usize| Ok::<_, Failure>(overlay.state.random()? as usize % end);
    if count < 0 {
        return (0..wanted).map(|_| below(len)).collect();
    } else if wanted == len {
        return Ok((0..len).collect());
    }
    // Floyd's algorithm, by which every subset is as likely.
    let mut drawn = BTreeSet::new();
    for last in len - wanted..len {
        _ = drawn.insert(below(last + 1)?) || drawn.insert(last);
    }
    Ok(drawn.into_iter().collect())
}
