//! A small ring from each worker to each other one.

use rtrb::{Consumer, Producer, RingBuffer};

/// One worker's ends, by the other's index.
pub(crate) struct Mailbox<T> {
    outgoing: Vec<Producer<T>>,
    incoming: Vec<Consumer<T>>,
}

/// One for each of so many `workers`. Up to `capacity` messages from one may wait for another.
pub(crate) fn mailboxes<T>(workers: usize, capacity: usize) -> Vec<Mailbox<T>> {
    let empty = |_| Mailbox { outgoing: Vec::new(), incoming: Vec::new() };
    let mut mailboxes = Vec::from_iter((0..workers).map(empty));
    for from in 0..workers {
        for to in 0..workers {
            let (producer, consumer) = RingBuffer::new(capacity);
            mailboxes[from].outgoing.push(producer);
            mailboxes[to].incoming.push(consumer);
        }
    }
    mailboxes
}

impl<T> Mailbox<T> {
    /// It wakes nobody.
    ///
    /// # Panics
    ///
    /// If the ring is full.
    pub(crate) fn send(&mut self, to: usize, message: T) {
        assert!(self.outgoing[to].push(message).is_ok(), "too many messages wait for worker {to}");
    }

    pub(crate) fn has_message(&self, from: usize) -> bool {
        !self.incoming[from].is_empty()
    }

    pub(crate) fn receive(&mut self, from: usize) -> Option<T> {
        self.incoming[from].pop().ok()
    }
}
