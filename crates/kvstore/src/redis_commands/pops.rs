//! What the commands that pop from lists and from sorted sets share.
//!
//! Those that may block do here what they do in a transaction: they answer with a null at once. The waiting is the
//! door's.

use super::value::Value;
use super::{CallResult, at_least, float, keyword, parse_integer};
use crate::Bytes;
use crate::collection::{End, Kind};
use crate::store::overlay::Overlay;

/// In milliseconds. Zero is for ever.
pub(crate) fn timeout_in_seconds(word: &[u8]) -> Result<u64, Value> {
    let seconds =
        float::parse(word).ok_or_else(|| Value::error("timeout is not a float or out of range"))?;
    not_negative(float::milliseconds(seconds))
}

pub(crate) fn timeout_in_milliseconds(word: &[u8]) -> Result<u64, Value> {
    not_negative(
        parse_integer(word)
            .ok_or_else(|| Value::error("timeout is not an integer or out of range"))?,
    )
}

fn not_negative(timeout_ms: i64) -> Result<u64, Value> {
    timeout_ms.try_into().map_err(|_| Value::error("timeout is negative"))
}

/// The end that `word` names, of two `names`.
pub(super) fn end(word: &[u8], names: [&str; 2]) -> Result<End, Value> {
    match names.map(|name| word.eq_ignore_ascii_case(name.as_bytes())) {
        [true, _] => Ok(End::Left),
        [_, true] => Ok(End::Right),
        _ => Err(Value::syntax_error()),
    }
}

/// The arguments of `LMPOP` or `ZMPOP`: the keys, the end and the count.
pub(super) fn many<'a>(
    words: &'a [Bytes],
    ends: [&str; 2],
) -> Result<(&'a [Bytes], End, usize), Value> {
    let count = at_least(1, &words[0], "numkeys should be greater than 0")?;
    let Some((keys, [word, options @ ..])) = words[1..].split_at_checked(count) else {
        return Err(Value::syntax_error());
    };
    let (end, mut count) = (end(word, ends)?, None);
    for option in options.chunks(2) {
        match (&*keyword(&option[0]), option.get(1), count) {
            (b"count", Some(word), None) => {
                count = Some(at_least(1, word, "count should be greater than 0")?)
            }
            _ => return Err(Value::syntax_error()),
        }
    }
    Ok((keys, end, count.unwrap_or(1)))
}

/// Pops from the first of `keys` that is present, and puts that key before the parts which `pop` gives.
pub(super) fn from_first(
    overlay: &mut Overlay<'_, '_>,
    (keys, kind): (&[Bytes], Kind),
    pop: impl FnOnce(&mut Overlay<'_, '_>, &Bytes) -> Result<Vec<Value>, super::CallError>,
) -> CallResult {
    for key in keys {
        if overlay.outline_of(key, kind)?.is_some() {
            return Ok(Value::Array(
                [key.clone().into()].into_iter().chain(pop(overlay, key)?).collect(),
            ));
        }
    }
    Ok(Value::NullArray)
}
