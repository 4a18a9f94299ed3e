//! One connection's replies, which leave in the order of its requests however they arrive.

use std::collections::VecDeque;

use psmr_transport::{ConnectionId, Network};

use crate::Bytes;
use crate::redis::limits::PIPELINE_MAX;
use crate::redis::session::CommandKind;
use crate::redis_commands::value::{Protocol, Value};

/// So many bytes leave without waiting for the rest of their burst.
const SEND_BYTES: usize = 16 << 10;

#[derive(Default)]
pub(super) struct Replies {
    /// Empty, or the first is awaited.
    slots: VecDeque<ReplySlot>,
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

enum ReplySlot {
    /// With the protocol to answer in, unless the client wants no reply.
    Awaited(Option<Protocol>),
    /// The same, and the proxy has the command.
    Started(Option<Protocol>, Started),
    Early(Bytes),
}

/// A command that the proxy has.
#[derive(Clone, Copy)]
pub(super) struct Started {
    pub(super) kind: CommandKind,
    /// The length that its reply is expected to have, or zero if that is short.
    pub(super) long_reply_bytes: u32,
}

impl Replies {
    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.slots.len() >= PIPELINE_MAX
    }

    /// How many commands are not finished, or are finished before an earlier one.
    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    pub(super) fn ready_bytes(&self) -> usize {
        self.output.len() + self.early_bytes
    }

    /// Rises with each reply that is ready to leave.
    pub(super) fn first_number(&self) -> u32 {
        self.first
    }

    pub(super) fn next_number(&self) -> u32 {
        self.first.wrapping_add(self.slots.len() as u32)
    }

    /// Reserves the next slot, and returns its number.
    #[inline]
    pub(super) fn reserve(&mut self, protocol: Option<Protocol>) -> u32 {
        let number = self.next_number();
        self.slots.push_back(ReplySlot::Awaited(protocol));
        number
    }

    /// Takes note that the proxy has the command for a reserved slot.
    #[inline]
    pub(super) fn start(&mut self, number: u32, started: Started) {
        let slot = &mut self.slots[number.wrapping_sub(self.first) as usize];
        if let ReplySlot::Awaited(protocol) = *slot {
            *slot = ReplySlot::Started(protocol, started);
        }
    }

    /// The commands that the proxy has, by their numbers.
    pub(super) fn started(&self) -> impl DoubleEndedIterator<Item = (u32, CommandKind)> {
        self.slots.iter().enumerate().filter_map(|(index, slot)| match slot {
            ReplySlot::Started(_, it) => Some((self.first.wrapping_add(index as u32), it.kind)),
            _ => None,
        })
    }

    /// The oldest command, if the proxy has it.
    pub(super) fn first_started(&self) -> Option<Started> {
        let ReplySlot::Started(_, started) = self.slots.front()? else { return None };
        Some(*started)
    }

    /// Takes note that the command is finished. `None` if it has been before.
    #[inline]
    pub(super) fn finish(&mut self, number: u32) -> Option<Started> {
        let slot = self.slots.get_mut(number.wrapping_sub(self.first) as usize)?;
        let ReplySlot::Started(protocol, started) = *slot else { return None };
        *slot = ReplySlot::Awaited(protocol);
        Some(started)
    }

    /// Returns the length of the reply.
    #[inline]
    pub(super) fn fill(&mut self, number: u32, value: &Value) -> usize {
        let (index, end) = (number.wrapping_sub(self.first) as usize, self.output.len());
        if let (ReplySlot::Awaited(Some(protocol)), false) = (&self.slots[index], self.discarding) {
            value.encode(*protocol, &mut self.output, usize::MAX);
        }
        let bytes = self.output.len() - end;
        if index > 0 {
            self.early_bytes += bytes;
            self.slots[index] = ReplySlot::Early(self.output[end..].into());
            self.output.truncate(end);
            return bytes;
        }
        self.pop();
        while let Some(ReplySlot::Early(reply)) = self.slots.front() {
            self.early_bytes -= reply.len();
            self.output.extend_from_slice(reply);
            self.pop();
        }
        bytes
    }

    /// Adds a message that answers no request. It passes the replies that are not ready.
    pub(super) fn push(&mut self, message: &[u8]) {
        self.output.extend_from_slice(message);
        self.burst = 0;
    }

    /// Lets the replies that are ready leave without the rest of their burst. Returns whether there
    /// are any.
    pub(super) fn end_burst(&mut self) -> bool {
        self.burst = if self.output.is_empty() { self.burst } else { 0 };
        !self.output.is_empty()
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
            if let ReplySlot::Early(reply) = slot {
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
