//! `XREAD` and `XREADGROUP`. With `BLOCK` they answer here as without it: the waiting is the door's.

use super::groups::{check_name, delivery_steps, see_consumer, spend};
use super::page::Page;
use super::{edit_groups, entries, entry, ids, open_group};
use crate::Bytes;
use crate::collection::stream::{Entry, Id, PendingEntry, Stream};
use crate::redis_commands::elements::{gather, try_gather};
use crate::redis_commands::pops::timeout_in_milliseconds;
use crate::redis_commands::value::Value;
use crate::redis_commands::{CallError, CallResult, integer, keyword};
use crate::store::overlay::Overlay;

const NO_GROUP_ENDING: &str = "' in XREADGROUP with GROUP option";

/// The arguments of either.
#[derive(Default)]
pub(crate) struct Read<'a> {
    /// Zero is for ever.
    pub(crate) block_ms: Option<u64>,
    /// The names of the group and of the consumer.
    pub(crate) reader: Option<[&'a Bytes; 2]>,
    pub(crate) keys: &'a [Bytes],
    /// One for each key. They are the last words.
    pub(crate) ids: &'a [Bytes],
    count: usize,
    skips_acknowledgement: bool,
}

impl<'a> Read<'a> {
    pub(crate) fn parse(mut words: &'a [Bytes], is_for_group: bool) -> Result<Self, Value> {
        let mut read = Self { count: usize::MAX, ..Self::default() };
        let misplaced = |option| {
            Value::error(format!(
                "The {option} option is only supported by XREADGROUP. You called XREAD instead."
            ))
        };
        while read.keys.is_empty() {
            let (option, rest) = words.split_first().ok_or_else(Value::syntax_error)?;
            match (&*keyword(option), rest) {
                (b"block", [word, rest @ ..]) => {
                    (read.block_ms, words) = (Some(timeout_in_milliseconds(word)?), rest)
                }
                (b"count", [word, rest @ ..]) => {
                    let count = integer(word)?;
                    (read.count, words) =
                        (if count > 0 { count as usize } else { usize::MAX }, rest);
                }
                (b"streams", [_, ..]) if rest.len() % 2 == 0 => {
                    (read.keys, read.ids) = rest.split_at(rest.len() / 2)
                }
                (b"streams", [_, ..]) => Err(Value::error(
                    "Unbalanced XREAD list of streams: for each stream key an ID or '$' must be specified.",
                ))?,
                (b"group", [_, _, ..]) if !is_for_group => Err(misplaced("GROUP"))?,
                (b"group", [group, consumer, rest @ ..]) => {
                    (read.reader, words) = (Some([group, consumer]), rest)
                }
                (b"noack", _) if !is_for_group => Err(misplaced("NOACK"))?,
                (b"noack", _) => (read.skips_acknowledgement, words) = (true, rest),
                _ => Err(Value::syntax_error())?,
            }
        }
        Ok(read)
    }

    /// The entries that the group has not been given yet, if there are any.
    fn deliver(
        &self,
        overlay: &mut Overlay<'_, '_>,
        key: &Bytes,
        [name, consumer]: [&Bytes; 2],
        page: &mut Page,
    ) -> Result<Option<Value>, CallError> {
        let (stream, mut group) = open_group(overlay, key, name, NO_GROUP_ENDING)?;
        let Some(found) = self.after(&stream, group.last_id, page) else { return Ok(None) };
        let ids = Vec::from_iter(found.iter().map(|(id, _)| *id));
        let reply = entries(overlay, found.into_iter())?;
        drop(stream);
        spend(overlay, ids.len(), [name, consumer])?;
        see_consumer(overlay, key, [name, consumer])?;
        let delivery =
            PendingEntry { consumer: consumer.clone(), time_ms: overlay.now_ms()?, count: 1 };
        edit_groups(overlay, key, |stream: &mut Stream| {
            for id in ids {
                group = stream.advanced(group, id);
                if !self.skips_acknowledgement {
                    stream.set_delivery(name, id, &delivery);
                }
            }
            stream.set_group(name, group);
        })?;
        Ok(Some(reply))
    }

