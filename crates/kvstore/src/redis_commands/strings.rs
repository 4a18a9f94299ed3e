//! The commands on the values of keys.

use super::deadlines::{self, TimeFormat};
use super::spec::{ALL, BOUNDED, FAST, FETCHES, Family, GROWS, Keys, ONE, Spec, TWO};
use super::value::Value;
use super::{CallError, CallResult, float, integer, keyword, lcs};
use crate::Bytes;
use crate::collection::Kind;
use crate::limits::value_bytes_max;
use crate::store::overlay::{Class, Overlay};
use crate::store::write::{Entry, Outline, Write};

const STRING: Family = Family::first("string");
const PAIRS: Keys = Keys::Every(2);
const EVENTS: Class = Class::Of(Kind::String);

#[rustfmt::skip]
pub(super) const COMMANDS: &[Spec] = &[
    STRING.write("append", 3, ONE, append).with(FAST | BOUNDED | GROWS),
    STRING.write("decr", 2, ONE, |overlay, words| add(overlay, &words[0], -1)).with(FAST | BOUNDED | GROWS),
    STRING.write("decrby", 3, ONE, decrby).with(FAST | BOUNDED | GROWS),
    STRING.read("get", 2, ONE, get).with(FAST | BOUNDED | FETCHES),
    STRING.write("getdel", 2, ONE, getdel).with(FAST | BOUNDED | FETCHES),
    STRING.write("getex", -2, ONE, getex).with(FAST | BOUNDED | FETCHES),
    STRING.read("getrange", 4, ONE, getrange).with(BOUNDED | FETCHES),
    STRING.write("getset", 3, ONE, getset).with(FAST | BOUNDED | GROWS | FETCHES),
    STRING.write("incr", 2, ONE, |overlay, words| add(overlay, &words[0], 1)).with(FAST | BOUNDED | GROWS),
    STRING.write("incrby", 3, ONE, incrby).with(FAST | BOUNDED | GROWS),
    STRING.write("incrbyfloat", 3, ONE, incrbyfloat).with(FAST | GROWS),
    STRING.read("lcs", -3, TWO, lcs::lcs).with(FETCHES),
    STRING.read("mget", -2, ALL, mget).with(FAST | BOUNDED | FETCHES),
    STRING.write("mset", -3, PAIRS, mset).with(BOUNDED | GROWS),
    STRING.write("msetnx", -3, PAIRS, msetnx).with(BOUNDED | GROWS),
    STRING.write("psetex", 4, ONE, |overlay, words| setex(overlay, words, TimeFormat::PX, "psetex")).with(BOUNDED | GROWS),
    STRING.write("set", -3, ONE, set).with(BOUNDED | GROWS),
    STRING.write("setex", 4, ONE, |overlay, words| setex(overlay, words, TimeFormat::EX, "setex")).with(BOUNDED | GROWS),
    STRING.write("setnx", 3, ONE, msetnx).with(FAST | BOUNDED | GROWS),
    STRING.write("setrange", 4, ONE, setrange).with(GROWS),
    STRING.read("strlen", 2, ONE, strlen).with(FAST | BOUNDED),
    STRING.read("substr", 4, ONE, getrange).with(BOUNDED | FETCHES),
];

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
        while let Some(word) = words.next() {
            match (&*keyword(word), is_set) {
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
                    let (Some(format), Some(time)) = (TimeFormat::named(other), words.next())
                    else {
                        return Err(Value::syntax_error());
                    };
                    if options.untimed || options.time.is_some_and(|(old, _)| old != format) {
                        return Err(Value::syntax_error());
                    }
                    options.time = Some((format, time));
                }
            }
        }
        Ok(options)
    }

    fn deadline_ms(&self, overlay: &Overlay<'_, '_>, name: &str) -> Result<Option<u64>, CallError> {
        self.time.map(|(format, word)| format.deadline_ms(overlay, word, name)).transpose()
    }
}

fn get(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    Ok(overlay.value(&words[0])?.into())
}

fn mget(overlay: &mut Overlay<'_, '_>, keys: &[Bytes]) -> CallResult {
    let string = |entry: Option<Entry>| entry.filter(|it| it.is_string).map(|it| it.value).into();
    let values = keys.iter().map(|key| overlay.entry(key).map(string));
    Ok(Value::Array(values.collect::<Result<_, _>>()?))
}

fn getdel(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let old = get(overlay, words)?;
    if overlay.remove(&words[0])? {
        overlay.notify(Class::Generic, "del", &words[0]);
    }
    Ok(old)
}

fn getex(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let options = Options::parse(&words[1..], false)?;
    let Some(value) = overlay.value(&words[0])? else { return Ok(Value::Null) };
    if let Some(at_ms) = options.deadline_ms(overlay, "getex")? {
        deadlines::reschedule(overlay, &words[0], at_ms)?;
    } else if options.untimed {
        deadlines::persist(overlay, words)?;
    }
    Ok(value.into())
}

fn getset(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let old = get(overlay, words)?;
    overlay.put(&words[0], &words[1], None)?;
    overlay.notify(EVENTS, "set", &words[0]);
    Ok(old)
}

