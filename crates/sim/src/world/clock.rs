//! A machine's clocks, which agree with no other's.

use std::time::Duration;

use fastrand::Rng;

use super::World;
use crate::check::time::true_time;
use crate::coverage::Reached;
use crate::setup::Setup;
use crate::workload::Workload;

/// How far a wall clock that is kept right may be off.
const SKEW_MS_MAX: i64 = 50;

pub(super) struct Clock {
    started_at: Duration,
    /// How many milliseconds the monotonic clock counts in a second.
    rate: u32,
    skew_ms: i64,
    /// How far the wall clock has been put ahead.
    pub(super) error_ms: i64,
}

impl Clock {
    /// A clock that starts `now`. The monotonic one is off by up to a fifth, but by a two-hundredth
    /// where wall clocks go wrong, since it may then be all that keeps the time.
    pub(super) fn draw(rng: &mut Rng, setup: &Setup, error_ms: i64, now: Duration) -> Self {
        let drift = if setup.wrong_clocks { 5 } else { 200 } * u32::from(!setup.fault_free);
        let rate = rng.u32(1000 - drift..=1000 + drift);
        Self { started_at: now, rate, skew_ms: rng.i64(-SKEW_MS_MAX..=SKEW_MS_MAX), error_ms }
    }

    pub(super) fn monotonic(&self, now: Duration) -> Duration {
        (now - self.started_at) * self.rate / 1000
    }

    pub(super) fn wall(&self, now: Duration) -> Duration {
        let off_ms = self.skew_ms + self.error_ms;
        let off = Duration::from_millis(off_ms.unsigned_abs());
        if off_ms > 0 { true_time(now) + off } else { true_time(now).saturating_sub(off) }
    }

    /// How long it really takes until this clock has counted `span`.
    pub(super) fn real(&self, span: Duration) -> Duration {
        span * 1000 / self.rate
    }
}

impl<W: Workload> World<W> {
    /// Whether the clocks that have ever been wrong are a minority, with that of `node`.
    pub(super) fn can_bear_wrong_clock(&self, node: usize) -> bool {
        let is_wrong =
            |&&each: &&usize| each == node || self.machines[each].clock_error_ms.is_some();
        let nodes = &self.layout.nodes;
        self.context.setup.wrong_clocks
            && self.pending_change.is_none()
            && 2 * nodes.iter().filter(is_wrong).count() < nodes.len()
    }

    pub(super) fn set_clock(&mut self, node: usize, error_ms: i64) {
        let machine = &mut self.machines[node];
        machine.clock_error_ms = Some(error_ms);
        machine.node.iter_mut().for_each(|running| running.clock.error_ms = error_ms);
        self.context.observer.coverage.add(Reached::WrongClock, (error_ms != 0).into());
    }

    pub(super) fn mend_clocks(&mut self) {
        for node in 0..self.machines.len() {
            if self.machines[node].clock_error_ms.is_some() {
                self.set_clock(node, 0);
            }
        }
    }
}
