//! Keeps pipelines whose replies turn out to be long from holding up other clients.
//!
//! A lane of the proxy is answered in order. A window bounds those of one connection
//! by its earlier replies, which say nothing of the next. When long ones come unexpectedly, the door
//! takes its reads back. A connection that goes on with a `GET` first asks for that value's length, so
//! that short ones need not wait their turn. Any other read is taken to be long.

use std::collections::BTreeSet;

use super::Door;
use crate::Command;
use crate::redis::client::Tag;
use crate::redis_commands::request::{Request, RequestKind};

/// So many `GET`s outside pipelines stay where they are: starting them again would take longer.
const LONE_GETS_MAX: usize = 2;

impl Door {
    /// Takes only the reads that no other command of their connection is under way behind, since that
    /// has to follow them.
    pub(super) fn defer_reads(&mut self) {
        let (mut wanted, mut lone_gets) = (BTreeSet::new(), Vec::new());
        for (index, client) in &self.callers.clients {
            let reads = client.latest_commands().take_while(|(_, kind)| kind.only_reads);
            let tags = reads.map(|(number, _)| Tag { client: index as u32, number }.pack());
            if client.is_pipelining() {
                wanted.extend(tags);
            } else if client.awaits_get() {
                lone_gets.extend(tags);
            }
        }
        if lone_gets.len() > LONE_GETS_MAX {
            wanted.extend(lone_gets);
        }
        for (tag, command) in self.take_back(|tag| wanted.contains(&tag)) {
            let Tag { client: index, number } = Tag::unpack(tag);
            self.callers.wake(index as usize);
            self.callers.clients[index as usize].defer(number, command, &mut self.callers.state);
        }
    }

    pub(super) fn take_back(&mut self, is_wanted: impl Fn(u64) -> bool) -> Vec<(u64, Command)> {
        let filler = Command::Redis(Request(RequestKind::MemoryLimit));
        // The proxy gives this tag to the reads of its waits, which must stay.
        let is_wanted = |tag| tag != u64::MAX && is_wanted(tag);
        self.proxy.take_back(is_wanted, (&filler, Tag { client: Tag::NOBODY, number: 0 }.pack()))
    }
}
