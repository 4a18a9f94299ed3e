//! A machine's clocks, which agree with no other's.

use std::time::Duration;

use fastrand::Rng;

use crate::dice::{Dice, ms};

const WALL_CLOCK_START: Duration = Duration::from_secs(1_800_000_000);
/// Well below the idle time of a client session, which the wall clock measures.
const SKEW_MAX: Duration = Duration::from_secs(60);

pub(super) struct Clock {
    started_at: Duration,
    /// How many milliseconds it counts in a second.
    rate: u32,
    skew: Duration,
}

impl Clock {
    /// A clock that starts `now`. One that `drifts` is off by up to a fifth.
    pub(super) fn draw(rng: &mut Rng, drifts: bool, now: Duration) -> Self {
        let rate = if drifts { rng.u32(800..=1200) } else { 1000 };
        let mut clock = Self { started_at: now, rate, skew: Duration::ZERO };
        clock.step(rng);
        clock
    }

    pub(super) fn step(&mut self, rng: &mut Rng) {
        self.skew = rng.between(ms(1), SKEW_MAX);
    }

    pub(super) fn monotonic(&self, now: Duration) -> Duration {
        (now - self.started_at) * self.rate / 1000
    }

    pub(super) fn wall(&self, now: Duration) -> Duration {
        WALL_CLOCK_START + self.skew + self.started_at + self.monotonic(now)
    }

    /// How long it really takes until this clock has counted `span`.
    pub(super) fn real(&self, span: Duration) -> Duration {
        span * 1000 / self.rate
    }
}
