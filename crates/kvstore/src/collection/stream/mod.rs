//! Streams. Each item is an entry: its id, the number of its shape, and its values. A *shape* is a list of
//! field names, which most entries of a stream have in common.
//!
//! The index holds all else. Each of its items is a key and then a value, and a key starts with a [`Tag`].

mod groups;
mod id;

use std::ops::{Range, RangeInclusive};

use smallvec::SmallVec;

pub(crate) use self::groups::{Group, PendingEntry};
pub(crate) use self::id::Id;
use super::compact::{pack, unpack};
use super::rope::leaf;
use super::table::{Item, put_string};
use crate::Bytes;

super::typed! {
    /// Entries in the order of their ids, and the groups that read them.
    Stream
}

/// A stream remembers its first shapes for good. An entry of any other has the number zero, and holds its names.
const SHAPES_MAX: usize = 32;
const SHAPE_BYTES_MAX: usize = 512;

#[derive(Clone, Copy)]
enum Tag {
    Counters,
    /// Then its number.
    Shape,
    /// Then the group's name.
    Group,
    /// Then the names of the group and of the consumer.
    Consumer,
    /// Then the group's name, and the id of an entry that it has not acknowledged.
    Pending,
    /// The same by consumer, whose name comes before the id.
    Owned,
}

/// An id, and each field followed by its value.
pub(crate) type Entry = (Id, Vec<Bytes>);

/// What a stream knows of its past.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counters {
    /// No entry has had a greater one.
    pub(crate) last_id: Id,
    /// Trimming does not count.
    pub(crate) max_deleted_id: Id,
    pub(crate) entries_added: u64,
}

impl Stream {
    #[inline]
    pub(crate) fn counters(&self) -> Counters {
        let mut value = self.stored_counters().unwrap_or_default();
        let (last_id, max_deleted_id) = (take_id(&mut value), take_id(&mut value));
        Counters { last_id, max_deleted_id, entries_added: take_number(&mut value) }
    }

    #[inline]
    pub(crate) fn set_counters(&mut self, counters: Counters) {
        let mut item = Item::from_slice(&[Tag::Counters as u8]);
        item.extend_from_slice(&counters.last_id.number().to_be_bytes());
        item.extend_from_slice(&counters.max_deleted_id.number().to_be_bytes());
        item.extend_from_slice(&counters.entries_added.to_be_bytes());
        match self.stored_counters() {
            Some(_) => self.0.index.replace(0, &item),
            None => self.0.index.insert(0, &item),
        }
    }

    /// Adds an entry whose `id` is above the last, and counts it. `fields` are each followed by their value.
    pub(crate) fn append(&mut self, id: Id, fields: &[Bytes]) {
        let old = self.counters();
        self.set_counters(Counters {
            last_id: id,
            entries_added: old.entries_added.saturating_add(1),
            ..old
        });
        let (shape, mut item) = (self.shape_of(fields), Item::from_slice(&id.pack()));
        item.push(shape);
        let shared = usize::from(shape > 0);
        fields.iter().skip(shared).step_by(1 + shared).for_each(|word| put_word(&mut item, word));
        self.0.items.push(&item);
    }

    /// How many entries are before `id`.
    pub(crate) fn rank(&self, id: Id) -> usize {
        self.0.items.find(&id.pack()).0
    }

    pub(crate) fn ranks(&self, ids: RangeInclusive<Id>) -> Range<usize> {
        let start = self.rank(*ids.start());
        start..ids.end().next().map_or(self.len(), |next| self.rank(next)).max(start)
    }

    pub(crate) fn contains(&self, id: Id) -> bool {
        self.0.items.seek(&id.pack()).1.is_some_and(|mut item| Id::unpack(&mut item) == id)
    }

    pub(crate) fn id_at(&self, rank: usize) -> Option<Id> {
        Some(Id::unpack(&mut self.0.items.get(rank)?))
    }

    pub(crate) fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = Entry> {
        let shapes = SmallVec::<[_; 4]>::from_iter(self.shapes());
        self.0.items.range(ranks).map(move |mut item| {
            let id = Id::unpack(&mut item);
            let shape =
                item.split_off_first().and_then(|&it| shapes.get(usize::from(it).checked_sub(1)?));
            let words = leaf::items(item);
            (
                id,
                match shape {
                    Some(names) => {
                        leaf::items(names).zip(words).flat_map(<[_; 2]>::from).map(unpack).collect()
                    }
                    None => words.map(unpack).collect(),
                },
            )
        })
    }

    pub(crate) fn get(&self, id: Id) -> Option<Entry> {
        self.range(self.ranks(id..=id)).next()
    }

    /// Removes the first `count` entries.
    pub(crate) fn trim(&mut self, count: usize) {
        self.0.items.remove(0..count);
    }

    /// Returns whether it was there.
    pub(crate) fn delete(&mut self, id: Id) -> bool {
        let (ranks, old) = (self.ranks(id..=id), self.counters());
        if !ranks.is_empty() && id > old.max_deleted_id && self.stored_counters().is_some() {
            self.set_counters(Counters { max_deleted_id: id, ..old });
        }
        self.0.items.remove(ranks.clone());
        !ranks.is_empty()
    }

    #[inline]
    fn stored_counters(&self) -> Option<&[u8]> {
        self.0.index.get(0)?.strip_prefix(&[Tag::Counters as u8])
    }

    fn shapes(&self) -> impl Iterator<Item = &[u8]> {
        let items = self.0.index.range(1..1 + SHAPES_MAX);
        items.map_while(|item| item.strip_prefix(&[Tag::Shape as u8])?.get(1..))
    }

    /// The number of the shape of `fields`, which is added if there is room. The counters are stored.
    fn shape_of(&mut self, fields: &[Bytes]) -> u8 {
        let mut item = Item::from_slice(&[Tag::Shape as u8, 0]);
        fields.iter().step_by(2).for_each(|name| put_word(&mut item, name));
        let mut number = 1;
        for shape in self.shapes() {
            if *shape == item[2..] {
                return number;
            }
            number += 1;
        }
        if usize::from(number) > SHAPES_MAX || item.len() > SHAPE_BYTES_MAX {
            return 0;
        }
        item[1] = number;
        self.0.index.insert(number.into(), &item);
        number
    }
}

#[inline]
fn put_word(item: &mut Item, word: &[u8]) {
    put_string(item, &pack(word));
}

#[inline]
fn take<const N: usize>(rest: &mut &[u8]) -> [u8; N] {
    rest.split_off(..N).and_then(<[u8]>::as_array).copied().unwrap_or([0; N])
}

#[inline]
fn take_id(rest: &mut &[u8]) -> Id {
    Id::of_number(u128::from_be_bytes(take(rest)))
}

#[inline]
fn take_number(rest: &mut &[u8]) -> u64 {
    u64::from_be_bytes(take(rest))
}
