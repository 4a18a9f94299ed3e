//! `XGROUP`. Its words are the subcommand, the key, the group's name, and any others.

use super::{EVENTS, ids, misused, no_group};
use crate::Bytes;
use crate::collection::stream::{Group, Id, Stream};
use crate::limits::KEY_BYTES_MAX;
use crate::redis_commands::elements::search_steps;
use crate::redis_commands::value::Value;
use crate::redis_commands::{CallError, CallResult, integer, keyword};
use crate::store::Failure;
use crate::store::overlay::Overlay;

/// Every pending entry holds the names of its group and its consumer.
pub(super) fn check_name(name: &[u8]) -> Result<(), Value> {
    if name.len() > KEY_BYTES_MAX {
        let text = format!("the name of a group or a consumer has at most {KEY_BYTES_MAX} bytes");
        return Err(Value::error(text));
    }
    Ok(())
}

/// Counts the work of changing so many pending entries.
pub(super) fn spend(
    overlay: &Overlay<'_, '_>,
    count: usize,
    names: [&[u8]; 2],
) -> Result<(), Failure> {
    overlay.spend(count * delivery_steps(names))
}

pub(super) fn delivery_steps(names: [&[u8]; 2]) -> usize {
    4 * names.map(search_steps).iter().sum::<usize>()
}

/// Notes that a consumer is there now, and adds it if it is new.
pub(super) fn see_consumer(
    overlay: &mut Overlay<'_, '_>,
    key: &Bytes,
    [group, name]: [&[u8]; 2],
) -> Result<(), Failure> {
    let now_ms = overlay.now_ms()?;
    change(overlay, key, "xgroup-createconsumer", |stream| stream.set_consumer(group, name, now_ms))
        .map(drop)
}

/// Reports `event` if `edit` says so, and returns that.
fn change(
    overlay: &mut Overlay<'_, '_>,
    key: &Bytes,
    event: &'static str,
    edit: impl FnOnce(&mut Stream) -> bool,
) -> Result<bool, Failure> {
    let is_reported = overlay.edit(key, event, edit)?;
    if is_reported {
        overlay.notify(EVENTS, event, key);
    }
    Ok(is_reported)
}

fn open(overlay: &Overlay<'_, '_>, words: &[Bytes]) -> Result<Stream, CallError> {
    Ok(overlay.collection(&words[1])?.ok_or_else(|| {
        Value::error(
            "The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the \
             MKSTREAM option to create an empty stream automatically.",
        )
    })?)
}

/// Passes on the `stream` if it has the group.
pub(super) fn with_group(stream: Stream, words: &[Bytes]) -> Result<Stream, Value> {
    let absent =
        || no_group(["No such consumer group '", "' for key name '", "'"], [&words[2], &words[1]]);
    stream.group(&words[2]).map(|_| stream).ok_or_else(absent)
}

/// Whether to make the stream, and how many entries have been read.
fn options(words: &[Bytes], creates: bool) -> Result<(bool, Option<u64>), Value> {
    let (mut makes_stream, mut entries_read, mut options) = (false, None, words[4..].iter());
    while let Some(option) = options.next() {
        match &*keyword(option) {
            b"mkstream" if creates => makes_stream = true,
            b"entriesread" => {
                match integer(options.next().ok_or_else(|| misused("XGROUP", words))?)? {
                    ..-1 => {
                        return Err(Value::error("value for ENTRIESREAD must be positive or -1"));
                    }
                    count => entries_read = count.try_into().ok(),
                }
            }
            _ => return Err(misused("XGROUP", words)),
        }
    }
    Ok((makes_stream, entries_read))
}

pub(super) fn create(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (makes_stream, entries_read) = options(words, true)?;
    let stream = if makes_stream { overlay.read(&words[1])? } else { open(overlay, words)? };
    let last_id = match &*words[3] {
        _ if words.len() > 7 => Err(misused("XGROUP", words))?,
        b"$" => stream.counters().last_id,
        word => ids::exact(word)?,
    };
    check_name(&words[2])?;
    if stream.group(&words[2]).is_some() {
        Err(Value::Error("BUSYGROUP Consumer Group name already exists".into()))?;
    }
    set_group(overlay, words, Group { last_id, entries_read }, "xgroup-create")
}

pub(super) fn set_id(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (_, entries_read) = options(words, false)?;
    let stream = with_group(open(overlay, words)?, words)?;
    let last_id = match &*words[3] {
        _ if words.len() > 6 => Err(misused("XGROUP", words))?,
        b"$" => stream.counters().last_id,
        word => ids::loose(word, 0)?,
    };
    set_group(overlay, words, Group { last_id, entries_read }, "xgroup-setid")
}

fn set_group(
    overlay: &mut Overlay<'_, '_>,
    words: &[Bytes],
    group: Group,
    event: &'static str,
) -> CallResult {
    overlay.edit(&words[1], event, |stream: &mut Stream| stream.set_group(&words[2], group))?;
    overlay.notify(EVENTS, event, &words[1]);
    Ok(Value::OK)
}

pub(super) fn destroy(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    open(overlay, words)?;
    Ok(change(overlay, &words[1], "xgroup-destroy", |stream| stream.remove_group(&words[2]))?
        .into())
}

pub(super) fn create_consumer(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let is_new = !with_group(open(overlay, words)?, words)?.has_consumer(&words[2], &words[3]);
    if is_new {
        check_name(&words[3])?;
        see_consumer(overlay, &words[1], [&words[2], &words[3]])?;
    }
    Ok(is_new.into())
}

pub(super) fn delete_consumer(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (group, name) = (&words[2], &words[3]);
    let count = with_group(open(overlay, words)?, words)?
        .pending(group, Some(name), Id::MIN..=Id::MAX)
        .len();
    overlay.spend(count * search_steps(group))?;
    change(overlay, &words[1], "xgroup-delconsumer", |stream| stream.remove_consumer(group, name))?;
    Ok(count.into())
}
