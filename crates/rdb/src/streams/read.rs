//! Reads a stream, and checks all that its [type](Stream) promises.

use std::collections::BTreeMap;
use std::io::Read;

use super::{DELETED, SHARES_NAMES};
use crate::error::{Error, Result, ensure, lacking};
use crate::format::encoding::{STREAM_2, STREAM_3, STREAM_4, STREAM_5};
use crate::input::{Budget, Input};
use crate::model::{Consumer, Entry, Group, Id, Pending, Stream};
use crate::packed::{Item, Items, Packing};

/// What an entry, a field, a group, a consumer or a pending entry counts beside its strings. A field that
/// is two bytes in a node takes about as much here, in two allocations and the vectors that own them.
const PART_BYTES: usize = 128;

const OUT_OF_ORDER: &str = "a stream's entries are out of order";

pub(crate) fn read_stream(input: &mut Input<impl Read>, encoding: u8) -> Result<Stream> {
    let mut stream = Stream::default();
    for _ in 0..input.length()? {
        let base = input.string()?.try_into().map(Id::from_bytes);
        let base = base.map_err(|_| Error::Damaged("a stream's node has no id"))?;
        let node = input.counted_string()?;
        read_node(Items::new(Packing::Listpack, &node)?, base, &mut stream, &mut input.budget)?;
    }
    let len = input.length()?;
    (stream.last_id, stream.entries_added) = (read_id(input)?, len);
    if encoding >= STREAM_2 {
        let _first = read_id(input)?;
        (stream.max_deleted_id, stream.entries_added) = (read_id(input)?, input.length()?);
    }
    let Stream { entries, last_id, entries_added, .. } = &stream;
    ensure(
        len == entries.len() as u64 && (len..=i64::MAX as u64).contains(entries_added),
        "a stream has other entries than it counts",
    )?;
    ensure(entries.last().is_none_or(|it| it.id <= *last_id), OUT_OF_ORDER)?;
    for _ in 0..input.length()? {
        let group = read_group(input, encoding, &stream)?;
        stream.groups.push(group);
    }
    ensure(
        stream.groups.is_sorted_by(|a, b| a.name < b.name),
        "a stream's groups are out of order",
    )?;
    if encoding >= STREAM_4 {
        // Around the producers are their settings and their counters.
        input.skip_lengths(2)?;
        if input.length()? > 0 {
            return lacking("a stream with idempotent producers");
        }
        input.skip_lengths(2)?;
    }
    Ok(stream)
}

fn read_id(input: &mut Input<impl Read>) -> Result<Id> {
    Ok(Id { ms: input.length()?, sequence: input.length()? })
}

fn read_node(
    mut items: Items<'_>,
    base: Id,
    stream: &mut Stream,
    budget: &mut Budget,
) -> Result<()> {
    let count = items.integer()?.saturating_add(items.integer()?);
    let mut shared = Vec::new();
    for _ in 0..items.integer()? {
        budget.spend(PART_BYTES)?;
        shared.push(items.item()?);
    }
    items.integer()?;
    for _ in 0..count {
        let flags = items.integer()?;
        let ms = base.ms.wrapping_add_signed(items.integer()?);
        let id = Id { ms, sequence: base.sequence.wrapping_add_signed(items.integer()?) };
        let shares_names = flags & SHARES_NAMES != 0;
        let len = if shares_names { shared.len() } else { items.integer()?.max(0) as usize };
        ensure(len > 0, "a stream's entry has no fields")?;
        let mut fields = Vec::with_capacity(len.min(16));
        for place in 0..len {
            let name: Item<'_> = match shared.get(place).filter(|_| shares_names) {
                Some(&name) => name,
                None => items.item()?,
            };
            let (name, value) = (name.text(), items.text()?);
            if flags & DELETED == 0 {
                budget.spend(PART_BYTES + name.len() + value.len())?;
                fields.push((name.into(), value.into()));
            }
        }
        // The number of its items, for reading backwards.
        items.integer()?;
        if flags & DELETED == 0 {
            budget.spend(PART_BYTES)?;
            ensure(stream.entries.last().is_none_or(|last| last.id < id), OUT_OF_ORDER)?;
            stream.entries.push(Entry { id, fields });
        }
    }
    items.finish()
}

fn read_group(input: &mut Input<impl Read>, encoding: u8, stream: &Stream) -> Result<Group> {
    input.budget.spend(PART_BYTES)?;
    let (name, last_id) = (input.counted_string()?, read_id(input)?);
    let entries_read = match encoding {
        STREAM_2.. => Some(input.length()?).filter(|&count| count <= i64::MAX as u64),
        _ => entries_up_to(stream, last_id),
    };
    let mut unowned = BTreeMap::new();
    for _ in 0..input.length()? {
        input.budget.spend(PART_BYTES)?;
        let id = Id::from_bytes(input.array()?);
        let pending = Pending { id, delivered_ms: input.time_ms()?, deliveries: input.length()? };
        ensure(unowned.insert(id, pending).is_none(), "an entry is pending twice")?;
    }
    let mut consumers = Vec::new();
    for _ in 0..input.length()? {
        input.budget.spend(PART_BYTES)?;
        let (name, seen_ms, mut pending) = (input.counted_string()?, input.time_ms()?, Vec::new());
        if encoding >= STREAM_3 {
            let _active_ms = input.time_ms()?;
        }
        for _ in 0..input.length()? {
            let entry = unowned.remove(&Id::from_bytes(input.array()?));
            pending
                .push(entry.ok_or(Error::Damaged("a consumer has an entry that is not pending"))?);
        }
        pending.sort_unstable_by_key(|entry| entry.id);
        consumers.push(Consumer { name, seen_ms, pending });
    }
    if encoding >= STREAM_5 && input.length()? > 0 {
        return lacking("a stream with entries that XNACK has released");
    }
    ensure(unowned.is_empty(), "a pending entry has no consumer")?;
    ensure(consumers.is_sorted_by(|a, b| a.name < b.name), "a group's consumers are out of order")?;
    Ok(Group { name, last_id, entries_read, consumers })
}

/// For a stream without counters, as far as its ends tell.
fn entries_up_to(stream: &Stream, id: Id) -> Option<u64> {
    match stream.entries.first() {
        None => Some(0),
        Some(_) if id == stream.last_id => Some(stream.entries_added),
        Some(first) => (id <= first.id).then_some((id == first.id).into()),
    }
}
