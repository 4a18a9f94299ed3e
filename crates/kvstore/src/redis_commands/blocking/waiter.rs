//! What the words of a blocking command say of its wait.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::line::{Line, Want};
use crate::Bytes;
use crate::collection::stream::{Id, Stream};
use crate::redis_commands::pops::timeout_in_seconds;
use crate::redis_commands::spec::BLOCKING;
use crate::redis_commands::streams::read::Read;
use crate::redis_commands::value::Protocol;
use crate::redis_commands::{Call, Keys, Spec};
use crate::store::Failure;
use crate::store::overlay::Overlay;
use crate::store::waiters::Ticket;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Waiter {
    pub(super) database: u8,
    pub(crate) protocol: Protocol,
    pub(crate) call: Call,
    pub(crate) ticket: Ticket,
}

impl Call {
    /// Whether it waits if it finds nothing, outside a transaction or a script.
    #[inline]
    pub(crate) fn may_wait(&self) -> bool {
        self.spec.has(BLOCKING) && self.timeout_ms().is_some()
    }

    /// Zero is for ever.
    fn timeout_ms(&self) -> Option<u64> {
        match self.spec.keys {
            Keys::Streams => self.as_read()?.block_ms,
            Keys::Counted { .. } => timeout_in_seconds(&self.words[1]).ok(),
            _ => timeout_in_seconds(self.words.last()?).ok(),
        }
    }

    fn as_read(&self) -> Option<Read<'_>> {
        let is_read = matches!(self.spec.keys, Keys::Streams);
        is_read.then(|| Read::parse(&self.words[1..], self.spec.writes).ok())?
    }
}

impl Waiter {
    pub(crate) fn new(database: u8, protocol: Protocol, call: Call) -> Self {
        Self { database, protocol, call, ticket: Ticket::default() }
    }

    pub(crate) fn timeout(&self) -> Option<Duration> {
        self.call.timeout_ms().filter(|&ms| ms > 0).map(Duration::from_millis)
    }

    /// `XREAD` takes nothing, and so needs none.
    pub(crate) fn has_ticket(&self) -> bool {
        !self.call.only_reads()
    }

    pub(crate) fn lines(&self) -> Vec<Line> {
        let line = |key: &Bytes, want| Line { database: self.database, key: key.clone(), want };
        if let Some(Read { reader, keys, ids, .. }) = self.call.as_read() {
            let want = |id: &Bytes| {
                reader.map_or_else(
                    || Want::After(id.clone()),
                    |[group, _]| Want::ForGroup(group.clone()),
                )
            };
            return keys.iter().zip(ids).map(|(key, id)| line(key, want(id))).collect();
        }
        let Spec { family, keys, .. } = self.call.spec;
        let want =
            if family.category == "list" { Want::ListElement } else { Want::SortedSetMember };
        // The second key of a move is its destination.
        let sources = if matches!(keys, Keys::First(2)) { 1 } else { usize::MAX };
        self.call.keys().take(sources).map(|key| line(key, want.clone())).collect()
    }

    /// Itself as it begins to wait: with its ticket, or for `XREAD` with the ids that `$` stands for.
    pub(super) fn arrive(&self, overlay: &mut Overlay<'_, '_>) -> Result<Self, Failure> {
        let mut waiter = self.clone();
        if self.has_ticket() {
            waiter.ticket =
                Ticket { arrived_us: overlay.state.time_us()?, id: overlay.state.random()? };
        } else if let Some(Read { keys, .. }) = self.call.as_read() {
            for (key, id) in keys.iter().rev().zip(waiter.call.words.iter_mut().rev()) {
                if **id == *b"$" {
                    let Id { ms, sequence } = overlay.read::<Stream>(key)?.counters().last_id;
                    *id = format!("{ms}-{sequence}").into();
                }
            }
        }
        Ok(waiter)
    }
}
