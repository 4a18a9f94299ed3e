//! One connection's replies, which leave in the order of its requests however they arrive.

use std::collections::VecDeque;

use psmr_runtime::PartStart;
use psmr_transport::{ConnectionId, Network};

use crate::Bytes;
use crate::redis::limits::{PIPELINE_MAX, UNREAD_BYTES_MAX};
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
    /// How many slots are attached.
    attached: usize,
    /// The messages that must not come in the middle of a long reply.
    held_messages: Vec<u8>,
    /// The attachments that the replicas are yet to be told to drop.
    pub(super) released: Vec<u64>,
}

enum ReplySlot {
    /// With the protocol to answer in, unless the client wants no reply.
    Awaited(Option<Protocol>),
    /// The same, and the proxy has the command.
    Started(Option<Protocol>, Started),
    Early(Bytes),
    Attached(Protocol, Box<Attached>),
}

/// A long reply, which the replicas keep. Its parts are fetched once it is the first.
pub(super) struct Attached {
    pub(super) id: u64,
    pub(super) kind: CommandKind,
    pub(super) next: PartStart,
    /// The proxy is fetching that.
    pub(super) is_asked: bool,
    /// At its last renewal: the next part, and the connection's backlog.
    pub(super) progress: Option<(PartStart, usize)>,
}

impl Attached {
    pub(super) fn has_begun(&self) -> bool {
        self.next != PartStart::default()
    }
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
        self.output.len() + self.early_bytes + self.held_messages.len()
    }

    /// Whether the client has so much to read, beside this `backlog`, that no more commands start.
    #[inline]
    pub(super) fn are_unread(&self, backlog: usize) -> bool {
        self.has_attachments() || backlog + self.ready_bytes() >= UNREAD_BYTES_MAX
    }

    #[inline]
    pub(super) fn has_attachments(&self) -> bool {
        self.attached > 0
    }

    pub(super) fn attachments(&self) -> impl Iterator<Item = u64> {
        let slots = self.slots.iter().take(if self.has_attachments() { usize::MAX } else { 0 });
        slots.filter_map(
            |slot| if let ReplySlot::Attached(_, it) = slot { Some(it.id) } else { None },
        )
    }

    /// The long reply whose turn it is.
    pub(super) fn first_attached(&mut self) -> Option<&mut Attached> {
        let ReplySlot::Attached(_, attached) = self.slots.front_mut()? else { return None };
        Some(attached)
    }

    /// Like [`fill`](Self::fill), for a reply that is yet to be fetched.
    pub(super) fn attach(&mut self, number: u32, id: u64, kind: CommandKind) {
        match (&mut self.slots[number.wrapping_sub(self.first) as usize], self.discarding) {
            (slot @ &mut ReplySlot::Awaited(Some(protocol)), false) => {
                let attached = Attached {
                    id,
                    kind,
                    next: PartStart::default(),
                    is_asked: false,
                    progress: None,
                };
                *slot = ReplySlot::Attached(protocol, attached.into());
                self.attached += 1;
            }
            _ => {
                self.released.push(id);
                self.fill(number, &Value::Null);
            }
        }
    }

    /// Takes in a part of the first reply, and where the `next` starts.
    pub(super) fn add_part(&mut self, bytes: &[u8], next: Option<PartStart>) {
        self.output.extend_from_slice(bytes);
        self.burst = 0;
        match self.first_attached().zip(next) {
            Some((attached, next)) => (attached.next, attached.is_asked) = (next, false),
            None => {
                self.detach(0);
                self.output.extend(std::mem::take(&mut self.held_messages));
                self.fill(self.first, &Value::Encoded(Bytes::default()));
            }
        }
    }

    /// Has the slot at `index` await its reply again, if it is attached.
    pub(super) fn detach(&mut self, index: usize) {
        if let ReplySlot::Attached(protocol, attached) = &self.slots[index] {
            self.released.push(attached.id);
            self.slots[index] = ReplySlot::Awaited(Some(*protocol));
            self.attached -= 1;
        }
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
        if self.first_attached().is_some_and(|attached| attached.has_begun()) {
            return self.held_messages.extend_from_slice(message);
        }
        self.output.extend_from_slice(message);
        self.burst = 0;
    }

    /// Lets the replies that are ready leave without the rest of their burst. Returns whether there
    /// are any.
    pub(super) fn end_burst(&mut self) -> bool {
        self.burst = if self.output.is_empty() { self.burst } else { 0 };
        !self.output.is_empty()
    }

    /// Returns how many bytes have left.
    pub(super) fn send(&mut self, network: &mut dyn Network, connection: ConnectionId) -> usize {
        let before = self.output.len();
        if !self.output.is_empty() && (self.burst == 0 || self.output.len() >= SEND_BYTES) {
            // A connection that has failed says so by an event.
            let _ = network.send(connection, &[&self.output]);
            self.output.clear();
            self.output.shrink_to(SEND_BYTES);
        }
        if self.burst == 0 {
            self.burst = self.slots.len();
        }
        before - self.output.len()
    }

    /// Nobody will read any of the replies.
    pub(super) fn discard(&mut self) {
        (self.discarding, self.output, self.early_bytes) = (true, Vec::new(), 0);
        for slot in &mut self.slots {
            if let ReplySlot::Early(reply) = slot {
                *reply = Bytes::default();
            }
        }
        self.held_messages = Vec::new();
        while let Some(index) =
            self.slots.iter().position(|it| matches!(it, ReplySlot::Attached(..)))
        {
            self.detach(index);
            self.fill(self.first.wrapping_add(index as u32), &Value::Null);
        }
    }

    #[inline]
    fn pop(&mut self) {
        self.slots.pop_front();
        (self.first, self.burst) = (self.first.wrapping_add(1), self.burst.saturating_sub(1));
    }
}
