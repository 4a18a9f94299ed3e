//! Writes a stream as Redis 7.0 encodes it.

use std::io::{self, Write};

use super::{SHARES_NAMES, UNKNOWN};
use crate::model::{Entry, Group, Id, Stream};
use crate::output::Output;
use crate::packed::Listpack;

/// A node is full with so many entries or bytes, as by Redis's defaults.
const NODE_ENTRIES: usize = 100;
const NODE_BYTES: usize = 4096;

pub(crate) fn write_stream(output: &mut Output<impl Write>, stream: &Stream) -> io::Result<()> {
    output.length(nodes(&stream.entries).count() as u64)?;
    for entries in nodes(&stream.entries) {
        output.string(&entries[0].id.to_bytes())?;
        output.string(&pack(entries))?;
    }
    output.length(stream.entries.len() as u64)?;
    let first_id = stream.entries.first().map(|entry| entry.id).unwrap_or_default();
    for id in [stream.last_id, first_id, stream.max_deleted_id] {
        write_id(output, id)?;
    }
    output.length(stream.entries_added)?;
    output.length(stream.groups.len() as u64)?;
    stream.groups.iter().try_for_each(|group| write_group(output, group))
}

fn write_id(output: &mut Output<impl Write>, id: Id) -> io::Result<()> {
    output.length(id.ms)?;
    output.length(id.sequence)
}

fn nodes(mut entries: &[Entry]) -> impl Iterator<Item = &[Entry]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fits = |entry: &&Entry| {
            let before = bytes;
            bytes +=
                entry.fields.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>();
            before < NODE_BYTES
        };
        let len = entries.iter().take(NODE_ENTRIES).take_while(fits).count();
        entries.split_off(..len).filter(|_| len > 0)
    })
}

fn pack(entries: &[Entry]) -> Vec<u8> {
    fn names(entry: &Entry) -> impl Iterator<Item = &Vec<u8>> {
        entry.fields.iter().map(|(name, _)| name)
    }
    let (mut node, first) = (Listpack::new(), &entries[0]);
    for count in [entries.len(), 0, first.fields.len()] {
        node.push_integer(count as i64);
    }
    names(first).for_each(|name| node.push_bytes(name));
    node.push_integer(0);
    for entry in entries {
        let (shares_names, len) = (names(entry).eq(names(first)), entry.fields.len() as i64);
        node.push_integer(if shares_names { SHARES_NAMES } else { 0 });
        node.push_integer(entry.id.ms.wrapping_sub(first.id.ms) as i64);
        node.push_integer(entry.id.sequence.wrapping_sub(first.id.sequence) as i64);
        if !shares_names {
            node.push_integer(len);
        }
        for (name, value) in &entry.fields {
            if !shares_names {
                node.push_bytes(name);
            }
            node.push_bytes(value);
        }
        node.push_integer(if shares_names { 3 + len } else { 4 + 2 * len });
    }
    node.finish()
}

fn write_group(output: &mut Output<impl Write>, group: &Group) -> io::Result<()> {
    output.string(&group.name)?;
    write_id(output, group.last_id)?;
    output.length(group.entries_read.unwrap_or(UNKNOWN))?;
    let mut pending = Vec::from_iter(group.consumers.iter().flat_map(|it| &it.pending));
    pending.sort_unstable_by_key(|entry| entry.id);
    output.length(pending.len() as u64)?;
    for entry in pending {
        output.bytes(&entry.id.to_bytes())?;
        output.time_ms(entry.delivered_ms)?;
        output.length(entry.deliveries)?;
    }
    output.length(group.consumers.len() as u64)?;
    for consumer in &group.consumers {
        output.string(&consumer.name)?;
        output.time_ms(consumer.seen_ms)?;
        output.length(consumer.pending.len() as u64)?;
        consumer.pending.iter().try_for_each(|entry| output.bytes(&entry.id.to_bytes()))?;
    }
    Ok(())
}
