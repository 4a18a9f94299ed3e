//! What the commands on all types of collection share: long replies, scans and random choices.

use std::collections::BTreeSet;
use std::ops::Range;

use super::limits::SCAN_COUNT_MAX;
use super::scan::parse_cursor;
use super::value::Value;
use super::{CallError, CallResult, glob, integer, integer_in, keyword};
use crate::collection::{Collection, Object, Typed};
use crate::limits::{COPIED_BYTES_MAX, WORK_STEPS_MAX};
use crate::store::overlay::{Class, Overlay};
use crate::store::{Failure, check_key};
use crate::{Bytes, Error};

/// What it counts as work to go past an element, and to search for one or write it.
pub(super) const PASS_STEPS: usize = 4;
pub(super) const SEARCH_STEPS: usize = 64;

/// No part of a reply is shorter.
const FRAMING_BYTES_MIN: usize = 4;

/// What a [`Value`] counts as memory. Replicas must agree on it, whatever their compilers do.
const VALUE_BYTES: usize = 32;
const _: () = assert!(size_of::<Value>() <= VALUE_BYTES);

const TOO_MUCH_WORK: Error = Error::TakesTooLong { limit: WORK_STEPS_MAX };

const DEFAULT_SCAN_COUNT: usize = 10;

/// A part of a reply.
pub(super) trait Part {
    /// Its encoding is no shorter.
    fn bytes_min(&self) -> usize;

    /// The memory that it takes beside that.
    fn overhead_bytes(&self) -> usize;
}

impl Part for Value {
    fn bytes_min(&self) -> usize {
        match self {
            Self::Bulk(bytes) => FRAMING_BYTES_MIN + bytes.known_len(),
            Self::Array(items) => items.iter().map(Self::bytes_min).sum(),
            Self::Map(pairs) => pairs.iter().map(Part::bytes_min).sum(),
            _ => FRAMING_BYTES_MIN - 1,
        }
    }

    #[inline]
    fn overhead_bytes(&self) -> usize {
        let within = match self {
            Self::Array(items) => items.iter().map(Self::overhead_bytes).sum(),
            Self::Map(pairs) => pairs.iter().map(Part::overhead_bytes).sum(),
            _ => 0,
        };
        VALUE_BYTES + within
    }
}

impl Part for (Value, Value) {
    fn bytes_min(&self) -> usize {
        self.0.bytes_min() + self.1.bytes_min()
    }

    fn overhead_bytes(&self) -> usize {
        self.0.overhead_bytes() + self.1.overhead_bytes()
    }
}

/// Gathers the parts of a reply, and stops as soon as that is sure to be too much memory, or too much work: a
/// step for each byte.
pub(super) fn gather<T: Part>(
    overlay: &Overlay<'_, '_>,
    parts: impl Iterator<Item = T>,
) -> Result<Vec<T>, Failure> {
    let (gathered, bytes) = try_gather::<_, Failure>(parts.map(Ok))?;
    overlay.spend(bytes).map(|()| gathered)
}

/// The same for parts that count their own work. Returns also the fewest bytes that they take.
pub(super) fn try_gather<T: Part, E: From<Failure>>(
    parts: impl Iterator<Item = Result<T, E>>,
) -> Result<(Vec<T>, usize), E> {
    let (mut gathered, mut bytes, mut overhead) = (Vec::new(), 0, 0);
    for part in parts {
        let part = part?;
        bytes += part.bytes_min();
        overhead += part.overhead_bytes();
        if bytes > WORK_STEPS_MAX {
            return Err(Failure::from(TOO_MUCH_WORK).into());
        } else if bytes + overhead > COPIED_BYTES_MAX {
            return Err(Failure::from(Error::ReplyTooLong { limit: COPIED_BYTES_MAX }).into());
        }
        gathered.push(part);
    }
    Ok((gathered, bytes))
}

/// What it counts as work to search for this element, or to write it.
#[inline]
pub(super) fn search_steps(element: &[u8]) -> usize {
    SEARCH_STEPS + element.len()
}

/// The ranks from one index to another, both included. A negative index counts from the end of `len`.
pub(super) fn ranks_between(len: usize, indexes: [i64; 2]) -> Range<usize> {
    let [first, last] = indexes.map(|index| if index < 0 { index + len as i64 } else { index });
    let [start, end] =
        [first, last.saturating_add(1)].map(|rank| rank.clamp(0, len as i64) as usize);
    start..end.max(start)
}

/// Puts `result` in place of whatever `key` holds, and gives its length.
pub(super) fn store<T: Typed>(
    overlay: &mut Overlay<'_, '_>,
    key: &Bytes,
    result: T,
    event: &'static str,
) -> CallResult {
    let result: Collection = result.into();
    let len = result.len();
    if len > 0 {
        overlay.put_object(key, &Object::Collection(result), None)?;
        overlay.notify(Class::Of(T::KIND), event, key);
    } else if overlay.remove(key)? {
        overlay.notify(Class::Generic, "del", key);
    }
    Ok(len.into())
}

/// The arguments of `HSCAN` and its kin.
pub(super) struct Scan<'a> {
    pub(super) cursor: u64,
    pub(super) count: usize,
    pattern: Option<&'a [u8]>,
}

impl<'a> Scan<'a> {
    /// Gives also the collection. As in Redis, the options for an absent one are not looked at.
    pub(super) fn open<T: Typed>(
        overlay: &Overlay<'_, '_>,
        words: &'a [Bytes],
    ) -> Result<(Self, T), CallError> {
        let mut scan =
            Self { cursor: parse_cursor(&words[1])?, count: DEFAULT_SCAN_COUNT, pattern: None };
        let Some(collection) = overlay.collection(&words[0])? else {
            return Ok((scan, T::default()));
        };
        for option in words[2..].chunks(2) {
            match (&*keyword(&option[0]), option.get(1)) {
                (b"count", Some(word)) if integer(word)? > 0 => {
                    scan.count = SCAN_COUNT_MAX.min(integer(word)? as usize)
                }
                (b"match", Some(word)) => scan.pattern = Some(word),
                _ => Err(Value::syntax_error())?,
            }
        }
        check_key(scan.pattern.unwrap_or_default()).map_err(Value::from)?;
        Ok((scan, collection))
    }

    /// Each of the `elements` is a name, and perhaps a value.
    pub(super) fn reply(
        &self,
        overlay: &Overlay<'_, '_>,
        elements: impl Iterator<Item = (Bytes, Option<Bytes>)>,
        next: u64,
    ) -> CallResult {
        let mut found = Vec::new();
        for (name, value) in elements {
            overlay
                .spend(PASS_STEPS + (name.len() + value.as_ref().map_or(0, |it| it.len())) / 16)?;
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
                overlay.spend(part.bytes_min())?;
                found.push(part);
            }
        }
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
    overlay.spend(wanted.saturating_mul(SEARCH_STEPS))?;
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

#[cfg(test)]
mod tests {
    use super::*;

    /// Counts as a thousand empty strings, and takes no memory.
    struct Thousand;

    impl Part for Thousand {
        fn bytes_min(&self) -> usize {
            1000 * Value::from("").bytes_min()
        }

        fn overhead_bytes(&self) -> usize {
            1000 * Value::from("").overhead_bytes()
        }
    }

    #[test]
    fn short_elements_count_the_memory_of_their_values() {
        let fits = |count| try_gather::<_, Failure>((0..count).map(|_| Ok(Thousand))).is_ok();
        assert_eq!([14_000, 15_000].map(fits), [true, false]);
    }
}
