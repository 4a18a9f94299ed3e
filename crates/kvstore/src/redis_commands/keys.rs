//! The commands on keys as such.

use super::value::Value;
use super::{Fault, Outcome, check_database, keyword};
use crate::Bytes;
use crate::store::draft::Draft;

pub(super) fn del(draft: &mut Draft<'_, '_>, keys: &[Bytes]) -> Outcome {
    let removed = keys.iter().map(|key| draft.remove(key).map(|old| usize::from(old.is_some())));
    Ok(removed.sum::<Result<usize, _>>()?.into())
}

pub(super) fn exists(draft: &mut Draft<'_, '_>, keys: &[Bytes]) -> Outcome {
    let present = keys.iter().map(|key| draft.contains(key).map(usize::from));
    Ok(present.sum::<Result<usize, _>>()?.into())
}

pub(super) fn kind(draft: &mut Draft<'_, '_>, words: &[Bytes]) -> Outcome {
    Ok(Value::Status(if draft.contains(&words[0])? { "string" } else { "none" }))
}

pub(super) fn rename(draft: &mut Draft<'_, '_>, words: &[Bytes]) -> Outcome {
    move_key(draft, &words[0], &words[1], true).map(|_| Value::OK)
}

pub(super) fn renamenx(draft: &mut Draft<'_, '_>, words: &[Bytes]) -> Outcome {
    move_key(draft, &words[0], &words[1], false).map(Value::from)
}

fn move_key(
    draft: &mut Draft<'_, '_>,
    from: &Bytes,
    to: &Bytes,
    replace: bool,
) -> Result<bool, Fault> {
    if !draft.contains(from)? {
        Err(Value::error("no such key"))?;
    }
    Ok(from != to && copy_key(draft, from, to, replace)? && draft.remove(from)?.is_some())
}

pub(super) fn copy(draft: &mut Draft<'_, '_>, words: &[Bytes]) -> Outcome {
    let (mut replace, mut options) = (false, words[2..].iter());
    while let Some(option) = options.next() {
        match &*keyword(option) {
            b"replace" => replace = true,
            b"db" => check_database(options.next().ok_or_else(Value::syntax_error)?)?,
            _ => Err(Value::syntax_error())?,
        }
    }
    if words[0] == words[1] {
        Err(Value::error("source and destination objects are the same"))?;
    }
    copy_key(draft, &words[0], &words[1], replace).map(Value::from)
}

fn copy_key(
    draft: &mut Draft<'_, '_>,
    from: &Bytes,
    to: &Bytes,
    replace: bool,
) -> Result<bool, Fault> {
    match draft.get(from)? {
        Some(entry) if replace || !draft.contains(to)? => draft.put(to, entry)?,
        _ => return Ok(false),
    }
    Ok(true)
}

pub(super) fn flush(draft: &mut Draft<'_, '_>, words: &[Bytes]) -> Outcome {
    match words {
        [] => {}
        [mode] if matches!(&*keyword(mode), b"sync" | b"async") => {}
        _ => Err(Value::syntax_error())?,
    }
    draft.clear()?;
    Ok(Value::OK)
}
