//! Streams as an RDB file has them, and back.

use psmr_rdb as rdb;

use crate::Bytes;
use crate::collection::Collection;
use crate::collection::stream::{Counters, Group, Id, PendingEntry, Stream};
use crate::limits::{KEY_BYTES_MAX, VALUE_BYTES_MAX};

/// Refuses one that would be charged over `bytes_max` for its groups, which repeat their names for each pending entry.
pub(super) fn from_rdb(source: rdb::Stream, bytes_max: u64) -> Result<Collection, rdb::Error> {
    check(&source, bytes_max)?;
    let (id, mut stream) = (|rdb::Id { ms, sequence }| Id { ms, sequence }, Stream::default());
    for entry in source.entries {
        let words = entry.fields.iter().flat_map(|(field, value)| [field, value]);
        stream.append(id(entry.id), &Vec::from_iter(words.map(|word| Bytes::from(&word[..]))));
    }
    let (last_id, max_deleted_id) = (id(source.last_id), id(source.max_deleted_id));
    stream.set_counters(Counters { last_id, max_deleted_id, entries_added: source.entries_added });
    for rdb::Group { name: group, last_id, entries_read, consumers } in source.groups {
        stream.set_group(&group, Group { last_id: id(last_id), entries_read });
        for rdb::Consumer { name, seen_ms, pending } in consumers {
            stream.set_consumer(&group, &name, seen_ms);
            for entry in pending {
                let (time_ms, count) = (entry.delivered_ms, entry.deliveries);
                let delivery = PendingEntry { consumer: name[..].into(), time_ms, count };
                stream.set_delivery(&group, id(entry.id), &delivery);
            }
        }
    }
    Ok(stream.into())
}

fn check(stream: &rdb::Stream, bytes_max: u64) -> Result<(), rdb::Error> {
    let too_long = |what, limit| {
        Err(rdb::Error::Lacking(format!("a stream's {what} of more than {limit} bytes")))
    };
    let mut fields = stream.entries.iter().flat_map(|entry| &entry.fields);
    if fields.any(|(field, value)| field.len().max(value.len()) > VALUE_BYTES_MAX) {
        return too_long("field or value", VALUE_BYTES_MAX);
    }
    let mut bytes = 0;
    for group in &stream.groups {
        let consumers = group.consumers.iter();
        if consumers
            .clone()
            .map(|it| &it.name)
            .chain([&group.name])
            .any(|it| it.len() > KEY_BYTES_MAX)
        {
            return too_long("group or consumer with a name", KEY_BYTES_MAX);
        }
        bytes += consumers
            .map(|it| (1 + 2 * it.pending.len()) * (group.name.len() + it.name.len()))
            .sum::<usize>();
    }
    if bytes as u64 > bytes_max { Err(rdb::Error::TooLarge(bytes_max)) } else { Ok(()) }
}

pub(super) fn to_rdb(stream: &Stream) -> rdb::Stream {
    let id = |Id { ms, sequence }| rdb::Id { ms, sequence };
    let entries = stream.range(0..stream.len()).map(|(own, words)| {
        let fields = words.chunks_exact(2).map(|pair| (pair[0].to_vec(), pair[1].to_vec()));
        rdb::Entry { id: id(own), fields: fields.collect() }
    });
    let consumer = |group: &[u8], (name, seen_ms): (Bytes, u64)| {
        let pending = stream.pending(group, Some(&name), Id::MIN..=Id::MAX).filter_map(|own| {
            let PendingEntry { time_ms, count, .. } = stream.delivery(group, own)?;
            Some(rdb::Pending { id: id(own), delivered_ms: time_ms, deliveries: count })
        });
        rdb::Consumer { name: name.to_vec(), seen_ms, pending: pending.collect() }
    };
    let groups = stream.groups().map(|(name, Group { last_id, entries_read })| {
        let consumers = stream.consumers(&name).map(|each| consumer(&name, each)).collect();
        rdb::Group { name: name.to_vec(), last_id: id(last_id), entries_read, consumers }
    });
    let Counters { last_id, max_deleted_id, entries_added } = stream.counters();
    let (last_id, max_deleted_id) = (id(last_id), id(max_deleted_id));
    rdb::Stream {
        entries: entries.collect(),
        last_id,
        max_deleted_id,
        entries_added,
        groups: groups.collect(),
    }
}
