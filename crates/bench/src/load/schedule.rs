//! When commands are due. All times are nanoseconds since the round began.

use serde::{Deserialize, Serialize};

use crate::options::Parameters;

/// When the warm-up ends and the measurement starts, and when that ends.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Span {
    pub(super) start: u64,
    pub(super) end: u64,
}

impl Span {
    pub(super) fn of(parameters: &Parameters) -> Span {
        let start = (parameters.warm_up_seconds * 1e9) as u64;
        Span { start, end: start + (parameters.seconds * 1e9) as u64 }
    }
}

/// The most steps in which unsent commands are accounted for, however many they are.
const BACKLOG_STEPS_MAX: u64 = 1 << 16;

/// One thread's timetable.
///
/// At a fixed rate it is settled in advance. A command that finds every window full stays due at
/// its own time, so a stall is charged to all the commands that it delays, not only to those that
/// were in flight.
#[derive(Debug)]
pub(super) struct Schedule {
    end: u64,
    /// `None` in a closed loop, where a command is due whenever there is room for it.
    pace: Option<Pace>,
}

/// The thread's command number n is due at `offset + n * interval`.
#[derive(Debug)]
struct Pace {
    offset: f64,
    interval: f64,
    taken: u64,
}

impl Pace {
    fn due(&self, number: u64) -> u64 {
        (self.offset + number as f64 * self.interval) as u64
    }
}

impl Schedule {
    pub(super) fn new(parameters: &Parameters, thread: usize) -> Schedule {
        let pace = parameters.rate.map(|rate| {
            // The threads take turns, so that together they are evenly spaced.
            let spacing = 1e9 / rate as f64;
            let interval = spacing * parameters.threads as f64;
            Pace { offset: spacing * thread as f64, interval, taken: 0 }
        });
        Schedule { end: Span::of(parameters).end, pace }
    }

    /// When the next command is due, or was. No later than the end.
    #[inline]
    pub(super) fn next_due(&self, now: u64) -> u64 {
        self.pace.as_ref().map_or(now, |pace| pace.due(pace.taken)).min(self.end)
    }

    /// Takes the next command if it is due by `now`, and gives the time that its latency runs from.
    #[inline]
    pub(super) fn take(&mut self, now: u64) -> Option<u64> {
        let due = self.next_due(now);
        if due > now || due == self.end {
            return None;
        }
        if let Some(pace) = &mut self.pace {
            pace.taken += 1;
        }
        Some(due)
    }

    /// The commands that were never taken, in steps: when they were due, and how many they are.
    pub(super) fn backlog(self) -> Vec<(u64, u64)> {
        let Some(pace) = self.pace.filter(|pace| pace.due(pace.taken) < self.end) else {
            return Vec::new();
        };
        let total = ((self.end as f64 - pace.offset) / pace.interval).ceil() as u64;
        let step = total.saturating_sub(pace.taken) / BACKLOG_STEPS_MAX + 1;
        let firsts = (pace.taken..total).step_by(step as usize);
        firsts.map(|first| (pace.due(first), step.min(total - first))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn one_second(rate: u64, threads: usize) -> Parameters {
        let rate = Some(rate);
        Parameters { rate, threads, seconds: 1.0, warm_up_seconds: 0.0, ..Parameters::default() }
    }

    #[test]
    fn threads_take_turns_until_the_end() {
        let due_ms = |thread| {
            let mut schedule = Schedule::new(&one_second(5, 2), thread);
            std::iter::from_fn(|| schedule.take(u64::MAX)).map(|due| due / 1_000_000).collect()
        };
        let due_ms: [Vec<u64>; 2] = [0, 1].map(due_ms);
        assert_eq!(due_ms, [vec![0, 400, 800], vec![200, 600]]);
    }

    #[test]
    fn a_huge_backlog_is_counted_in_bounded_steps() {
        let mut schedule = Schedule::new(&one_second(1_000_000_000, 1), 0);
        assert_eq!(schedule.take(0), Some(0));
        assert_eq!(schedule.take(0), None);

        let backlog = schedule.backlog();
        assert!(backlog.len() as u64 <= BACKLOG_STEPS_MAX);
        assert_eq!(backlog.iter().map(|(_, count)| count).sum::<u64>(), 999_999_999);
    }
}
