//! How workers meet and wake each other, without locks.

mod barrier;
mod doorbell;
mod mailbox;
mod primitives;

use std::time::Duration;

pub(crate) use barrier::{Held, Participant, SharedRef, participants};
pub(crate) use doorbell::Doorbell;
pub(crate) use mailbox::{Mailbox, mailboxes};

/// A few microseconds: enough to meet a worker that has a core of its own.
pub(crate) const BARRIER_SPINS: u32 = 256;
/// How long a worker with a core of its own stays awake at a barrier. A wake-up takes tens of
/// microseconds, which beside a longer wait is little.
pub(crate) const BARRIER_LINGER: Duration = Duration::from_millis(1);

/// How the workers of one replica meet.
#[derive(Clone, Copy, Default)]
pub(crate) struct MeetingRules {
    /// How often a worker spins at a barrier before it goes back to its ring. One that shares its core
    /// does not, since it would only hold up the worker that it waits for.
    pub(crate) spins: u32,
    /// Says [which member leads](participants). It differs from node to node, or those on one host
    /// would all run their meetings on the same core.
    pub(crate) leader_rank: usize,
}
