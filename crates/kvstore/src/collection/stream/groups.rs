//! A stream's consumer groups, their consumers, and the entries that those have not acknowledged.

use std::ops::{Range, RangeInclusive};

use super::{Id, Stream, Tag, take_id, take_number};
use crate::Bytes;
use crate::collection::table::Item;

/// How far a group has read.
#[derive(Clone, Copy)]
pub(crate) struct Group {
    pub(crate) last_id: Id,
    /// How many entries the stream had been given up to there, if that is known.
    pub(crate) entries_read: Option<u64>,
}

/// What is known of a pending entry.
#[derive(Clone)]
pub(crate) struct PendingEntry {
    pub(crate) consumer: Bytes,
    pub(crate) time_ms: u64,
    pub(crate) count: u64,
}

impl Stream {
    /// In the order of their names.
    pub(crate) fn groups(&self) -> impl ExactSizeIterator<Item = (Bytes, Group)> {
        self.under(&key(Tag::Group, &[])).map(|mut rest| (take_name(&mut rest), group_in(rest)))
    }

    pub(crate) fn group(&self, name: &[u8]) -> Option<Group> {
        self.value(&key(Tag::Group, &[name])).map(group_in)
    }

    pub(crate) fn set_group(&mut self, name: &[u8], group: Group) {
        let entries_read = group.entries_read.unwrap_or(u64::MAX).to_be_bytes();
        self.put(key(Tag::Group, &[name]), &[&group.last_id.number().to_be_bytes(), &entries_read]);
    }

    /// Returns whether it was there.
    pub(crate) fn remove_group(&mut self, name: &[u8]) -> bool {
        [Tag::Group, Tag::Consumer, Tag::Pending, Tag::Owned]
            .map(|tag| self.remove_under(&key(tag, &[name])))[0]
    }

