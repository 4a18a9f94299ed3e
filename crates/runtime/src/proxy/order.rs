//! Keeps a client's commands on one key in the order given.
//!
//! A lane keeps its own commands in order. Between lanes, a command waits until the last earlier one
//! on its key is settled. It only ever waits for an older command, so lanes cannot wait in a circle.
//!
//! While commands are of one *kind*, each key has one lane, and none has to be looked up. So keys
//! are only listed at first, and are entered in the table when a command of another kind comes.

use std::collections::VecDeque;
use std::collections::hash_map::{Entry, HashMap};
use std::hash::{BuildHasherDefault, Hasher};

use psmr_paxos::plant::{Bug, planted};

use super::lane::Lane;
use crate::limits::WINDOW_MAX;
use crate::service::{Access, Key};
use crate::wire::LaneKind;

/// One command.
#[derive(Clone, Copy, PartialEq, Eq)]
struct CommandRef {
    lane: usize,
    number: u64,
}

impl CommandRef {
    fn is_settled(self, lanes: &[Lane]) -> bool {
        self.number < lanes[self.lane].settled()
    }
}

pub(super) struct KeyOrder {
    /// The keys of the latest commands, which are all of `kind` and routed by one map.
    listed: VecDeque<(Key, CommandRef)>,
    kind: LaneKind,
    /// The last command on each key before those, until it is settled. Never iterated.
    last: HashMap<Key, CommandRef, BuildHasherDefault<KeyHasher>>,
    /// The last command that is on every key.
    last_on_all: Option<CommandRef>,
    /// By lane: the keys that its unsettled commands have entered in `last`.
    keys: Vec<VecDeque<(u64, Key)>>,
    /// By lane: the numbers of the commands that wait, each with the command that it waits for.
    waits: Vec<VecDeque<(u64, CommandRef)>>,
}

impl KeyOrder {
    pub(super) fn new(lanes: usize) -> Self {
        Self {
            listed: VecDeque::new(),
            kind: LaneKind::Own,
            last: HashMap::default(),
            last_on_all: None,
            keys: vec![VecDeque::new(); lanes],
            waits: vec![VecDeque::new(); lanes],
        }
    }

    /// Whether a command with this `access` has to come after one that is unsettled in `lane`.
    #[inline]
    pub(super) fn would_follow(&mut self, lanes: &[Lane], lane: usize, access: &Access) -> bool {
        if lanes[lane].queue.len() == 0 {
            return false;
        }
        self.enter_listed(lanes);
        access.keys.iter().any(|key| self.last.get(key).is_some_and(|place| place.lane == lane))
    }

    /// Takes note of the newest command.
    #[inline]
    pub(super) fn place(&mut self, lanes: &[Lane], lane: usize, number: u64, access: &Access) {
        let kind = lanes[lane].kind();
        if kind != self.kind || kind == LaneKind::Several {
            self.kind = kind;
            self.enter_listed(lanes);
        }
        let (place, waits) = (CommandRef { lane, number }, &mut self.waits[lane]);
        let mut follow = |earlier: CommandRef| {
            let known = waits.back().is_some_and(|(_, awaited)| *awaited == earlier);
            if earlier.lane != lane && !known && !earlier.is_settled(lanes) {
                waits.push_back((number, earlier));
            }
        };
        self.last_on_all.into_iter().for_each(&mut follow);
        for &key in &access.keys {
            self.last.get(&key).copied().into_iter().for_each(&mut follow);
            self.listed.push_back((key, place));
        }
        if access.is_on_every_key() {
            let newest = |(lane, each): (usize, &Lane)| {
                Some(CommandRef { lane, number: each.queue.tail().checked_sub(1)? })
            };
            lanes.iter().enumerate().filter_map(newest).for_each(follow);
            self.last_on_all = Some(place);
        }
    }

    /// Comes before any command that may take another lane than a listed one on its key.
    pub(super) fn enter_listed(&mut self, lanes: &[Lane]) {
        for (key, place) in self.listed.drain(..).filter(|(_, place)| !place.is_settled(lanes)) {
            self.last.insert(key, place);
            self.keys[place.lane].push_back((place.number, key));
        }
    }

    /// The number of the first command of `lane` that must not be sent yet, or would not exist.
    pub(super) fn sendable(&mut self, lanes: &[Lane], lane: usize) -> u64 {
        let waits = &mut self.waits[lane];
        let over = |(_, awaited): &mut (u64, CommandRef)| {
            awaited.is_settled(lanes) || planted(Bug::OvertakenKey)
        };
        while waits.pop_front_if(over).is_some() {}
        waits.front().map_or(lanes[lane].queue.tail(), |(number, _)| *number)
    }

    /// Forgets the commands that are settled.
    pub(super) fn forget(&mut self, lanes: &[Lane]) {
        while self.listed.pop_front_if(|(_, place)| place.is_settled(lanes)).is_some() {}
        if self.listed.len() > 2 * WINDOW_MAX {
            // One lane is stuck, and holds the others' keys in the list.
            self.enter_listed(lanes);
        }
        for (lane, keys) in self.keys.iter_mut().enumerate() {
            let settled = lanes[lane].settled();
            while let Some((number, key)) = keys.pop_front_if(|(each, _)| *each < settled) {
                if let Entry::Occupied(last) = self.last.entry(key)
                    && *last.get() == (CommandRef { lane, number })
                {
                    last.remove();
                }
            }
        }
    }
}

/// One multiplication, folded so that both halves of the hash depend on the whole key.
#[derive(Default)]
struct KeyHasher(u64);

impl Hasher for KeyHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    #[inline]
    fn write_u64(&mut self, word: u64) {
        let product = u128::from(self.0 ^ word) * 0x9e37_79b9_7f4a_7c15;
        self.0 = product as u64 ^ (product >> 64) as u64;
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}
