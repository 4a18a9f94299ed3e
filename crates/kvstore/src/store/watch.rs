//! Tells whether a key has changed since a client began to watch it, deletions included.
//!
//! A watched key has a ticket, which any change takes away. So other keys carry no version, and a
//! deleted one leaves nothing behind.

use psmr_runtime::Abort;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::State;
use super::hash::Hashed;
use crate::tree::Deadlines;

/// One more takes away the oldest ticket, and that key then counts as changed.
const TICKETS_MAX: usize = 4096;

/// The tickets of one partition, by the hashes of their keys: a collision can only report a change
/// too many.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Watches {
    /// Each is kept as a deadline, so the tree finds the oldest.
    tickets: Deadlines,
    last_ticket: u64,
}

impl Watches {
    /// The ticket that `key` has until it changes.
    pub(crate) fn watch(&mut self, key: Hashed<'_>) -> u64 {
        if let Some(ticket) = self.ticket(key) {
            return ticket;
        }
        let tickets = &mut self.tickets.0;
        if tickets.len() >= TICKETS_MAX {
            let oldest = tickets.earliest_ms().and_then(|oldest| tickets.due(oldest + 1).next());
            let oldest = oldest.map(|place| place.key()).unwrap_or_default();
            tickets.remove(&oldest);
        }
        self.last_ticket = self.last_ticket.wrapping_add(1);
        tickets.insert(&hash(key), &[], Some(self.last_ticket));
        self.last_ticket
    }

    pub(crate) fn ticket(&self, key: Hashed<'_>) -> Option<u64> {
        self.tickets.0.find(&hash(key))?.deadline_ms()
    }

    pub(super) fn withdraw_all(&mut self) {
        self.tickets = Deadlines::default();
    }

    #[inline(always)]
    fn note_change(&mut self, key: Hashed<'_>) {
        if !self.tickets.0.is_empty() {
            self.withdraw(key);
        }
    }

    fn withdraw(&mut self, key: Hashed<'_>) {
        if self.ticket(key).is_some() {
            self.tickets.0.remove(&hash(key));
        }
    }
}

#[inline(always)]
pub(crate) fn note_change(state: &mut State<'_>, key: Hashed<'_>) -> Result<(), Abort> {
    state.partition_mut(key.hash)?.watches.note_change(key);
    Ok(())
}

fn hash(key: Hashed<'_>) -> [u8; 8] {
    xxh3_64_with_seed(key.bytes, key.database.into()).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(name: &[u8]) -> Hashed<'_> {
        Hashed::new(name)
    }

    #[test]
    fn a_ticket_lasts_until_a_change_or_a_full_table_and_never_returns() {
        let mut watches = Watches::default();
        let [old, changed] = [b"old", b"new"].map(|name| watches.watch(key(name)));
        watches.note_change(key(b"new"));
        assert_eq!((watches.watch(key(b"old")), watches.ticket(key(b"new"))), (old, None));
        assert_ne!(watches.watch(key(b"new")), changed);

        (1..TICKETS_MAX).for_each(|index| _ = watches.watch(key(&index.to_le_bytes())));
        assert_eq!((watches.ticket(key(b"old")), watches.tickets.0.len()), (None, TICKETS_MAX));
        assert!(watches.ticket(key(b"new")).is_some());
    }
}
