//! The commands on keys as such.

use super::value::Value;
use super::{CallError, CallResult, check_database, keyword};
use crate::Bytes;
use crate::store::overlay::Overlay;

pub(super) fn del(overlay: &mut Overlay<'_, '_>, keys: &[Bytes]) -> CallResult {
    let removed = keys.iter().map(|key| overlay.remove(key).map(usize::from));
    Ok(removed.sum::<Result<usize, _>>()?.into())
}

pub(super) fn exists(overlay: &mut Overlay<'_, '_>, keys: &[Bytes]) -> CallResult {
    let present = keys.iter().map(|key| overlay.contains(key).map(usize::from));
    Ok(present.sum::<Result<usize, _>>()?.into())
}

pub(super) fn kind(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    Ok(Value::Status(if overlay.contains(&words[0])? { "string" } else { "none" }))
}

pub(super) fn rename(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    move_key(overlay, &words[0], &words[1], true).map(|_| Value::OK)
}

pub(super) fn renamenx(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    move_key(overlay, &words[0], &words[1], false).map(Value::from)
}

fn move_key(
    overlay: &mut Overlay<'_, '_>,
    from: &Bytes,
    to: &Bytes,
    replace: bool,
) -> Result<bool, CallError> {
    if !overlay.contains(from)? {
        Err(Value::error("no such key"))?;
    }
    Ok(from != to && copy_key(overlay, from, to, replace)? && overlay.remove(from)?)
}

pub(super) fn copy(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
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
    copy_key(overlay, &words[0], &words[1], replace).map(Value::from)
}

fn copy_key(
    overlay: &mut Overlay<'_, '_>,
    from: &Bytes,
    to: &Bytes,
    replace: bool,
) -> Result<bool, CallError> {
    match overlay.get(from)? {
        Some(entry) if replace || !overlay.contains(to)? => {
            overlay.put(to, &entry.value, entry.deadline_ms)?
        }
        _ => return Ok(false),
    }
    Ok(true)
}

pub(super) fn flush(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    match words {
        [] => {}
        [mode] if matches!(&*keyword(mode), b"sync" | b"async") => {}
        _ => Err(Value::syntax_error())?,
    }
    overlay.clear()?;
    Ok(Value::OK)
}