    /// In the order of their names, each with the time when it was last seen.
    pub(crate) fn consumers(
        &self,
        group: &[u8],
    ) -> impl ExactSizeIterator<Item = (Bytes, u64)> + use<'_> {
        self.under(&key(Tag::Consumer, &[group]))
            .map(|mut rest| (take_name(&mut rest), take_number(&mut rest)))
    }

    pub(crate) fn has_consumer(&self, group: &[u8], name: &[u8]) -> bool {
        self.value(&key(Tag::Consumer, &[group, name])).is_some()
    }

    /// Returns whether it is new.
    pub(crate) fn set_consumer(&mut self, group: &[u8], name: &[u8], seen_ms: u64) -> bool {
        self.put(key(Tag::Consumer, &[group, name]), &[&seen_ms.to_be_bytes()])
    }

    /// With its pending entries, each of which takes a search. Returns whether it was there.
    pub(crate) fn remove_consumer(&mut self, group: &[u8], name: &[u8]) -> bool {
        for id in Vec::from_iter(self.pending(group, Some(name), Id::MIN..=Id::MAX)) {
            self.remove_under(&with_id(key(Tag::Pending, &[group]), id));
        }
        [Tag::Consumer, Tag::Owned].map(|tag| self.remove_under(&key(tag, &[group, name])))[0]
    }

    /// Which of `ids` are pending for a group, or for one `consumer` of it.
    pub(crate) fn pending(
        &self,
        group: &[u8],
        consumer: Option<&[u8]>,
        ids: RangeInclusive<Id>,
    ) -> impl DoubleEndedIterator<Item = Id> + ExactSizeIterator + use<'_> {
        let prefix = match consumer {
            Some(consumer) => key(Tag::Owned, &[group, consumer]),
            None => key(Tag::Pending, &[group]),
        };
        let [first, last] =
            [ids.start(), ids.end()].map(|&id| self.span(&with_id(prefix.clone(), id)));
        let len = prefix.len();
        self.0
            .index
            .range(first.start..last.end)
            .map(move |item| take_id(&mut item.get(len..).unwrap_or_default()))
    }

    pub(crate) fn delivery(&self, group: &[u8], id: Id) -> Option<PendingEntry> {
        let mut value = self.value(&with_id(key(Tag::Pending, &[group]), id))?;
        let (time_ms, count) = (take_number(&mut value), take_number(&mut value));
        Some(PendingEntry { consumer: value.into(), time_ms, count })
    }

    /// Makes an entry pending for a consumer that [exists](Self::set_consumer), and for no other.
    pub(crate) fn set_delivery(&mut self, group: &[u8], id: Id, delivery: &PendingEntry) {
        self.acknowledge(group, id);
        let PendingEntry { consumer, time_ms, count } = delivery;
        self.put(
            with_id(key(Tag::Pending, &[group]), id),
            &[&time_ms.to_be_bytes(), &count.to_be_bytes(), consumer],
        );
        self.put(with_id(key(Tag::Owned, &[group, consumer]), id), &[]);
    }

    /// Returns whether it was pending.
    pub(crate) fn acknowledge(&mut self, group: &[u8], id: Id) -> bool {
        let Some(PendingEntry { consumer, .. }) = self.delivery(group, id) else { return false };
        self.remove_under(&with_id(key(Tag::Owned, &[group, &consumer]), id));
        self.remove_under(&with_id(key(Tag::Pending, &[group]), id))
    }

    /// How many entries the stream had been given up to `id`, where no deletion hides that.
    pub(crate) fn entries_up_to(&self, id: Id) -> Option<u64> {
        let counters = self.counters();
        let added = counters.entries_added;
        let Some(first_id) = self.id_at(0) else {
            return (added == 0 || id <= counters.last_id).then_some(added);
        };
        if id >= counters.last_id {
            return (id == counters.last_id).then_some(added);
        }
        let trimmed = added.saturating_sub(self.len() as u64);
        (counters.max_deleted_id < first_id && id <= first_id)
            .then_some(trimmed + u64::from(id == first_id))
    }

    /// What a group has read once it has been given the entry `id`, which is its next.
    pub(crate) fn advanced(&self, group: Group, id: Id) -> Group {
        let counted = group
            .entries_read
            .filter(|_| !self.has_gap_from(id))
            .map(|read| read.saturating_add(1));
        Group { last_id: id, entries_read: counted.or_else(|| self.entries_up_to(id)) }
    }

    /// How many entries a group has yet to read, if that is known. `XGROUP` can make it negative.
    pub(crate) fn lag(&self, group: Group) -> Option<i64> {
        let added = self.counters().entries_added;
        let counted = group.entries_read.filter(|_| added > 0 && !self.has_gap_from(group.last_id));
        Some(added.wrapping_sub(counted.or_else(|| self.entries_up_to(group.last_id))?) as i64)
    }

    /// Whether an entry has been deleted at or after `id`, and after the first that is left.
    fn has_gap_from(&self, id: Id) -> bool {
        self.id_at(0).is_some_and(|first_id| self.counters().max_deleted_id >= first_id.max(id))
    }

    fn value(&self, key: &[u8]) -> Option<&[u8]> {
        self.0.index.seek(key).1?.strip_prefix(key)
    }

    /// Returns whether the key is new.
    fn put(&mut self, mut item: Item, value: &[&[u8]]) -> bool {
        let (spot, found) = self.0.index.seek(&item);
        let is_new = !found.is_some_and(|found| found.starts_with(&item));
        value.iter().for_each(|part| item.extend_from_slice(part));
        self.0.index.put(spot, !is_new, &item);
        is_new
    }

    /// The ranks of the items that start with `prefix`.
    fn span(&self, prefix: &[u8]) -> Range<usize> {
        let last = prefix.iter().rposition(|&byte| byte < u8::MAX).expect("it starts with a tag");
        let mut after = Item::from_slice(&prefix[..=last]);
        after[last] += 1;
        self.0.index.find(prefix).0..self.0.index.find(&after).0
    }

    /// What follows `prefix` in those.
    fn under(&self, prefix: &[u8]) -> impl ExactSizeIterator<Item = &[u8]> + use<'_> {
        let len = prefix.len();
        self.0.index.range(self.span(prefix)).map(move |item| item.get(len..).unwrap_or_default())
    }

    /// Returns whether there were any.
    fn remove_under(&mut self, prefix: &[u8]) -> bool {
        let ranks = self.span(prefix);
        self.0.index.remove(ranks.clone());
        !ranks.is_empty()
    }
}

/// Each name ends with two zeros, and a zero within it is followed by a one. So keys sort as their names do.
fn key(tag: Tag, names: &[&[u8]]) -> Item {
    let mut key = Item::from_slice(&[tag as u8]);
    for name in names {
        for part in name.split_inclusive(|&byte| byte == 0) {
            key.extend_from_slice(part);
            key.extend(part.ends_with(&[0]).then_some(1));
        }
        key.extend_from_slice(&[0, 0]);
    }
    key
}

fn take_name(rest: &mut &[u8]) -> Bytes {
    let mut name = Item::new();
    while let Some(&byte) = rest.split_off_first()
        && (byte != 0 || rest.split_off_first() == Some(&1))
    {
        name.push(byte);
    }
    name[..].into()
}

fn with_id(mut key: Item, id: Id) -> Item {
    key.extend_from_slice(&id.number().to_be_bytes());
    key
}

fn group_in(mut value: &[u8]) -> Group {
    let last_id = take_id(&mut value);
    Group { last_id, entries_read: Some(take_number(&mut value)).filter(|&it| it != u64::MAX) }
}
