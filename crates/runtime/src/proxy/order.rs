//! Keeps a client's commands on one key in the order given.
//!
//! A lane keeps its own commands in order. So where it can, a command *follows* the last earlier one on
//! its key into that one's lane. Otherwise it waits until that is settled. It only ever waits for a
//! command that had its lane before it, so lanes cannot wait in a circle.
//!
//! While commands are of one *class*, each key has one lane, and none has to be looked up. So keys
//! are only listed at first, and are entered in the table when a command of another class comes.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;

use psmr_paxos::plant::{Bug, planted};
use smallvec::SmallVec;

use crate::limits::WINDOW_MAX;
use crate::service::{Access, Key, KeyMap};

/// One command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct CommandRef {
    pub(super) lane: usize,
    pub(super) number: u64,
}

/// The unsettled commands that one has to come after: the last of each lane.
pub(super) type Ahead = SmallVec<[CommandRef; 4]>;

pub(super) struct KeyOrder {
    /// The keys of the latest commands, which are all of `class` and routed by one map.
    listed: VecDeque<(Key, CommandRef)>,
    class: usize,
    /// The last command on each key before those, until it is settled. Never iterated.
    last: KeyMap<CommandRef>,
    /// The last command that is on every key.
    last_on_all: Option<CommandRef>,
    /// No other has come since.
    is_last_on_all: bool,
    lanes: Vec<LaneOrder>,
}

#[derive(Clone, Default)]
struct LaneOrder {
    /// The commands before these numbers are settled, and have been placed.
    settled: u64,
    placed: u64,
    /// The keys that its unsettled commands have entered in the table.
    keys: VecDeque<(u64, Key)>,
    /// The numbers of the commands that wait, each with the command that it waits for.
    waits: VecDeque<(u64, CommandRef)>,
}

impl KeyOrder {
    pub(super) fn new(lanes: usize) -> Self {
        let (listed, class, last, last_on_all, is_last_on_all) = Default::default();
        Self {
            listed,
            class,
            last,
            last_on_all,
            is_last_on_all,
            lanes: vec![LaneOrder::default(); lanes],
        }
    }

    pub(super) fn note_settled(&mut self, lane: usize, settled: u64) {
        self.lanes[lane].settled = settled;
    }

    /// Whether a command on the keys of `access` can take `lane` without a look at the others, because
    /// nothing in them is ahead of it. If so, [`list`](Self::list) it next. All commands of its `class`
    /// that share a key take one lane.
    #[inline]
    pub(super) fn is_clear(&mut self, class: usize, lane: usize, access: &Access) -> bool {
        if class != self.class {
            self.class = class;
            self.enter_listed();
        }
        let is_harmless = |earlier: &CommandRef| earlier.lane == lane || self.is_settled(*earlier);
        self.last_on_all.iter().all(is_harmless)
            && (self.last.is_empty()
                || access.keys.iter().filter_map(|key| self.last.get(key)).all(is_harmless))
    }

    #[inline]
    pub(super) fn list(&mut self, command: CommandRef, access: &Access) {
        self.lanes[command.lane].placed = command.number + 1;
        self.is_last_on_all = false;
        access.keys.iter().for_each(|&key| self.listed.push_back((key, command)));
    }

    /// Whether a command on every key is unsettled.
    pub(super) fn is_behind_one_on_all(&self) -> bool {
        self.last_on_all.is_some()
    }

    /// The lane of the newest command, if that is on every key. Then nothing else is ahead of the next.
    #[inline]
    pub(super) fn lane_of_last_on_all(&self) -> Option<usize> {
        self.last_on_all.filter(|_| self.is_last_on_all).map(|command| command.lane)
    }

