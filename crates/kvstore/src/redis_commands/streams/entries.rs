//! The commands that add, remove and list entries.

use super::EVENTS;
use super::ids::{self, Wanted};
use crate::Bytes;
use crate::collection::End;
use crate::collection::stream::{Counters, Id, Stream};
use crate::redis_commands::listing::Source;
use crate::redis_commands::value::Value;
use crate::redis_commands::{CallResult, integer, keyword};
use crate::store::overlay::Overlay;

/// With `~`, entries go by so many, as they do in Redis's nodes.
const ROUGH_STEP: usize = 100;
const ROUGH_LIMIT: usize = 100 * ROUGH_STEP;

#[derive(Clone, Copy)]
enum Threshold {
    MaxLen(usize),
    MinId(Id),
}

/// The options of `XADD` and `XTRIM`.
#[derive(Default)]
struct Options {
    threshold: Option<Threshold>,
    is_rough: bool,
    limit: Option<usize>,
    if_present: bool,
}

impl Options {
    /// Returns also the words after them.
    #[inline]
    fn parse(mut words: &[Bytes], adds: bool) -> Result<(Self, &[Bytes]), Value> {
        let mut options = Self::default();
        while let [word, rest @ ..] = words {
            words = match (&*keyword(word), rest) {
                (name @ (b"maxlen" | b"minid"), [_, ..]) => {
                    options.take_threshold(name == b"maxlen", rest)?
                }
                (b"limit", [limit, rest @ ..]) => {
                    options.limit = Some(size(limit, "LIMIT")?);
                    rest
                }
                (b"nomkstream", _) if adds => {
                    options.if_present = true;
                    rest
                }
                _ => break,
            };
        }
        Ok((options, words))
    }

    fn take_threshold<'a>(
        &mut self,
        is_length: bool,
        words: &'a [Bytes],
    ) -> Result<&'a [Bytes], Value> {
        if self.threshold.is_some() {
            return Err(Value::error(
                "syntax error, MAXLEN and MINID options at the same time are not compatible",
            ));
        }
        let has_sign = words.len() > 1 && matches!(*words[0], [b'~' | b'=']);
        self.is_rough = has_sign && *words[0] == *b"~";
        let words = &words[usize::from(has_sign)..];
        self.threshold = Some(match is_length {
            true => Threshold::MaxLen(size(&words[0], "MAXLEN")?),
            false => Threshold::MinId(ids::exact(&words[0])?),
        });
        Ok(&words[1..])
    }

    #[inline]
    fn check(&self, adds: bool) -> Result<(), Value> {
        Err(Value::error(match (self.threshold, self.limit) {
            (None, Some(1..)) => {
                "syntax error, LIMIT cannot be used without specifying a trimming strategy"
            }
            (None, _) if !adds => "syntax error, XTRIM must be called with a trimming strategy",
            (_, Some(_)) if !self.is_rough => {
                "syntax error, LIMIT cannot be used without the special ~ option"
            }
            _ => return Ok(()),
        }))
    }

    /// Returns how many entries have gone.
    #[inline]
    fn trim(&self, stream: &mut Stream) -> usize {
        let mut count = match self.threshold {
            None => return 0,
            Some(Threshold::MaxLen(len)) => stream.len().saturating_sub(len),
            Some(Threshold::MinId(id)) => stream.rank(id),
        };
        if self.is_rough {
            count = match self.limit {
                Some(0) => count,
                limit => count.min(limit.unwrap_or(ROUGH_LIMIT)),
            };
            count -= if count == stream.len() { 0 } else { count % ROUGH_STEP };
        }
        stream.trim(count);
        count
    }
}

fn size(word: &[u8], option: &str) -> Result<usize, Value> {
    integer(word)?
        .try_into()
        .map_err(|_| Value::error(format!("The {option} argument must be >= 0.")))
}

