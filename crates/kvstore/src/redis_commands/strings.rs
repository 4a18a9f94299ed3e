//! The commands on the values of keys.

use super::deadlines::{self, TimeFormat};
use super::value::Value;
use super::{CallError, CallResult, float, integer, keyword};
use crate::Bytes;
use crate::limits::VALUE_BYTES_MAX;
use crate::store::overlay::{Entry, Overlay};

/// The options of `SET` and `GETEX`. Each may be given again, but not with one that contradicts it.
#[derive(Default)]
struct Options<'a> {
    /// `XX` or `NX`.
    if_present: Option<bool>,
    get: bool,
    /// `KEEPTTL` for the one, `PERSIST` for the other.
    untimed: bool,
    time: Option<(TimeFormat, &'a Bytes)>,
}

impl<'a> Options<'a> {
    fn parse(words: &'a [Bytes], is_set: bool) -> Result<Self, Value> {
        let (mut options, mut words) = (Self::default(), words.iter());
        while let Some(word) = words.next().map(|word| keyword(word)) {
            match (&*word, is_set) {
                (b"nx", true) if options.if_present != Some(true) => {
                    options.if_present = Some(false)
                }
                (b"xx", true) if options.if_present != Some(false) => {
                    options.if_present = Some(true)
                }
                (b"get", true) => options.get = true,
                (b"keepttl", true) | (b"persist", false) if options.time.is_none() => {
                    options.untimed = true
                }
                (other, _) => {
                    let agrees =
                        |format: &TimeFormat| options.time.is_none_or(|(old, _)| old == *format);
                    let format =
                        TimeFormat::named(other).filter(agrees).filter(|_| !options.untimed);
                    options.time = Some(format.zip(words.next()).ok_or_else(Value::syntax_error)?);
                }
            }
        }
        Ok(options)
    }

    fn deadline_ms(&self, overlay: &Overlay<'_, '_>, name: &str) -> Result<Option<u64>, CallError> {
        self.time.map(|(format, word)| format.deadline_ms(overlay, word, name)).transpose()
    }
}

pub(super) fn get(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    Ok(overlay.value(&words[0])?.into())
}

pub(super) fn mget(overlay: &mut Overlay<'_, '_>, keys: &[Bytes]) -> CallResult {
    let values = keys.iter().map(|key| overlay.value(key).map(Value::from));
    Ok(Value::Array(values.collect::<Result<_, _>>()?))
}

pub(super) fn getdel(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    Ok(overlay.remove(&words[0])?.map(|old| old.value).into())
}

pub(super) fn getex(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let options = Options::parse(&words[1..], false)?;
    let Some(value) = overlay.value(&words[0])? else { return Ok(Value::Null) };
    if let Some(at_ms) = options.deadline_ms(overlay, "getex")? {
        deadlines::reschedule(overlay, &words[0], value.clone(), at_ms)?;
    } else if options.untimed {
        deadlines::persist(overlay, words)?;
    }
    Ok(value.into())
}

pub(super) fn getset(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let old = get(overlay, words)?;
    overlay.put(&words[0], Entry::lasting(words[1].clone()))?;
    Ok(old)
}

pub(super) fn set(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let options = Options::parse(&words[2..], true)?;
    let deadline_ms = options.deadline_ms(overlay, "set")?;
    let old = overlay.get(&words[0])?;
    let applies = options.if_present.is_none_or(|wanted| wanted == old.is_some());
    if applies {
        let kept_ms = old.as_ref().and_then(|old| old.deadline_ms).filter(|_| options.untimed);
        let entry = Entry { value: words[1].clone(), deadline_ms: deadline_ms.or(kept_ms) };
        overlay.put(&words[0], entry)?;
    }
    Ok(match (options.get, applies) {
        (true, _) => old.map(|old| old.value).into(),
        (false, true) => Value::OK,
        (false, false) => Value::Null,
    })
}

pub(super) fn setex(
    overlay: &mut Overlay<'_, '_>,
    words: &[Bytes],
    format: TimeFormat,
    name: &str,
) -> CallResult {
    let deadline_ms = Some(format.deadline_ms(overlay, &words[1], name)?);
    overlay.put(&words[0], Entry { value: words[2].clone(), deadline_ms })?;
    Ok(Value::OK)
}

