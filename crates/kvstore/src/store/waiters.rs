//! The order in which blocked clients have arrived, on whatever node.
//!
//! A waiter has a ticket in a *line* for each of its keys. A ticket is only a claim to go first, and holds no
//! element back. So one that is lost, or left behind by a dead node, costs no more than fairness or a delay.

use serde::{Deserialize, Serialize};

use crate::tree::Deadlines;

/// One more takes away the oldest.
const TICKETS_MAX: usize = 4096;

/// Tickets are ordered by these two fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Ticket {
    pub(crate) arrived_us: u64,
    /// Drawn at random.
    pub(crate) id: u64,
}

/// The lines of one partition, by their hashes.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Waiters {
    /// Each has its arrival as a deadline, so the tree finds the oldest.
    tickets: Deadlines,
}

impl Waiters {
    pub(crate) fn join(&mut self, line: u64, ticket: Ticket) {
        let tickets = &mut self.tickets.0;
        tickets.insert(&key(line, ticket), &[], Some(ticket.arrived_us));
        if tickets.len() > TICKETS_MAX {
            let oldest =
                tickets.earliest_ms().and_then(|at| tickets.due(at.saturating_add(1)).next());
            let oldest = oldest.map(|place| place.key()).unwrap_or_default();
            tickets.remove(&oldest);
        }
    }

    pub(crate) fn leave(&mut self, line: u64, ticket: Ticket) {
        self.tickets.0.remove(&key(line, ticket));
    }

    /// The tickets that come before this one, which need not be in the line itself.
    pub(crate) fn ahead(&self, line: u64, ticket: Ticket) -> impl Iterator<Item = Ticket> {
        let places = self.tickets.0.places_from(&line.to_be_bytes());
        let fields = places.map_while(|place| {
            place
                .with_key(|key| <[_; 3]>::try_from(key.as_chunks().0).ok())
                .map(|it| it.map(u64::from_be_bytes))
        });
        fields.map_while(move |[each, arrived_us, id]| {
            Some(Ticket { arrived_us, id }).filter(|other| each == line && *other < ticket)
        })
    }
}

fn key(line: u64, Ticket { arrived_us, id }: Ticket) -> [u8; 24] {
    let mut key = [0; 24];
    key.copy_from_slice([line, arrived_us, id].map(u64::to_be_bytes).as_flattened());
    key
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_keeps_its_own_tickets_in_order_until_the_table_is_full() {
        let (mut waiters, ticket) = (Waiters::default(), |arrived_us| Ticket { arrived_us, id: 7 });
        [(5, 3), (5, 1), (4, 2), (6, 2), (5, 9)]
            .into_iter()
            .for_each(|(line, at)| waiters.join(line, ticket(at)));
        assert_eq!(Vec::from_iter(waiters.ahead(5, ticket(9))), [1, 3].map(ticket));
        assert_eq!(Vec::from_iter(waiters.ahead(5, ticket(10))), [1, 3, 9].map(ticket));

        (4..TICKETS_MAX as u64).for_each(|at| waiters.join(8, ticket(10 + at)));
        waiters.leave(5, ticket(9));
        assert_eq!(Vec::from_iter(waiters.ahead(5, ticket(10))), [ticket(3)]);
    }
}
