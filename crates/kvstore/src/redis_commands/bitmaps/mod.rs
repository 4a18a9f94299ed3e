//! The commands on the bits of strings. Bit zero is the highest of the first byte.

mod fields;

use std::ops::Range;

use super::spec::{BOUNDED, FAST, Family, GROWS, Keys, ONE, Spec};
use super::value::Value;
use super::{CallResult, integer, keyword};
use crate::Bytes;
use crate::collection::Kind;
use crate::store::overlay::{Class, Overlay};

const BITMAP: Family = Family::new("bitmap");
const EVENTS: Class = Class::Of(Kind::String);

/// So many are gone through in one step of work.
const BYTES_PER_STEP: usize = 8;

/// Works a value into the result of `BITOP`, which is at least as long.
type Combine = fn(&mut [u8], &[u8]);

#[rustfmt::skip]
pub(super) const COMMANDS: &[Spec] = &[
    BITMAP.read("bitcount", -2, ONE, bitcount),
    BITMAP.write("bitfield", -2, ONE, |overlay, words| fields::bitfield(overlay, words, true)).with(GROWS),
    BITMAP.read("bitfield_ro", -2, ONE, |overlay, words| fields::bitfield(overlay, words, false)).with(FAST),
    BITMAP.write("bitop", -4, Keys::Between(1, 0), bitop).with(GROWS),
    BITMAP.read("bitpos", -3, ONE, bitpos),
    BITMAP.read("getbit", 3, ONE, fields::getbit).with(FAST | BOUNDED),
    BITMAP.write("setbit", 4, ONE, fields::setbit).with(GROWS),
];

/// How many bits an index counts for.
fn unit(word: Option<&Bytes>) -> Result<i64, Value> {
    match word.map(|word| keyword(word)).as_deref() {
        None | Some(b"byte") => Ok(8),
        Some(b"bit") => Ok(1),
        Some(_) => Err(Value::syntax_error()),
    }
}

/// The bits of `value` from one index to another, both included. A negative index counts from the end.
fn bits_between(value: &[u8], indexes: [i64; 2], unit: i64) -> Range<usize> {
    let len = 8 * value.len() as i64 / unit;
    let [first, last] =
        indexes.map(|index| if index < 0 { index + len } else { index }.clamp(0, len));
    (first * unit) as usize..((last + 1).min(len) * unit) as usize
}

/// The bytes that hold some `bits`, each with its place, flipped by `flip`, and with all other bits cleared.
fn masked(value: &[u8], bits: Range<usize>, flip: u8) -> impl Iterator<Item = (usize, u8)> {
    let places = if bits.is_empty() { 0..0 } else { bits.start / 8..bits.end.div_ceil(8) };
    value[places.clone()].iter().zip(places).map(move |(byte, place)| {
        let (before, after) =
            (bits.start.saturating_sub(8 * place), (8 * place + 8).saturating_sub(bits.end));
        (place, (byte ^ flip) & u8::MAX >> before & u8::MAX << after)
    })
}

fn bitcount(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let Some(value) = overlay.value(&words[0])? else { return Ok(false.into()) };
    let bits = match &words[1..] {
        [] => 0..8 * value.len(),
        [first, last, rest @ ..] if rest.len() < 2 => match [integer(first)?, integer(last)?] {
            [first, last] if last < first && first < 0 => 0..0,
            indexes => bits_between(&value, indexes, unit(rest.first())?),
        },
        _ => Err(Value::syntax_error())?,
    };
    overlay.spend(bits.len() / 8 / BYTES_PER_STEP)?;
    // Only the two ends need a mask.
    let start = bits.start.next_multiple_of(64).min(bits.end).max(bits.start);
    let end = (bits.end / 64 * 64).max(start);
    let whole = value.get(start / 8..end / 8).unwrap_or_default().as_chunks().0;
    let ends =
        [bits.start..start, end..bits.end].into_iter().flat_map(|bits| masked(&value, bits, 0));
    let counts =
        whole.iter().map(|word| u64::from_ne_bytes(*word)).chain(ends.map(|(_, byte)| byte.into()));
    Ok(counts.map(|word| word.count_ones() as usize).sum::<usize>().into())
}

fn bitpos(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let bit @ (0 | 1) = integer(&words[1])? else {
        return Err(Value::error("The bit argument must be 1 or 0.").into());
    };
    let Some(value) = overlay.value(&words[0])? else { return Ok((-bit).into()) };
    if words.len() > 5 {
        Err(Value::syntax_error())?;
    }
    let index = |place: usize| words.get(place).map(|word| integer(word)).transpose();
    let (first, unit, last) = (index(2)?, unit(words.get(4))?, index(3)?);
    let bits = bits_between(&value, [first.unwrap_or(0), last.unwrap_or(-1)], unit);
    let found = masked(&value, bits.clone(), if bit == 0 { u8::MAX } else { 0 })
        .find(|&(_, byte)| byte != 0);
    let found = found.map(|(place, byte)| 8 * place + byte.leading_zeros() as usize);
    overlay.spend(found.unwrap_or(bits.end).saturating_sub(bits.start) / 8 / 2)?;
    // Without a given end, zeros follow the value.
    let beyond = (bit == 0 && last.is_none() && !bits.is_empty()).then_some(bits.end);
    Ok(found.or(beyond).map_or(Value::Integer(-1), Value::from))
}

fn bitop(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (key, sources) = (&words[1], &words[2..]);
    let (start, combine): (u8, Combine) = match &*keyword(&words[0]) {
        b"and" => (u8::MAX, |result, value| {
            result.iter_mut().zip(value).for_each(|(own, other)| *own &= other);
            result[value.len()..].fill(0);
        }),
        b"or" => {
            (0, |result, value| result.iter_mut().zip(value).for_each(|(own, other)| *own |= other))
        }
        b"xor" => (0, xor),
        b"not" if sources.len() == 1 => (u8::MAX, xor),
        b"not" => Err(Value::error("BITOP NOT must be called with a single source key."))?,
        _ => Err(Value::syntax_error())?,
    };
    let values = sources.iter().map(|key| overlay.value(key).map(Option::unwrap_or_default));
    let values = values.collect::<Result<Vec<_>, _>>()?;
    let len = values.iter().map(Bytes::known_len).max().unwrap_or(0);
    overlay.spend(values.len() * len / BYTES_PER_STEP)?;
    let mut result = vec![start; len];
    values.into_iter().for_each(|value| combine(&mut result, &value));
    if len > 0 {
        overlay.put(key, &result.into(), None)?;
        overlay.notify(EVENTS, "set", key);
    } else if overlay.remove(key)? {
        overlay.notify(Class::Generic, "del", key);
    }
    Ok(len.into())
}

fn xor(result: &mut [u8], value: &[u8]) {
    result.iter_mut().zip(value).for_each(|(own, other)| *own ^= other);
}
