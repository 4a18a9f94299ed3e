//! The slots that a member holds.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::batch::BatchPool;
use crate::{Ballot, Batch, Slot};

/// What keeping a slot costs beyond its batch, so that bounds in bytes also bound tiny batches.
const ENTRY_BYTES: u64 = 64;

/// A member's vote in one slot.
#[derive(Clone, Debug)]
pub(crate) struct Vote {
    pub(crate) ballot: Ballot,
    pub(crate) value: Value,
}

/// What a slot holds.
#[derive(Clone, Debug)]
pub(crate) struct Value {
    pub(crate) kind: Kind,
    pub(crate) bytes: Batch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Kind {
    Batch,
    /// An encoded membership, which holds from the next slot on.
    Change,
}

struct Entry {
    vote: Vote,
    /// The weight of all earlier slots.
    offset: u64,
}

/// A run of slots without holes: `first <= decided <= end`.
#[derive(Default)]
pub(crate) struct Log {
    entries: VecDeque<Entry>,
    /// Earlier slots are decided and forgotten.
    first: Slot,
    /// Earlier slots never change again.
    decided: Slot,
    end_offset: u64,
    empty: Batch,
    pool: BatchPool,
}

impl Log {
    pub(crate) fn first(&self) -> Slot {
        self.first
    }

    pub(crate) fn decided(&self) -> Slot {
        self.decided
    }

    pub(crate) fn end(&self) -> Slot {
        self.first + self.entries.len() as u64
    }

    /// A copy of `bytes`, in memory that a forgotten slot has left if there is any.
    pub(crate) fn value(&mut self, kind: Kind, bytes: &[u8]) -> Value {
        Value { kind, bytes: self.pool.copy_of(bytes) }
    }

    pub(crate) fn get(&self, slot: Slot) -> Option<&Vote> {
        self.entry(slot).map(|entry| &entry.vote)
    }

    /// The batch in a slot, decided or not. A change of members reads as an empty one.
    pub(crate) fn batch(&self, slot: Slot) -> Option<&Batch> {
        let value = &self.get(slot)?.value;
        Some(if value.kind == Kind::Batch { &value.bytes } else { &self.empty })
    }

    /// Whether the last slot is a change of members that is not decided yet.
    pub(crate) fn ends_in_open_change(&self) -> bool {
        let is_change = |last: &Entry| last.vote.value.kind == Kind::Change;
        self.decided < self.end() && self.entries.back().is_some_and(is_change)
    }

    /// The weight of the slots before `slot`, which is clamped to the log. Only differences have a
    /// meaning.
    pub(crate) fn offset(&self, slot: Slot) -> u64 {
        self.entry(slot.max(self.first)).map_or(self.end_offset, |entry| entry.offset)
    }

    /// The weight of the slots held from `slot` on.
    pub(crate) fn bytes_from(&self, slot: Slot) -> u64 {
        self.end_offset - self.offset(slot)
    }

    /// Votes in an undecided slot, or in the one at the end. Later votes stand, as Paxos requires.
    pub(crate) fn put(&mut self, slot: Slot, vote: Vote) {
        assert!((self.decided..=self.end()).contains(&slot), "slot {slot} is decided or too far");
        let index = (slot - self.first) as usize;
        let mut offset = self.offset(slot);
        match self.entries.get_mut(index) {
            Some(entry) => entry.vote = vote,
            None => self.entries.push_back(Entry { vote, offset }),
        }
        for entry in self.entries.range_mut(index..) {
            entry.offset = offset;
            offset += entry.vote.value.bytes.len() as u64 + ENTRY_BYTES;
        }
        self.end_offset = offset;
    }

    /// Drops the undecided slots from `end` on, in which nothing can have been chosen.
    pub(crate) fn truncate(&mut self, end: Slot) {
        assert!(end >= self.decided, "slot {end} is decided");
        self.end_offset = self.offset(end);
        self.entries.truncate((end - self.first) as usize);
    }

    /// Marks the slots before `frontier` as decided.
    pub(crate) fn decide(&mut self, frontier: Slot) {
        assert!(frontier <= self.end(), "slot {frontier} is decided but not held");
        self.decided = self.decided.max(frontier);
    }

    /// Forgets the slots before `frontier`, which are decided, whether or not they were ever held.
    pub(crate) fn trim(&mut self, frontier: Slot) {
        if frontier > self.first {
            let forgotten = self.entries.drain(..(frontier.min(self.end()) - self.first) as usize);
            forgotten.for_each(|entry| self.pool.keep(entry.vote.value.bytes));
            self.first = frontier;
            self.decided = self.decided.max(frontier);
        }
    }

    fn entry(&self, slot: Slot) -> Option<&Entry> {
        self.entries.get(usize::try_from(slot.checked_sub(self.first)?).ok()?)
    }
}
