//! A lane's unfinished commands, numbered in the order given and kept in their wire form.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use serde::Serialize;

use super::{Error, Reason};
use crate::groups::Groups;
use crate::limits::{BATCH_BYTES_MAX, COMMAND_BYTES_MAX};
use crate::wire::{BatchHeader, EncodeError, Run, push_value, push_version};

/// So many bytes of commands make a run that fills a batch.
const RUN_BYTES_MAX: u64 = (BATCH_BYTES_MAX - BatchHeader::BYTES - Run::BYTES_MAX) as u64;

#[derive(Default)]
pub(super) struct Queue {
    /// The number of the oldest command.
    head: u64,
    entries: VecDeque<Entry>,
    /// The commands' items, after those of some finished ones. Offsets count all items ever.
    items: Vec<u8>,
    items_offset: u64,
    head_offset: u64,
    /// The commands before each number are due by its time. Both rise.
    deadlines: VecDeque<(u64, Duration)>,
}

struct Entry {
    tag: u64,
    end_offset: u64,
    groups: Groups,
}

impl Queue {
    pub(super) fn head(&self) -> u64 {
        self.head
    }

    /// The number that the next command gets.
    pub(super) fn tail(&self) -> u64 {
        self.head + self.entries.len() as u64
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.items.len() - self.position(self.head_offset)
    }

    /// Returns the number and the size of a command that is known from this `version` on.
    #[inline]
    pub(super) fn push(
        &mut self,
        command: &impl Serialize,
        version: u32,
        tag: u64,
        groups: Groups,
    ) -> Result<(u64, usize), Error> {
        let before = self.items.len();
        push_version(&mut self.items, version);
        push_value(&mut self.items, command, COMMAND_BYTES_MAX).map_err(|error| {
            self.items.truncate(before);
            Error::NotDone(match error {
                EncodeError::TooLarge { bytes } => {
                    Reason::CommandTooLarge { bytes, limit: COMMAND_BYTES_MAX }
                }
                EncodeError::Serde(error) => Reason::Unencodable(error.to_string()),
            })
        })?;
        let end_offset = self.items_offset + self.items.len() as u64;
        self.entries.push_back(Entry { tag, end_offset, groups });
        Ok((self.tail() - 1, self.items.len() - before))
    }

    /// Like [`push`](Self::push), for a command that is encoded already.
    #[inline]
    pub(super) fn push_item(&mut self, item: &[u8], tag: u64, groups: Groups) {
        self.items.extend_from_slice(item);
        let end_offset = self.items_offset + self.items.len() as u64;
        self.entries.push_back(Entry { tag, end_offset, groups });
    }

    /// Takes over all commands of `other`, which counts them as finished. Since deadlines rise, they keep
    /// the last of theirs only if the commands ahead of them are due no later.
    pub(super) fn append(&mut self, other: &mut Self) {
        let (covered, ours) = self.deadlines.back().copied().unwrap_or_default();
        if let Some(&(end, theirs)) = other.deadlines.back().filter(|(end, _)| *end > other.head)
            && covered.max(self.head) == self.tail()
        {
            self.deadlines.push_back((self.tail() + (end - other.head), theirs.max(ours)));
        }
        let (start, old_start) = (self.items_offset + self.items.len() as u64, other.head_offset);
        self.items.extend_from_slice(other.items(other.head..other.tail()));
        (other.head, other.head_offset) = (other.tail(), other.offset(other.tail()));
        let moved =
            |entry: Entry| Entry { end_offset: entry.end_offset - old_start + start, ..entry };
        self.entries.extend(other.entries.drain(..).map(moved));
    }

    /// The item of an unfinished command, and the groups that it needs.
    #[inline]
    pub(super) fn get(&self, number: u64) -> (&[u8], Groups) {
        (self.items(number..number + 1), self.entries[self.index(number)].groups)
    }

    /// Removes the newest command, if `take` makes something of its tag and its item.
    pub(super) fn pop_last_with<T>(
        &mut self,
        take: impl FnOnce(u64, &[u8]) -> Option<T>,
    ) -> Option<T> {
        let taken = take(self.entries.back()?.tag, self.get(self.tail() - 1).0)?;
        self.entries.pop_back();
        let tail = self.tail();
        self.items.truncate(self.position(self.offset(tail)));
        self.deadlines
            .iter_mut()
            .rev()
            .take_while(|(end, _)| *end > tail)
            .for_each(|(end, _)| *end = tail);
        Some(taken)
    }

