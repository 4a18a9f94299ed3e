//! The commands on keys as such.

use super::databases::parse_database;
use super::spec::{
    ALL, BOUNDED, DANGEROUS, FAST, FETCHES_MANY, Family, GROWS, Keys, ONE, REPEATABLE, Spec, TWO,
};
use super::value::Value;
use super::{CallError, CallResult, keyword, scan};
use crate::Bytes;
use crate::store::overlay::{Class, Overlay};

pub(super) const KEYSPACE: Family = Family::first("keyspace");

#[rustfmt::skip]
pub(super) const COMMANDS: &[Spec] = &[
    KEYSPACE.write("copy", -3, TWO, copy).with(GROWS),
    KEYSPACE.read("dbsize", 1, Keys::Whole, |overlay, _| Ok(overlay.len()?.into())).with(FAST),
    KEYSPACE.write("del", -2, ALL, del).with(BOUNDED),
    KEYSPACE.read("exists", -2, ALL, exists).with(FAST | BOUNDED),
    KEYSPACE.write("flushall", -1, Keys::Whole, |overlay, words| flush(overlay, words, true)).with(DANGEROUS),
    KEYSPACE.write("flushdb", -1, Keys::Whole, |overlay, words| flush(overlay, words, false)).with(DANGEROUS),
    KEYSPACE.read("keys", 2, Keys::Whole, scan::keys).with(DANGEROUS | FETCHES_MANY),
    KEYSPACE.read("randomkey", 1, Keys::Whole, |overlay, _| Ok(overlay.random_key()?.into())),
    KEYSPACE.write("rename", 3, TWO, rename),
    KEYSPACE.write("renamenx", 3, TWO, renamenx).with(FAST),
    // It writes its cursor.
    KEYSPACE.write("scan", -2, Keys::Whole, scan::scan).with(FETCHES_MANY | REPEATABLE),
    KEYSPACE.read("touch", -2, ALL, exists).with(FAST | BOUNDED),
    KEYSPACE.read("type", 2, ONE, kind).with(FAST | BOUNDED),
    KEYSPACE.write("unlink", -2, ALL, del).with(FAST | BOUNDED),
];

fn del(overlay: &mut Overlay<'_, '_>, keys: &[Bytes]) -> CallResult {
    let mut removed = 0_usize;
    for key in keys {
        if overlay.remove(key)? {
            overlay.notify(Class::Generic, "del", key);
            removed += 1;
        }
    }
    Ok(removed.into())
}

fn exists(overlay: &mut Overlay<'_, '_>, keys: &[Bytes]) -> CallResult {
    let present = keys.iter().map(|key| overlay.contains(key).map(usize::from));
    Ok(present.sum::<Result<usize, _>>()?.into())
}

fn kind(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    Ok(Value::Status(overlay.outline(&words[0])?.map_or("none", |it| it.kind.name())))
}

fn rename(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    move_key(overlay, &words[0], &words[1], true).map(|_| Value::OK)
}

fn renamenx(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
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
    let is_moved = from != to
        && copy_key(overlay, from, (overlay.database(), to), replace)?
        && overlay.remove(from)?;
    if is_moved {
        overlay.notify(Class::Generic, "rename_from", from);
        overlay.notify(Class::Generic, "rename_to", to);
    }
    Ok(is_moved)
}

fn copy(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (mut replace, mut database, mut options) = (false, overlay.database(), words[2..].iter());
    while let Some(option) = options.next() {
        match &*keyword(option) {
            b"replace" => replace = true,
            b"db" => {
                let word = options.next().ok_or_else(Value::syntax_error)?;
                database = parse_database(word, overlay.databases())?;
            }
            _ => Err(Value::syntax_error())?,
        }
    }
    if words[0] == words[1] && database == overlay.database() {
        Err(Value::error("source and destination objects are the same"))?;
    }
    let is_copied = copy_key(overlay, &words[0], (database, &words[1]), replace)?;
    if is_copied {
        overlay.within(database, |overlay| overlay.notify(Class::Generic, "copy_to", &words[1]));
    }
    Ok(is_copied.into())
}

pub(super) fn copy_key(
    overlay: &mut Overlay<'_, '_>,
    from: &Bytes,
    (database, to): (u8, &Bytes),
    replace: bool,
) -> Result<bool, CallError> {
    let Some((object, deadline_ms)) = overlay.object(from)? else { return Ok(false) };
    overlay.within(database, |overlay| {
        let is_copied = replace || !overlay.contains(to)?;
        if is_copied {
            // To those who are notified, the key is then new.
            overlay.remove(to)?;
            overlay.put_object(to, &object, deadline_ms)?;
        }
        Ok(is_copied)
    })
}

fn flush(overlay: &mut Overlay<'_, '_>, words: &[Bytes], is_all: bool) -> CallResult {
    match words {
        [] => {}
        [mode] if matches!(&*keyword(mode), b"sync" | b"async") => {}
        _ => Err(Value::syntax_error())?,
    }
    overlay.clear(is_all)?;
    Ok(Value::OK)
}
