//! One connection's replies, which leave in the order of its requests however they arrive.

use std::collections::VecDeque;

use psmr_transport::{ConnectionId, Network};

use crate::Bytes;
use crate::redis::value::{Protocol, Value};

/// So many bytes leave without waiting for the rest of their burst.
const SEND_BYTES: usize = 16 << 10;

#[derive(Default)]
pub(super) struct Replies {
    /// Empty, or the first is awaited.
    slots: VecDeque<Slot>,
    /// The number of the first slot. Numbers wrap.
    first: u32,
    /// The bytes in the slots.
    early_bytes: usize,
    /// The replies before the first slot, until they are sent.
    output: Vec<u8>,
    /// How many of the slots are of the oldest burst of requests. Its replies come from several
    /// groups, and one send for all is cheaper for both sides.
    burst: usize,
    discarding: bool,
}

enum Slot {
    /// With the protocol to answer in, unless the client wants no reply.
    Awaited(Option<Protocol>),
    Early(Bytes),
}

impl Replies {
    /// How many commands are not finished, or are finished before an earlier one.
    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    pub(super) fn ready_bytes(&self) -> usize {
        self.output.len() + self.early_bytes
    }

    pub(super) fn next_number(&self) -> u32 {
        self.first.wrapping_add(self.slots.len() as u32)
    }

    /// Keeps the next place, and returns its number.
    #[inline]
    pub(super) fn reserve(&mut self, voice: Option<Protocol>) -> u32 {
        let number = self.next_number();
        self.slots.push_back(Slot::Awaited(voice));
        number
    }

    #[inline]
    pub(super) fn fill(&mut self, number: u32, value: &Value) {
        let (index, end) = (number.wrapping_sub(self.first) as usize, self.output.len());
        if let (Slot::Awaited(Some(protocol)), false) = (&self.slots[index], self.discarding) {
            value.encode(*protocol, &mut self.output, usize::MAX);
        }
        if index > 0 {
            self.early_bytes += self.output.len() - end;
            self.slots[index] = Slot::Early(self.output[end..].into());
            return self.output.truncate(end);
        }
        self.pop();
        while let Some(Slot::Early(reply)) = self.slots.front() {
            self.early_bytes -= reply.len();
            self.output.extend_from_slice(reply);
            self.pop();
        }
    }

    pub(super) fn send(&mut self, network: &mut dyn Network, connection: ConnectionId) {
        if !self.output.is_empty() && (self.burst == 0 || self.output.len() >= SEND_BYTES) {
            // A connection that has failed says so by an event.
            let _ = network.send(connection, &[&self.output]);
            self.output.clear();
            self.output.shrink_to(SEND_BYTES);
        }
        if self.burst == 0 {
            self.burst = self.slots.len();
        }
    }

    /// Nobody will read any of the replies.
    pub(super) fn discard(&mut self) {
        (self.discarding, self.output, self.early_bytes) = (true, Vec::new(), 0);
        for slot in &mut self.slots {
            if let Slot::Early(reply) = slot {
                *reply = Bytes::default();
            }
        }
    }

    #[inline]
    fn pop(&mut self) {
        self.slots.pop_front();
        (self.first, self.burst) = (self.first.wrapping_add(1), self.burst.saturating_sub(1));
    }
}