    /// Gives back the memory of an empty queue, beyond what so many short `commands` take.
    pub(super) fn shrink_to(&mut self, commands: usize) {
        self.entries.shrink_to(commands);
        self.items.shrink_to(commands * 128);
    }

    /// Finishes the oldest command, if its number is below `end`, and returns its tag.
    #[inline]
    pub(super) fn pop_before(&mut self, end: u64) -> Option<u64> {
        let entry = self.entries.pop_front_if(|_| self.head < end)?;
        (self.head, self.head_offset) = (self.head + 1, entry.end_offset);
        Some(entry.tag)
    }

    pub(super) fn tags(&self) -> impl Iterator<Item = u64> {
        self.entries.iter().map(|entry| entry.tag)
    }

    /// Puts `item` and `tag` in the place of each command for whose own `is_taken` holds.
    pub(super) fn replace(
        &mut self,
        (item, tag): (&[u8], u64),
        mut is_taken: impl FnMut(u64, &[u8]) -> bool,
    ) {
        let (old, mut start) = (std::mem::take(&mut self.items), self.position(self.head_offset));
        for entry in &mut self.entries {
            let end = (entry.end_offset - self.items_offset) as usize;
            let own = &old[std::mem::replace(&mut start, end)..end];
            let (item, tag) = if is_taken(entry.tag, own) { (item, tag) } else { (own, entry.tag) };
            self.items.extend_from_slice(item);
            (entry.tag, entry.end_offset) = (tag, self.head_offset + self.items.len() as u64);
        }
        self.items_offset = self.head_offset;
    }

    /// Gives `deadline` to the commands that have none, and frees what finished ones took.
    pub(super) fn set_deadline(&mut self, deadline: Duration) {
        while self.deadlines.pop_front_if(|(end, _)| *end <= self.head).is_some() {}
        if self.tail() > self.deadlines.back().map_or(self.head, |(end, _)| *end) {
            self.deadlines.push_back((self.tail(), deadline));
        }
        let finished = self.position(self.head_offset);
        if finished > 0 && finished >= self.bytes() {
            self.items.drain(..finished);
            self.items.shrink_to((4 * self.items.len()).max(256 << 10));
            self.items_offset = self.head_offset;
        }
    }

    pub(super) fn next_deadline(&self) -> Option<Duration> {
        self.deadlines.front().map(|(_, deadline)| *deadline)
    }

    /// The number before which commands are overdue, if any is.
    pub(super) fn overdue(&self, now: Duration) -> Option<u64> {
        let passed = self.deadlines.iter().take_while(|(_, deadline)| *deadline <= now);
        passed.last().map(|(end, _)| *end)
    }

    /// Takes as many of `numbers` as make one run, and at least one. Returns where the run ends, and
    /// the groups that it needs.
    pub(super) fn run(&self, numbers: Range<u64>) -> (u64, Groups) {
        let fits = self.offset(numbers.start) + RUN_BYTES_MAX;
        let (mut end, mut groups) = (numbers.start, Groups::default());
        for entry in self.entries.range(self.index(numbers.start)..self.index(numbers.end)) {
            if end > numbers.start && entry.end_offset > fits {
                break;
            }
            (end, groups) = (end + 1, groups.union(entry.groups));
        }
        (end, groups)
    }

    pub(super) fn items(&self, numbers: Range<u64>) -> &[u8] {
        if numbers.is_empty() {
            return &[];
        }
        let [start, end] = [numbers.start, numbers.end].map(|n| self.position(self.offset(n)));
        &self.items[start..end]
    }

    fn index(&self, number: u64) -> usize {
        (number - self.head) as usize
    }

    /// The size of all commands before `number`, which is not finished or the next to come.
    pub(super) fn offset(&self, number: u64) -> u64 {
        let previous = self.index(number).checked_sub(1);
        previous.map_or(self.head_offset, |index| self.entries[index].end_offset)
    }

    fn position(&self, offset: u64) -> usize {
        (offset - self.items_offset) as usize
    }
}
