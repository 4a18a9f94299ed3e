//! What a door asks for a command that may wait.
//!
//! Such a command runs as in a transaction. If it finds nothing, it gets a [ticket](crate::store::waiters)
//! in place of its null reply. Its door then watches for its turn, and has it run again.

mod line;
mod put_back;
mod waiter;

use std::iter;

use psmr_runtime::{Abort, Access, Advance};
use serde::{Deserialize, Serialize};

pub(crate) use self::line::{Line, Turn};
pub(crate) use self::put_back::{PutBack, Served};
pub(crate) use self::waiter::Waiter;
use super::request::{ResponseKind, access, encode, encoded, select};
use super::value::Value;
use crate::Layout;
use crate::limits::REPLY_BYTES_MAX;
use crate::store::hash::hash;
use crate::store::overlay::Overlay;
use crate::store::waiters::Ticket;
use crate::store::{Failure, State};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum BlockingRequest {
    /// The first run, whose ticket means nothing yet.
    Start(Waiter),
    /// A later one. It ends the tickets ahead of its own in the line with the hash that it `passes`.
    Try {
        waiter: Waiter,
        passes: Option<u64>,
    },
    Leave(Waiter),
    PutBack(PutBack),
    /// For a subscription, which has a reply whenever the turn is another than was `seen`.
    Watch {
        line: Line,
        ticket: Ticket,
        seen: Turn,
    },
}

impl BlockingRequest {
    pub(super) fn access(&self, layout: Layout) -> Access {
        match self {
            Self::Start(waiter) | Self::Try { waiter, .. } | Self::Leave(waiter) => {
                access(layout, iter::empty(), iter::once(&waiter.call))
            }
            Self::PutBack(put_back) => access(layout, iter::empty(), iter::once(&put_back.call)),
            Self::Watch { line, .. } => Access::key(hash(&line.key)).keys_only().read_only(),
        }
    }

    pub(super) fn execute(
        &self,
        state: &mut State<'_>,
        layout: Layout,
    ) -> Result<ResponseKind, Failure> {
        let mut overlay = Overlay::new(state, layout);
        let waiter = match self {
            Self::Start(waiter) | Self::Try { waiter, .. } | Self::Leave(waiter) => waiter,
            Self::PutBack(put_back) => return put_back.execute(overlay),
            Self::Watch { line, ticket, .. } => {
                return line.turn(overlay, *ticket).map(ResponseKind::Turn);
            }
        };
        select(&mut overlay, waiter.database)?;
        let is_retry = matches!(self, Self::Try { .. });
        let deadline_ms = if is_retry { waiter.deadline_ms(&overlay)? } else { None };
        let value =
            if let Self::Leave(_) = self { Value::OK } else { waiter.call.run(&mut overlay)? };
        let response = match (value, self) {
            (Value::Null | Value::NullArray, Self::Start(_)) => {
                ResponseKind::Blocked(waiter.arrive(&mut overlay)?.into())
            }
            (Value::Null | Value::NullArray, _) => ResponseKind::Blocked(waiter.clone().into()),
            (value, _) => {
                match encoded(|out| encode(&value, waiter.protocol, out, REPLY_BYTES_MAX))? {
                    ResponseKind::Encoded(reply) if is_retry => {
                        ResponseKind::Served(Served { reply, deadline_ms }.into())
                    }
                    response => response,
                }
            }
        };
        overlay.commit()?;
        let passes = if let Self::Try { passes, .. } = *self { passes } else { None };
        match (&response, self) {
            (ResponseKind::Blocked(waiter), _) => set_tickets(state, waiter, true, passes)?,
            (_, Self::Start(_)) => {}
            _ => set_tickets(state, waiter, false, passes)?,
        }
        Ok(response)
    }

    pub(super) fn advance(&mut self, turn: Turn) -> Advance {
        match self {
            Self::Watch { seen, .. } if *seen == turn => Advance::Wait,
            Self::Watch { seen, .. } if turn != Turn::Yours => {
                *seen = turn;
                Advance::Continue
            }
            _ => Advance::End,
        }
    }
}

/// Has the `waiter` be in its lines if it `waits`, and else not.
fn set_tickets(
    state: &mut State<'_>,
    waiter: &Waiter,
    waits: bool,
    passes: Option<u64>,
) -> Result<(), Abort> {
    for line in waiter.lines().into_iter().filter(|line| !line.is_shared()) {
        let (waiters, line) = (&mut state.partition_mut(hash(&line.key))?.waiters, line.hash());
        if passes == Some(line) {
            let ahead = Vec::from_iter(waiters.ahead(line, waiter.ticket));
            ahead.into_iter().for_each(|ticket| waiters.leave(line, ticket));
        }
        if waits { waiters.join(line, waiter.ticket) } else { waiters.leave(line, waiter.ticket) }
    }
    Ok(())
}