fn set(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let options = Options::parse(&words[2..], true)?;
    let deadline_ms = options.deadline_ms(overlay, "set")?;
    let fetched = if options.get { overlay.value(&words[0])? } else { None };
    let looks = options.if_present.is_some() || options.untimed;
    let old = if looks { overlay.outline(&words[0])? } else { None };
    let applies = options.if_present.is_none_or(|wanted| wanted == old.is_some());
    if applies {
        let kept_ms = if options.untimed { old.and_then(|old| old.deadline_ms) } else { None };
        overlay.put(&words[0], &words[1], deadline_ms.or(kept_ms))?;
        notify_set(overlay, &words[0], deadline_ms);
    }
    Ok(match (options.get, applies) {
        (true, _) => fetched.into(),
        (false, true) => Value::OK,
        (false, false) => Value::Null,
    })
}

fn setex(
    overlay: &mut Overlay<'_, '_>,
    words: &[Bytes],
    format: TimeFormat,
    name: &str,
) -> CallResult {
    let deadline_ms = Some(format.deadline_ms(overlay, &words[1], name)?);
    overlay.put(&words[0], &words[2], deadline_ms)?;
    notify_set(overlay, &words[0], deadline_ms);
    Ok(Value::OK)
}

#[inline]
fn notify_set(overlay: &mut Overlay<'_, '_>, key: &[u8], deadline_ms: Option<u64>) {
    overlay.notify(EVENTS, "set", key);
    if deadline_ms.is_some() {
        overlay.notify(Class::Generic, "expire", key);
    }
}

fn mset(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    for [key, value] in pairs(words, "mset")? {
        overlay.put(key, value, None)?;
        overlay.notify(EVENTS, "set", key);
    }
    Ok(Value::OK)
}

fn msetnx(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    for [key, _] in pairs(words, "msetnx")? {
        if overlay.contains(key)? {
            return Ok(false.into());
        }
    }
    mset(overlay, words).map(|_| true.into())
}

pub(super) fn pairs<'a>(words: &'a [Bytes], name: &str) -> Result<&'a [[Bytes; 2]], Value> {
    match words.as_chunks() {
        (pairs, []) => Ok(pairs),
        _ => Err(Value::wrong_arity(name)),
    }
}

fn strlen(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    Ok(overlay.outline_of(&words[0], Kind::String)?.map_or(0, |entry| entry.len).into())
}

fn getrange(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (first, last) = (integer(&words[1])?, integer(&words[2])?);
    let value =
        overlay.value(&words[0])?.filter(|_| !(last < first && first < 0)).unwrap_or_default();
    let place =
        |index: i64| (if index < 0 { index + value.len() as i64 } else { index }).max(0) as usize;
    let range = value.get(place(first)..value.len().min(place(last) + 1));
    Ok(Value::Bulk(range.unwrap_or_default().into()))
}

fn append(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let old = overlay.outline_of(&words[0], Kind::String)?;
    let len = patch(overlay, &words[0], old, (old.map_or(0, |old| old.len), &words[1]))?;
    overlay.notify(EVENTS, "append", &words[0]);
    Ok(len)
}

fn setrange(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let start =
        usize::try_from(integer(&words[1])?).map_err(|_| Value::error("offset is out of range"))?;
    if words[2].is_empty() {
        return strlen(overlay, words);
    }
    let old = overlay.outline_of(&words[0], Kind::String)?;
    let len = patch(overlay, &words[0], old, (start, &words[2]))?;
    overlay.notify(EVENTS, "setrange", &words[0]);
    Ok(len)
}

/// Writes `bytes` at `start` of the value of `key`, whose entry is `old`, and gives the new length.
pub(super) fn patch(
    overlay: &mut Overlay<'_, '_>,
    key: &Bytes,
    old: Option<Outline>,
    (start, bytes): (usize, &Bytes),
) -> CallResult {
    let end = start + bytes.len();
    if end > value_bytes_max(overlay.state.version()) {
        Err(Value::error("string exceeds maximum allowed size (proto-max-bulk-len)"))?;
    }
    match old {
        Some(_) => overlay.write(key, Write::Patch(start, bytes))?,
        None => overlay.put(key, &Bytes::concat(&vec![0; start], bytes), None)?,
    }
    Ok(old.map_or(end, |old| old.len.max(end)).into())
}

fn incrby(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    add(overlay, &words[0], integer(&words[1])?)
}

fn decrby(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let step = integer(&words[1])?.checked_neg();
    add(overlay, &words[0], step.ok_or_else(|| Value::error("decrement would overflow"))?)
}

fn add(overlay: &mut Overlay<'_, '_>, key: &Bytes, step: i64) -> CallResult {
    let old = overlay.get(key)?;
    let sum = old.as_ref().map_or(Ok(0), |old| integer(&old.value))?.checked_add(step);
    let sum = sum.ok_or_else(|| Value::error("increment or decrement would overflow"))?;
    overlay.put(
        key,
        &itoa::Buffer::new().format(sum).into(),
        old.and_then(|old| old.deadline_ms),
    )?;
    overlay.notify(EVENTS, "incrby", key);
    Ok(sum.into())
}

fn incrbyfloat(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let invalid = || Value::error("value is not a valid float");
    overlay.spend(float::SUM_STEPS)?;
    let old = overlay.get(&words[0])?;
    let [number, step] =
        [old.as_ref().map_or(&b"0"[..], |old| &old.value), &words[1]].map(float::parse);
    let sum = float::add(number.ok_or_else(invalid)?, step.ok_or_else(invalid)?).map(Bytes::from);
    let sum = sum.ok_or_else(|| Value::error("increment would produce NaN or Infinity"))?;
    overlay.put(&words[0], &sum, old.and_then(|old| old.deadline_ms))?;
    overlay.notify(EVENTS, "incrbyfloat", &words[0]);
    Ok(sum.into())
}
