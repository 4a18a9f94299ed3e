//! One connection's replies, which leave in the order of its requests however they arrive.

use std::collections::VecDeque;

use psmr_transport::{ConnectionId, Network};

use crate::Bytes;
use crate::redis::limits::{PIPELINE_BYTES_MAX, PIPELINE_MAX};
use crate::redis::value::{Protocol, Value};

/// So many bytes leave without waiting for the rest of their burst.
const SEND_BYTES: usize = 16 << 10;

/// Before any reply tells how long they are. So many of the longest values are no reason to close a
/// connection.
const FIRST_DEPTH: usize = 64;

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
    /// How many slots there may be. A reply cannot be refused, so this is what bounds their bytes.
    depth: usize,
    discarding: bool,
}

enum Slot {
    /// With the protocol to answer in, unless the client wants no reply.
    Awaited(Option<Protocol>),
    Early(Bytes),
}

impl Replies {
    pub(super) fn new() -> Self {
        let (slots, first, early_bytes, output, burst, discarding) = Default::default();
        Self { slots, first, early_bytes, output, burst, depth: FIRST_DEPTH, discarding }
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.slots.len() >= self.depth
    }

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
        let bytes = self.output.len() - end;
        self.depth = PIPELINE_MAX.min(self.depth + 1);
        if bytes * self.depth > PIPELINE_BYTES_MAX {
            self.depth = PIPELINE_BYTES_MAX.div_ceil(bytes);
        }
        if index > 0 {
            self.early_bytes += bytes;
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

#[cfg(test)]
mod tests {
    use super::*;

    /// Starts as many commands as there may be, and answers each with `bytes`.
    fn round(replies: &mut Replies, bytes: usize) -> usize {
        let mut numbers = Vec::new();
        while !replies.is_full() {
            numbers.push(replies.reserve(Some(Protocol::Resp2)));
        }
        let reply = Value::Encoded(vec![0; bytes].into());
        numbers.iter().for_each(|&number| replies.fill(number, &reply));
        replies.output.clear();
        numbers.len()
    }

    #[test]
    fn a_pipeline_deepens_while_replies_are_short() {
        let mut replies = Replies::new();
        let depths = [5, 5, 5, 5, 32 << 10, 5].map(|bytes| round(&mut replies, bytes));
        assert_eq!(depths, [64, 128, 256, PIPELINE_MAX, PIPELINE_MAX, PIPELINE_BYTES_MAX >> 15]);
    }
}
