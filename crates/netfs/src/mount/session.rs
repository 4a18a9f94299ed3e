//! A mount's standing with the cluster: its lease, and how long it may trust its grants.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant, SystemTime};

use crate::limits::RECALL_WAIT_MAX;

/// How long grants hold after the mount has asked for its mail and found all of it answered. The rest of
/// the others' wait allows for clocks that run at different rates, and for the kernel's delays.
const TRUST: Duration = RECALL_WAIT_MAX.saturating_sub(Duration::from_secs(1));

pub(super) struct Session {
    /// Stands for one lease. When that has ended, the mount goes on under another number.
    pub(super) mount: u64,
    pub(super) phase: Phase,
    /// How often the mount has recovered.
    pub(super) epoch: u64,
    pub(super) lease: Duration,
    /// When it asked for the last mail that it has answered all of.
    confirmed_at: Instant,
    /// When it sent the last renewal that succeeded.
    renewed_at: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Serving,
    /// It no longer knows what it may cache. Calls wait while it drops everything.
    Recovering,
    Stopped,
}

pub(super) fn random_number() -> u64 {
    RandomState::new().hash_one(SystemTime::now())
}

impl Session {
    /// For a `mount` that asked for its lease at `started_at`.
    pub(super) fn new(mount: u64, lease: Duration, started_at: Instant) -> Self {
        let (confirmed_at, renewed_at) = (started_at, started_at);
        Self { mount, phase: Phase::Serving, epoch: 0, lease, confirmed_at, renewed_at }
    }

    /// How much longer nobody can take the grants away unasked.
    pub(super) fn time_left(&self) -> Duration {
        let end = (self.confirmed_at + TRUST).min(self.renewed_at + self.lease / 2);
        end.saturating_duration_since(Instant::now())
    }

    pub(super) fn is_trusted(&self) -> bool {
        self.phase == Phase::Serving && !self.time_left().is_zero()
    }

    pub(super) fn confirm(&mut self, asked_at: Instant) {
        self.confirmed_at = self.confirmed_at.max(asked_at);
    }

    pub(super) fn renew(&mut self, asked_at: Instant) {
        self.renewed_at = self.renewed_at.max(asked_at);
    }

    /// Starts a recovery for a failure that was seen in `epoch`, unless one has followed it already.
    pub(super) fn suspend(&mut self, epoch: u64) {
        if self.phase == Phase::Serving && self.epoch == epoch {
            self.phase = Phase::Recovering;
        }
    }

    /// Ends a recovery, whose last request was sent at `asked_at`.
    pub(super) fn resume(&mut self, asked_at: Instant) {
        (self.confirmed_at, self.renewed_at, self.epoch) = (asked_at, asked_at, self.epoch + 1);
        if self.phase == Phase::Recovering {
            self.phase = Phase::Serving;
        }
    }
}