    /// What a command with this `access` has to come after.
    pub(super) fn ahead(&mut self, access: &Access) -> Ahead {
        self.enter_listed();
        let mut ahead = Ahead::new();
        let mut add =
            |earlier: CommandRef| match ahead.iter_mut().find(|known| known.lane == earlier.lane) {
                Some(known) => known.number = known.number.max(earlier.number),
                None if !self.is_settled(earlier) => ahead.push(earlier),
                None => {}
            };
        if access.is_on_every_key() {
            let newest = |(lane, each): (usize, &LaneOrder)| {
                Some(CommandRef { lane, number: each.placed.checked_sub(1)? })
            };
            self.lanes.iter().enumerate().filter_map(newest).for_each(add);
        } else {
            self.last_on_all.into_iter().for_each(&mut add);
            access.keys.iter().filter_map(|key| self.last.get(key).copied()).for_each(add);
        }
        ahead
    }

    /// Takes note of the newest command, which waits for what is [`ahead`](Self::ahead) of it in other lanes.
    #[inline]
    pub(super) fn place(&mut self, command: CommandRef, access: &Access, ahead: &Ahead) {
        let lane = &mut self.lanes[command.lane];
        lane.placed = command.number + 1;
        for &earlier in ahead.iter().filter(|earlier| earlier.lane != command.lane) {
            if lane.waits.back().is_none_or(|(_, awaited)| *awaited != earlier) {
                lane.waits.push_back((command.number, earlier));
            }
        }
        access.keys.iter().for_each(|&key| self.enter(key, command));
        self.is_last_on_all = access.is_on_every_key();
        if self.is_last_on_all {
            self.last_on_all = Some(command);
        }
    }

    /// The unsettled commands of one lane, `from` this on, are now in another, from `to` on. None of
    /// them waits, or is waited for.
    pub(super) fn relocate(&mut self, from: CommandRef, to: CommandRef) {
        self.enter_listed();
        let old = &mut self.lanes[from.lane];
        let (keys, count) = (std::mem::take(&mut old.keys), old.placed - from.number);
        old.settled = old.placed;
        self.lanes[to.lane].placed = to.number + count;
        for (number, key) in keys {
            if self.last.get(&key) != Some(&CommandRef { number, ..from }) {
                continue;
            }
            match number.checked_sub(from.number) {
                Some(offset) => self.enter(key, CommandRef { number: to.number + offset, ..to }),
                None => _ = self.last.remove(&key),
            }
        }
    }

    /// Comes before any command that may take another lane than a listed one on its key.
    pub(super) fn enter_listed(&mut self) {
        while let Some((key, command)) = self.listed.pop_front() {
            if !self.is_settled(command) {
                self.enter(key, command);
            }
        }
    }

    /// The number of the first command of `lane` that must not be sent yet, if there is one.
    pub(super) fn first_waiting(&mut self, lane: usize) -> Option<u64> {
        while let Some(&(number, awaited)) = self.lanes[lane].waits.front() {
            if !self.is_settled(awaited) && !planted(Bug::OvertakenKey) {
                return Some(number);
            }
            self.lanes[lane].waits.pop_front();
        }
        None
    }

    /// Forgets the commands that are settled.
    pub(super) fn forget(&mut self) {
        while self.listed.pop_front_if(|(_, it)| it.number < self.lanes[it.lane].settled).is_some()
        {
        }
        if self.listed.len() > 2 * WINDOW_MAX {
            // One lane is stuck, and holds the others' keys in the list.
            self.enter_listed();
        }
        self.last_on_all = self.last_on_all.filter(|&command| !self.is_settled(command));
        for (lane, LaneOrder { keys, settled, .. }) in self.lanes.iter_mut().enumerate() {
            while let Some((number, key)) = keys.pop_front_if(|(each, _)| each < settled) {
                if let Entry::Occupied(last) = self.last.entry(key)
                    && *last.get() == (CommandRef { lane, number })
                {
                    last.remove();
                }
            }
        }
    }

    #[inline]
    fn is_settled(&self, command: CommandRef) -> bool {
        command.number < self.lanes[command.lane].settled
    }

    #[inline]
    fn enter(&mut self, key: Key, command: CommandRef) {
        self.last.insert(key, command);
        self.lanes[command.lane].keys.push_back((command.number, key));
    }
}
