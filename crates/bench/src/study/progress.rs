//! How far a run has come, as lines on standard error, which suit a log as well as a terminal.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use psmr_local::{Error, interrupt};

#[derive(Debug)]
pub(super) struct Progress {
    started: Instant,
    total: usize,
    /// Steps that were begun or passed over.
    reached: usize,
    /// Those of them that were begun, and so took time.
    taken: usize,
    study: &'static str,
    /// Where the steps of `study` end.
    study_end: usize,
}

impl Progress {
    pub(super) fn new(total: usize) -> Progress {
        Progress { started: Instant::now(), total, reached: 0, taken: 0, study: "", study_end: 0 }
    }

    /// Passes over what the last study has skipped, and starts on one with this many `steps`.
    pub(super) fn begin(&mut self, study: &'static str, steps: usize) {
        self.reached = self.study_end;
        (self.study, self.study_end) = (study, self.study_end + steps);
    }

    /// Announces the next step, unless the run is to end.
    pub(super) fn step(&mut self, what: impl Display) -> Result<(), Error> {
        self.steps(1, what)
    }

    /// Announces what takes as long as `count` steps.
    pub(super) fn steps(&mut self, count: usize, what: impl Display) -> Result<(), Error> {
        interrupt::check()?;
        let left = self.time_left(self.started.elapsed());
        self.taken += count;
        self.reached = self.study_end.min(self.reached + count);
        let Progress { reached, total, study, .. } = self;
        // A run is worth finishing even if nobody is watching any more.
        let _ = writeln!(io::stderr(), "[{reached}/{total}{left}] {study}: {what}");
        Ok(())
    }

    fn time_left(&self, elapsed: Duration) -> String {
        if self.taken == 0 {
            return String::new();
        }
        let steps = self.total - self.reached;
        let seconds = elapsed.mul_f64(steps as f64 / self.taken as f64).as_secs();
        format!(", {}:{:02} left", seconds / 60, seconds % 60)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn skipped_steps_are_neither_waited_for_nor_taken_as_quick() {
        let mut progress = Progress::new(100);
        progress.begin("first", 90);
        progress.step("one").unwrap();
        progress.step("two").unwrap();
        assert_eq!(progress.time_left(Duration::from_secs(14)), ", 11:26 left");
        progress.begin("second", 10);
        assert_eq!(progress.time_left(Duration::from_secs(14)), ", 1:10 left");
    }
}
