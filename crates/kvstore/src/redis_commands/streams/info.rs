//! `XINFO`. Its words are the subcommand, the key, and any others.

use super::groups::{spend, with_group};
use super::{entries, entry, misused, number};
use crate::Bytes;
use crate::collection::stream::{Group, Id, PendingEntry, Stream};
use crate::redis_commands::elements::{gather, try_gather};
use crate::redis_commands::value::Value;
use crate::redis_commands::{CallError, CallResult, integer};
use crate::store::overlay::Overlay;

const DEFAULT_COUNT: usize = 10;

/// What Redis puts in one node.
const NODE_ENTRIES: usize = 100;

fn open(overlay: &Overlay<'_, '_>, words: &[Bytes]) -> Result<Stream, CallError> {
    Ok(overlay.collection(&words[1])?.ok_or_else(|| Value::error("no such key"))?)
}

fn pending_count(stream: &Stream, group: &[u8], consumer: Option<&[u8]>) -> Value {
    stream.pending(group, consumer, Id::MIN..=Id::MAX).len().into()
}

fn map<'a>(fields: impl IntoIterator<Item = (&'a str, Value)>) -> Value {
    Value::Map(fields.into_iter().map(|(name, value)| (name.into(), value)).collect())
}

fn progress(stream: &Stream, group: Group) -> [(&'static str, Value); 3] {
    [
        ("last-delivered-id", group.last_id.into()),
        ("entries-read", group.entries_read.map_or(Value::Null, number)),
        ("lag", stream.lag(group).map_or(Value::Null, Value::Integer)),
    ]
}

pub(super) fn consumers(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (stream, now_ms) = (with_group(open(overlay, words)?, words)?, overlay.now_ms()?);
    spend(overlay, stream.consumers(&words[2]).len(), [&words[2], &[]])?;
    let consumers = stream.consumers(&words[2]).map(|(name, seen_ms)| {
        let pending = pending_count(&stream, &words[2], Some(&name));
        map([
            ("name", name.into()),
            ("pending", pending),
            ("idle", number(now_ms.saturating_sub(seen_ms))),
        ])
    });
    Ok(Value::Array(gather(overlay, consumers)?))
}

pub(super) fn groups(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let stream = open(overlay, words)?;
    spend(overlay, stream.groups().len(), [&[], &[]])?;
    let groups = stream.groups().map(|(name, group)| {
        let (consumers, pending) =
            (stream.consumers(&name).len().into(), pending_count(&stream, &name, None));
        let counts = [("name", name.into()), ("consumers", consumers), ("pending", pending)];
        map(counts.into_iter().chain(progress(&stream, group)))
    });
    Ok(Value::Array(gather(overlay, groups)?))
}

pub(super) fn stream(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let stream = open(overlay, words)?;
    let is = |place: usize, option: &str| words[place].eq_ignore_ascii_case(option.as_bytes());
    let count = match words.len() {
        2 => None,
        3 if is(2, "full") => Some(DEFAULT_COUNT),
        5 if is(2, "full") && is(3, "count") => Some(match integer(&words[4])? {
            0 => usize::MAX,
            count => count.try_into().unwrap_or(DEFAULT_COUNT),
        }),
        _ => Err(misused("XINFO", words))?,
    };
    let (counters, nodes) = (stream.counters(), stream.len().div_ceil(NODE_ENTRIES));
    let mut fields = vec![
        ("length", stream.len().into()),
        ("radix-tree-keys", nodes.into()),
        ("radix-tree-nodes", (nodes + 1).into()),
        ("last-generated-id", counters.last_id.into()),
        ("max-deleted-entry-id", counters.max_deleted_id.into()),
        ("entries-added", number(counters.entries_added)),
        ("recorded-first-entry-id", stream.id_at(0).unwrap_or(Id::MIN).into()),
    ];
    let all = || stream.range(0..stream.len());
    if let Some(count) = count {
        let groups = stream.groups().map(|group| full_group(overlay, &stream, group, count));
        fields.push(("entries", entries(overlay, all().take(count))?));
        fields.push(("groups", Value::Array(try_gather(groups)?.0)));
    } else {
        let ends = [all().next(), all().next_back()].map(|end| end.map_or(Value::Null, entry));
        fields.push(("groups", stream.groups().len().into()));
        fields.extend(
            ["first-entry", "last-entry"].into_iter().zip(gather(overlay, ends.into_iter())?),
        );
    }
    Ok(map(fields))
}

/// With up to `count` pending entries of the group, and of each consumer.
fn full_group(
    overlay: &Overlay<'_, '_>,
    stream: &Stream,
    (name, group): (Bytes, Group),
    count: usize,
) -> CallResult {
    let pending = |owner: Option<&[u8]>| {
        let ids = stream.pending(&name, owner, Id::MIN..=Id::MAX).take(count);
        spend(overlay, 1 + ids.len(), [&name, &[]])?;
        let deliveries = ids.filter_map(|id| {
            let PendingEntry { consumer, time_ms, count } = stream.delivery(&name, id)?;
            let names = [Some(id.into()), owner.is_none().then(|| consumer.into())];
            Some(Value::Array(
                names.into_iter().flatten().chain([time_ms, count].map(number)).collect(),
            ))
        });
        let deliveries = Value::Array(gather(overlay, deliveries)?);
        Ok::<_, CallError>([
            ("pel-count", pending_count(stream, &name, owner)),
            ("pending", deliveries),
        ])
    };
    let consumers = stream.consumers(&name).map(|(consumer, seen_ms)| {
        let pending = pending(Some(&consumer))?;
        Ok(map([("name", consumer.into()), ("seen-time", number(seen_ms))]
            .into_iter()
            .chain(pending)))
    });
    let consumers = ("consumers", Value::Array(try_gather::<_, CallError>(consumers)?.0));
    let fields = [("name", name.clone().into())].into_iter().chain(progress(stream, group));
    Ok(map(fields.chain(pending(None)?).chain([consumers])))
}
