//! Keeps pipelines whose replies turn out to be long from holding up other clients.
//!
//! A group answers a proxy's reads in order. A [window](super::window) bounds those of one connection
//! by its earlier replies, which say nothing of the next. When long ones come unexpectedly, the door
//! takes its pipelines' reads back, and starts them again as if they were all long.

use std::collections::BTreeSet;

use super::{Door, Tag};
use crate::Command;
use crate::redis::limits::{LONG_REPLY_BYTES, PIPELINE_BYTES_MAX};
use crate::redis::request::{Ask, Request};

/// The bytes of recent replies beyond those expected. Short replies wear them down, so that a long
/// value among many short ones disturbs nothing.
#[derive(Default)]
pub(super) struct Clog(usize);

impl Clog {
    #[inline]
    pub(super) fn note_reply(&mut self, bytes: usize, expected_bytes: usize) {
        self.0 = (self.0 + bytes).saturating_sub(expected_bytes + LONG_REPLY_BYTES);
    }

    /// Whether it is time to act.
    pub(super) fn take(&mut self) -> bool {
        let is_clogged = self.0 > PIPELINE_BYTES_MAX / 4;
        self.0 = if is_clogged { 0 } else { self.0 };
        is_clogged
    }
}

impl Door {
    /// Takes only the reads that no other command of their connection is under way behind, since that
    /// may have to follow them on a key.
    pub(super) fn defer_reads(&mut self) {
        let (reads, mut wanted) =
            (BTreeSet::from_iter(self.proxy.unlogged_reads()), BTreeSet::new());
        for (index, client) in self.callers.clients.iter().filter(|(_, it)| it.is_pipelining()) {
            let tags =
                client.commands.latest().map(|number| Tag { client: index as u32, number }.pack());
            wanted.extend(tags.take_while(|tag| reads.contains(tag)));
        }
        let filler = Command::Redis(Box::new(Request(Ask::MemoryLimit)));
        let filler = (&filler, Tag { client: Tag::NOBODY, number: 0 }.pack());
        for (tag, command) in self.proxy.take_back(|tag| wanted.contains(&tag), filler) {
            let Tag { client: index, number } = Tag::unpack(tag);
            self.callers.wake(index as usize);
            let client = &mut self.callers.clients[index as usize];
            client.commands.defer(number, command, &mut self.callers.state);
            if !client.is_open() {
                client.commands.discard();
            }
        }
    }
}
