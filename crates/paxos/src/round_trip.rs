//! How long an answer takes.

use std::time::Duration;

/// Keeps every timeout bounded, whatever has been measured.
const ROUND_TRIP_MAX: Duration = Duration::from_secs(4);

/// The lesser of the last two samples, so that one stall counts for nothing and a lasting delay counts
/// at once.
#[derive(Clone, Copy, Debug, Default)]
pub struct RoundTrip(Option<[Duration; 2]>);

impl RoundTrip {
    /// Takes in a sample.
    pub fn observe(&mut self, sample: Duration) {
        self.0 = Some([self.0.map_or(sample, |[_, last]| last), sample]);
    }

    /// The estimate, once there is a sample.
    pub fn get(self) -> Option<Duration> {
        self.0.map(|[one, other]| one.min(other).min(ROUND_TRIP_MAX))
    }
}

/// What a timeout that suits a local network becomes across a `round_trip`.
pub fn stretched(timeout: Duration, round_trip: Duration) -> Duration {
    timeout + 2 * round_trip
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_stall_is_ignored_and_a_lasting_delay_is_followed() {
        let mut round_trip = RoundTrip::default();
        for (sample, estimate) in [(5, 5), (3000, 5), (6, 6), (100, 6), (110, 100), (7, 7)] {
            round_trip.observe(Duration::from_millis(sample));
            assert_eq!(round_trip.get(), Some(Duration::from_millis(estimate)));
        }
    }
}
