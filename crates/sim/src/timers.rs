//! What is due when.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

/// Tasks by their time. The order of the tasks themselves breaks ties.
pub(crate) struct Timers<T>(BinaryHeap<Reverse<(u64, T)>>);

impl<T: Ord> Timers<T> {
    pub(crate) fn new() -> Self {
        Self(BinaryHeap::new())
    }

    pub(crate) fn add(&mut self, at: Duration, task: T) {
        self.0.push(Reverse((at.as_nanos() as u64, task)));
    }

    /// The time of the earliest task, or the end of time.
    pub(crate) fn next_at(&self) -> Duration {
        self.0.peek().map_or(Duration::MAX, |Reverse((at, _))| Duration::from_nanos(*at))
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        self.0.pop().map(|Reverse((_, task))| task)
    }
}