pub(super) fn mset(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    for [key, value] in pairs(words, "mset")? {
        overlay.put(key, Entry::lasting(value.clone()))?;
    }
    Ok(Value::OK)
}

pub(super) fn msetnx(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    for [key, _] in pairs(words, "msetnx")? {
        if overlay.contains(key)? {
            return Ok(false.into());
        }
    }
    mset(overlay, words).map(|_| true.into())
}

fn pairs<'a>(words: &'a [Bytes], name: &str) -> Result<&'a [[Bytes; 2]], Value> {
    match words.as_chunks() {
        (pairs, []) => Ok(pairs),
        _ => Err(Value::wrong_arity(name)),
    }
}

pub(super) fn strlen(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    Ok(overlay.value(&words[0])?.unwrap_or_default().len().into())
}

pub(super) fn getrange(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (first, last) = (integer(&words[1])?, integer(&words[2])?);
    let value =
        overlay.value(&words[0])?.filter(|_| !(last < first && first < 0)).unwrap_or_default();
    let place =
        |index: i64| (if index < 0 { index + value.len() as i64 } else { index }).max(0) as usize;
    let range = value.get(place(first)..value.len().min(place(last) + 1));
    Ok(Value::Bulk(range.unwrap_or_default().into()))
}

pub(super) fn append(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let value = edit(overlay, &words[0], |old| {
        let old = old.unwrap_or_default();
        checked_len(old.len() + words[1].len())?;
        Ok(Bytes::concat(old, &words[1]))
    })?;
    Ok(value.len().into())
}

pub(super) fn setrange(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let start =
        usize::try_from(integer(&words[1])?).map_err(|_| Value::error("offset is out of range"))?;
    let patch = &words[2];
    if patch.is_empty() {
        return strlen(overlay, words);
    }
    let value = edit(overlay, &words[0], |old| {
        let end = checked_len(start + patch.len())?;
        let mut value = old.unwrap_or_default().to_vec();
        value.resize(value.len().max(end), 0);
        value[start..end].copy_from_slice(patch);
        Ok(value.into())
    })?;
    Ok(value.len().into())
}

fn checked_len(len: usize) -> Result<usize, Value> {
    let too_long = || Value::error("string exceeds maximum allowed size (proto-max-bulk-len)");
    Some(len).filter(|len| *len <= VALUE_BYTES_MAX).ok_or_else(too_long)
}

pub(super) fn incrby(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    add(overlay, &words[0], integer(&words[1])?)
}

pub(super) fn decrby(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let step = integer(&words[1])?.checked_neg();
    add(overlay, &words[0], step.ok_or_else(|| Value::error("decrement would overflow"))?)
}

pub(super) fn add(overlay: &mut Overlay<'_, '_>, key: &Bytes, step: i64) -> CallResult {
    let value = edit(overlay, key, |old| {
        let sum = old.map_or(Ok(0), integer)?.checked_add(step);
        let sum = sum.ok_or_else(|| Value::error("increment or decrement would overflow"))?;
        Ok(itoa::Buffer::new().format(sum).into())
    })?;
    Ok(integer(&value)?.into())
}

pub(super) fn incrbyfloat(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let invalid = || Value::error("value is not a valid float");
    overlay.spend(float::SUM_STEPS)?;
    let value = edit(overlay, &words[0], |old| {
        let [old, step] = [old.unwrap_or(b"0"), &words[1]].map(float::parse);
        let sum = float::add(old.ok_or_else(invalid)?, step.ok_or_else(invalid)?).map(Bytes::from);
        sum.ok_or_else(|| Value::error("increment would produce NaN or Infinity"))
    })?;
    Ok(value.into())
}

/// Gives `key` the value that `make` makes of its old one, and returns that. Its deadline stays.
fn edit(
    overlay: &mut Overlay<'_, '_>,
    key: &Bytes,
    make: impl FnOnce(Option<&[u8]>) -> Result<Bytes, Value>,
) -> Result<Bytes, CallError> {
    let old = overlay.get(key)?;
    let value = make(old.as_ref().map(|old| &*old.value))?;
    overlay.put(
        key,
        Entry { value: value.clone(), deadline_ms: old.and_then(|old| old.deadline_ms) },
    )?;
    Ok(value)
}
