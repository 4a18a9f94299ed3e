//! The ways in which the simulator draws from a seed.

use std::time::Duration;

use fastrand::Rng;

pub(crate) trait RngExt {
    fn one_in(&mut self, odds: u32) -> bool;

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T;

    /// Any span up to `max`, each as likely as another.
    fn up_to(&mut self, max: Duration) -> Duration;

    /// A span from `min` to `max`, each order of magnitude as likely as another.
    fn between(&mut self, min: Duration, max: Duration) -> Duration;
}

impl RngExt for Rng {
    fn one_in(&mut self, odds: u32) -> bool {
        self.u32(..odds) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.usize(..choices.len())]
    }

    fn up_to(&mut self, max: Duration) -> Duration {
        Duration::from_nanos(self.u64(..=max.as_nanos() as u64))
    }

    fn between(&mut self, min: Duration, max: Duration) -> Duration {
        // In whole numbers, since `powf` may round differently on another machine.
        let low = min * (1 << self.u32(..=(max.as_nanos() / min.as_nanos()).ilog2()));
        low + self.up_to(low.min(max - low))
    }
}

pub(crate) const fn us(micros: u64) -> Duration {
    Duration::from_micros(micros)
}

pub(crate) const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}