pub(super) fn xadd(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (options, rest) = Options::parse(&words[1..], true)?;
    let wanted = rest.first().map(|word| Wanted::parse(word)).transpose()?;
    options.check(true)?;
    let Some(wanted) = wanted.filter(|_| rest.len() >= 3 && rest.len() % 2 == 1) else {
        return Err(Value::wrong_arity("xadd").into());
    };
    if wanted == Wanted::Exact(Id::MIN) {
        Err(Value::error("The ID specified in XADD must be greater than 0-0"))?;
    } else if options.if_present && !overlay.contains(&words[0])? {
        return Ok(Value::Null);
    }
    let now_ms = overlay.now_ms()?;
    let (id, trimmed) = overlay.edit(&words[0], "xadd", |stream: &mut Stream| {
        let id = wanted.after(stream.counters().last_id, now_ms)?;
        stream.append(id, &rest[1..]);
        Ok::<_, Value>((id, options.trim(stream)))
    })??;
    if trimmed > 0 {
        overlay.notify(EVENTS, "xtrim", &words[0]);
    }
    Ok(id.into())
}

pub(super) fn xtrim(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (options, []) = Options::parse(&words[1..], false)? else {
        return Err(Value::syntax_error().into());
    };
    options.check(false)?;
    Ok(overlay.edit(&words[0], "xtrim", |stream| options.trim(stream))?.into())
}

pub(super) fn xdel(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    if !overlay.contains(&words[0])? {
        return Ok(false.into());
    }
    overlay.edit(&words[0], "xdel", |stream: &mut Stream| {
        let ids = words[1..].iter().map(|word| ids::exact(word)).collect::<Result<Vec<_>, _>>()?;
        Ok(ids.into_iter().filter(|&id| stream.delete(id)).count().into())
    })?
}

pub(super) fn xrange(overlay: &Overlay<'_, '_>, words: &[Bytes], from: End) -> CallResult {
    let first = if from == End::Left { 1 } else { 2 };
    let (ids, mut count) = (ids::range(&words[first], &words[3 - first])?, usize::MAX);
    for option in words[3..].chunks(2) {
        match (&*keyword(&option[0]), option.get(1)) {
            (b"count", Some(word)) => count = integer(word)?.max(0) as usize,
            _ => Err(Value::syntax_error())?,
        }
    }
    match overlay.collection::<Stream>(&words[0])? {
        None => Ok(Value::Array(Vec::new())),
        Some(_) if count == 0 => Ok(Value::NullArray),
        Some(stream) => {
            let all = stream.ranks(ids);
            let taken = from.ranks(all.len(), count);
            Source::Stream(stream).list(
                overlay,
                all.start + taken.start..all.start + taken.end,
                from,
            )
        }
    }
}

pub(super) fn xsetid(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let too_small = |what, than| {
        Value::error(format!("The {what} specified in XSETID is smaller than the {than}"))
    };
    let (last_id, mut added, mut deleted_id) = (ids::exact(&words[1])?, None, Id::MIN);
    for option in words[2..].chunks(2) {
        match (&*keyword(&option[0]), option.get(1)) {
            (b"entriesadded", Some(word)) => {
                let count = u64::try_from(integer(word)?);
                added = Some(count.map_err(|_| Value::error("entries_added must be positive"))?);
            }
            (b"maxdeletedid", Some(word)) if ids::exact(word)? <= last_id => {
                deleted_id = ids::exact(word)?
            }
            (b"maxdeletedid", Some(_)) => Err(too_small("ID", "provided max_deleted_entry_id"))?,
            _ => Err(Value::syntax_error())?,
        }
    }
    let stream: Stream =
        overlay.collection(&words[0])?.ok_or_else(|| Value::error("no such key"))?;
    if stream.id_at(stream.len().saturating_sub(1)).is_some_and(|top_id| last_id < top_id) {
        Err(too_small("ID", "target stream top item"))?;
    } else if added.is_some_and(|added| added < stream.len() as u64) {
        Err(too_small("entries_added", "target stream length"))?;
    }
    let old = stream.counters();
    let max_deleted_id = if deleted_id == Id::MIN { old.max_deleted_id } else { deleted_id };
    let counters =
        Counters { last_id, max_deleted_id, entries_added: added.unwrap_or(old.entries_added) };
    overlay.edit(&words[0], "xsetid", |stream: &mut Stream| stream.set_counters(counters))?;
    overlay.notify(EVENTS, "xsetid", &words[0]);
    Ok(Value::OK)
}
