//! How many bytes to keep in flight on a path.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

/// The least time between two drains: if sends have come to take longer, and if they have not.
const DRAIN_INTERVAL: Duration = Duration::from_secs(1);
const QUIET_DRAIN_INTERVAL: Duration = Duration::from_secs(8);

/// Twice the measured bandwidth-delay product of a path, as in BBR: it doubles while the window is what
/// limits the rate, and stops growing once bytes queue.
///
/// Bytes are named by offsets, of which only differences have a meaning.
#[derive(Clone, Debug)]
pub struct Window {
    limit: u64,
    bounds: RangeInclusive<u64>,
    /// The round trip without a queue, and when the path was last seen empty.
    base: Duration,
    empty_at: Duration,
    sample: Option<Sample>,
    /// The path may have grown longer or shorter, which only an empty one can tell from a queue.
    draining: bool,
}

/// One send that is being timed.
#[derive(Clone, Debug)]
struct Sample {
    in_flight: Range<u64>,
    sent_at: Duration,
    /// Nothing was in flight before it.
    alone: bool,
}

impl Window {
    /// A window that starts at the lower of its `bounds`.
    pub fn new(bounds: RangeInclusive<u64>) -> Self {
        let (limit, base, empty_at) = (*bounds.start(), Duration::MAX, Duration::ZERO);
        Self { limit, bounds, base, empty_at, sample: None, draining: false }
    }

    /// Its size in bytes.
    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// Whether more may be sent behind so many bytes `in_flight`.
    pub fn has_room(&self, in_flight: u64) -> bool {
        in_flight == 0 || in_flight < self.limit && !self.draining
    }

    /// Takes in that `bytes` are sent, while those before `acknowledged` have arrived.
    pub fn on_sent(&mut self, bytes: Range<u64>, acknowledged: u64, now: Duration) {
        let alone = bytes.start <= acknowledged;
        self.draining &= !alone;
        self.sample.get_or_insert(Sample {
            in_flight: acknowledged..bytes.end,
            sent_at: now,
            alone,
        });
    }

    /// Takes in that the bytes before `offset` have arrived. Returns how long a send has taken, if
    /// one was being timed.
    pub fn on_acknowledged(&mut self, offset: u64, now: Duration) -> Option<Duration> {
        let sample = self.sample.take_if(|sample| offset >= sample.in_flight.end)?;
        let took = now.saturating_sub(sample.sent_at);
        if sample.alone {
            (self.base, self.empty_at) = (took, now);
        }
        self.base = self.base.min(took);
        let delivered = offset.saturating_sub(sample.in_flight.start);
        let interval = if took > 3 * self.base { DRAIN_INTERVAL } else { QUIET_DRAIN_INTERVAL };
        self.draining = delivered > self.limit / 2 && now > self.empty_at + interval.max(8 * took);
        let product = u128::from(delivered) * self.base.as_nanos() / took.as_nanos().max(1);
        // It shrinks slowly, since a sender may only have paused.
        let limit = (product as u64).saturating_mul(2).max(self.limit - self.limit / 8);
        self.limit = limit.clamp(*self.bounds.start(), *self.bounds.end());
        Some(took)
    }

    /// Forgets the send that is being timed, which may be lost.
    pub fn on_lost(&mut self) {
        self.sample = None;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    /// Keeps a path full for 30 s, in steps of a millisecond. It carries 1000 bytes in each.
    fn fill(window: &mut Window, round_trip_ms: impl Fn(u64) -> u64) {
        let (mut sent, mut acknowledged, mut acks) = (0, 0, VecDeque::new());
        for ms in 0..30_000 {
            let now = Duration::from_millis(ms);
            while acks.pop_front_if(|at| *at <= ms).is_some() {
                acknowledged += 1000;
                window.on_acknowledged(acknowledged, now);
            }
            while window.has_room(sent - acknowledged) {
                window.on_sent(sent..sent + 1000, acknowledged, now);
                sent += 1000;
                acks.push_back((ms + round_trip_ms(ms)).max(acks.back().map_or(0, |at| at + 1)));
            }
        }
    }

    #[test]
    fn it_settles_at_twice_what_the_path_holds_also_if_that_changes_under_load() {
        for (before_ms, after_ms) in [(100, 100), (1, 100), (300, 20)] {
            let mut window = Window::new(4000..=10_000_000);
            fill(&mut window, |ms| if ms < 10_000 { before_ms } else { after_ms });
            let paths = window.limit() as f64 / (1000 * after_ms) as f64;
            assert!((1.8..2.2).contains(&paths), "{paths} at {after_ms} ms after {before_ms}");
        }
    }
}
