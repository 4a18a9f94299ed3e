//! How workers meet and wake each other, without locks.

mod barrier;
mod doorbell;
mod primitives;

use std::time::Duration;

pub(crate) use barrier::{Held, Participant, SharedRef, participants};
pub(crate) use doorbell::Doorbell;

/// A few microseconds: enough to meet a worker that has a core of its own, and little to lose to one
/// that has not.
pub(crate) const BARRIER_SPINS: u32 = 256;
/// How long a worker with a core of its own stays awake at a barrier. A wake-up takes tens of
/// microseconds, which beside a longer wait is little.
pub(crate) const BARRIER_LINGER: Duration = Duration::from_millis(1);
