//! Whether a node lives, which is whether its workers take turns. A restart cures nothing else.

use std::time::Duration;

/// Far longer than any command should take.
const SILENCE_MAX: Duration = Duration::from_secs(60);

/// By worker: its pulse, and when that last changed.
#[derive(Default)]
pub(super) struct Pulses(Vec<(u64, Duration)>);

impl Pulses {
    pub(super) fn observe(&mut self, pulses: impl ExactSizeIterator<Item = u64>, now: Duration) {
        self.0.resize(pulses.len(), (0, now));
        for (seen, pulse) in self.0.iter_mut().zip(pulses).filter(|(seen, it)| seen.0 != *it) {
            *seen = (pulse, now);
        }
    }

    pub(super) fn liveness(&self, now: Duration) -> Result<(), String> {
        match self.0.iter().position(|&(_, changed_at)| now > changed_at + SILENCE_MAX) {
            Some(worker) => Err(format!("stuck: worker {worker} has stood still for a minute")),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_lives_unless_a_worker_stands_still_for_a_minute() {
        let mut pulses = Pulses::default();
        let mut at = |seconds, counts: [u64; 2]| {
            pulses.observe(counts.into_iter(), Duration::from_secs(seconds));
            pulses.liveness(Duration::from_secs(seconds))
        };
        assert_eq!((at(100, [0, 0]), at(160, [9, 0])), (Ok(()), Ok(())));
        assert!(at(161, [10, 0]).unwrap_err().contains("worker 1"));
        assert_eq!(at(162, [11, 1]), Ok(()));
    }
}
