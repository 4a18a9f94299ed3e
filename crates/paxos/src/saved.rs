//! A member's records in their stored form, and what they amount to after a crash.

use serde::{Deserialize, Serialize};

use crate::log::{Kind, Log, Value, Vote};
use crate::members::Membership;
use crate::{Ballot, Batch, NodeId, Slot};

/// Whether a member may have forgotten votes. Until it is whole again, which it is once it has caught
/// up with a coordinator, its promise is not enough for a quorum.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Health {
    /// It has forgotten nothing.
    #[default]
    Whole,
    /// Its last write is unreadable, which most likely was never synced.
    Torn,
    /// It has lost records that were synced.
    Rotted,
    /// Its records are sound, but [may be old ones](crate::Stream::set_outdated). This is never stored.
    Outdated,
}

/// What is replaced whole whenever it changes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct State {
    pub(crate) promised: Ballot,
    pub(crate) health: Health,
    /// The slots before this are decided, and their entries may be gone.
    pub(crate) first: Slot,
    pub(crate) membership: Membership,
}

/// One entry of the stored log. A vote's value follows it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Entry {
    /// The slots before this were decided, with the values of the entries so far.
    pub(crate) decided: Slot,
    pub(crate) vote: Option<(Slot, Ballot, Kind)>,
}

/// What a member starts from: nothing, or the [`Record`](crate::Record)s of its earlier runs.
#[derive(Default)]
pub struct Saved {
    pub(crate) state: State,
    pub(crate) log: Log,
    /// Entries wait here until the state says where the log starts. `None` is unreadable.
    entries: Vec<Option<(Entry, Batch)>>,
}

impl Saved {
    /// Takes the next stored entry.
    pub fn push(&mut self, entry: &[u8]) {
        let decoded = postcard::take_from_bytes(entry).ok();
        self.entries.push(decoded.map(|(entry, value)| (entry, value.into())));
    }

    /// Takes the last stored state, which is empty if there was none, and what reading the entries
    /// found. Returns the state to store before the log is used again, or `None` if it is no state.
    pub fn finish(&mut self, state: &[u8], found: Health) -> Option<Vec<u8>> {
        if !state.is_empty() {
            // As in messages, no slot is so high that counting on from it could overflow.
            let is_sound =
                |state: &State| state.first < Slot::MAX / 2 && state.health != Health::Outdated;
            self.state = postcard::from_bytes(state).ok().filter(is_sound)?;
        }
        self.state.health = self.state.health.max(found);
        self.log.trim(self.state.first);
        for entry in std::mem::take(&mut self.entries) {
            if entry.and_then(|(entry, bytes)| self.replay(entry, bytes)).is_none() {
                self.state.health = Health::Rotted;
            }
        }
        Some(encode(&self.state))
    }

    /// Whether votes may have been forgotten, now or in an earlier run.
    pub fn health(&self) -> Health {
        self.state.health
    }

    /// Whether `node` is the stream's only acceptor.
    pub fn is_sole_acceptor(&self, node: NodeId) -> bool {
        self.state.membership.members.acceptors == [node]
    }

    /// The latest that were known as decided.
    pub fn members(&self) -> &crate::Members {
        &self.state.membership.members
    }

    /// The first slot that is held, the first that is not known as decided, and the end of the votes.
    pub fn frontiers(&self) -> [Slot; 3] {
        [self.log.first(), self.log.decided(), self.log.end()]
    }

    /// The batch that was decided or last voted for in `slot`. A change of members has none.
    pub fn batch(&self, slot: Slot) -> Option<&Batch> {
        let value = &self.log.get(slot)?.value;
        (value.kind == Kind::Batch).then_some(&value.bytes)
    }

    /// `None` if the entry leaves a hole.
    fn replay(&mut self, entry: Entry, bytes: Batch) -> Option<()> {
        (entry.decided <= self.log.end()).then(|| self.log.decide(entry.decided))?;
        match entry.vote {
            Some((slot, ..)) if slot > self.log.end() => return None,
            Some((slot, ballot, kind)) if slot >= self.log.decided() => {
                self.log.put(slot, Vote { ballot, value: Value { kind, bytes } });
            }
            _ => {}
        }
        Some(())
    }
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("the stream's own types always encode")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_state_whose_slots_have_run_out_is_none() {
        let finish = |first| {
            Saved::default().finish(&encode(&State { first, ..State::default() }), Health::Whole)
        };
        assert!(finish(1 << 40).is_some());
        assert_eq!(finish(Slot::MAX), None);
    }
}