    /// The consumer's pending entries from `first` on. `None` if it has some, and none fits.
    fn repeat(
        &self,
        overlay: &mut Overlay<'_, '_>,
        key: &Bytes,
        [name, consumer]: [&Bytes; 2],
        first: Id,
        page: &mut Page,
    ) -> Result<Option<Value>, CallError> {
        let stream: Stream = overlay.read(key)?;
        let pending = stream.pending(name, Some(consumer), first..=Id::MAX).take(self.count);
        let has_any = pending.len() > 0;
        let found = page.fill(pending.map(|id| (id, stream.get(id))), |(_, entry)| {
            entry.as_ref().map_or(&[], |(_, fields)| fields)
        });
        drop(stream);
        spend(overlay, found.len().max(1), [name, consumer])?;
        if has_any && found.is_empty() {
            return Ok(None);
        }
        let ids = Vec::from_iter(found.iter().filter(|(_, it)| it.is_some()).map(|(id, _)| *id));
        let deleted = |id: Id| Value::Array(vec![id.into(), Value::NullArray]);
        let found = found.into_iter().map(|(id, it)| it.map_or_else(|| deleted(id), entry));
        let reply = gather(overlay, found)?;
        see_consumer(overlay, key, [name, consumer])?;
        let time_ms = overlay.now_ms()?;
        edit_groups(overlay, key, |stream: &mut Stream| {
            for id in ids {
                let count = stream.delivery(name, id).map_or(0, |old| old.count).saturating_add(1);
                stream.set_delivery(
                    name,
                    id,
                    &PendingEntry { consumer: consumer.clone(), time_ms, count },
                );
            }
        })?;
        Ok(Some(Value::Array(reply)))
    }

    /// `None` if there are no entries after `id`, or none fits.
    fn after(&self, stream: &Stream, id: Id, page: &mut Page) -> Option<Vec<Entry>> {
        let found = stream.range(stream.rank(id.next()?)..stream.len()).take(self.count);
        Some(page.fill(found, |(_, fields)| fields)).filter(|found| !found.is_empty())
    }
}

/// Gives each of `keys` with what `read` finds for it, if that is anything.
fn by_key<T>(
    keys: &[Bytes],
    positions: Vec<T>,
    mut read: impl FnMut(&Bytes, T) -> Result<Option<Value>, CallError>,
) -> CallResult {
    let found = keys.iter().zip(positions).filter_map(|(key, position)| {
        Some(read(key, position).transpose()?.map(|entries| (key.clone().into(), entries)))
    });
    let (found, _) = try_gather(found)?;
    Ok(if found.is_empty() { Value::NullArray } else { Value::Keyed(found) })
}

pub(super) fn xread(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let read = Read::parse(words, false)?;
    let position = |(key, word): (&Bytes, &Bytes)| {
        let stream: Stream = overlay.read(key)?;
        let id = match &**word {
            b"$" => stream.counters().last_id,
            b">" => Err(Value::error(
                "The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
            ))?,
            word => ids::exact(word)?,
        };
        Ok((stream, id))
    };
    let positions =
        read.keys.iter().zip(read.ids).map(position).collect::<Result<_, CallError>>()?;
    let mut page = Page::new(read.keys, 1);
    by_key(read.keys, positions, |_, (stream, id)| {
        read.after(&stream, id, &mut page).map(|it| entries(overlay, it.into_iter())).transpose()
    })
}

pub(super) fn xreadgroup(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let read = Read::parse(words, true)?;
    let reader = read.reader.ok_or_else(|| Value::error("Missing GROUP option for XREADGROUP"))?;
    check_name(reader[1])?;
    let first_pending = |(key, word): (&Bytes, &Bytes)| {
        open_group(overlay, key, reader[0], NO_GROUP_ENDING)?;
        match &**word {
            b">" => Ok(None),
            b"$" => Err(Value::error(
                "The $ ID is meaningless in the context of XREADGROUP: you want to read the history of this \
                 consumer by specifying a proper ID, or use the > ID to get new messages. The $ ID would just \
                 return an empty result set.",
            ))?,
            word => Ok(ids::exact(word)?.next()),
        }
    };
    let positions =
        read.keys.iter().zip(read.ids).map(first_pending).collect::<Result<_, CallError>>()?;
    let mut page = Page::new(read.keys, delivery_steps([reader[0], reader[1]]));
    by_key(read.keys, positions, |key, first| match first {
        Some(first) => read.repeat(overlay, key, reader, first, &mut page),
        None => read.deliver(overlay, key, reader, &mut page),
    })
}
