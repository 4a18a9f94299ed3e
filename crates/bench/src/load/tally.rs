//! What the clients saw. All times are nanoseconds since the round began.

use hdrhistogram::Histogram;

use super::schedule::Span;

/// One thread's counts and latencies, or several threads' together.
#[derive(Debug)]
pub(crate) struct Tally {
    span: Span,
    /// When the last right reply came, or else when the measurement starts.
    last_reply: u64,
    pub(crate) latencies: Histogram<u64>,
    pub(crate) longest_gap: u64,
    pub(crate) commands: u64,
    pub(crate) errors: u64,
    pub(crate) wrong_replies: u64,
    pub(crate) first_error: Option<String>,
    pub(crate) unsent: u64,
}

impl Tally {
    pub(super) fn new(span: Span) -> Tally {
        Tally {
            span,
            last_reply: span.start,
            // Sized for any latency, so that recording neither fails nor allocates.
            latencies: Histogram::new_with_max(u64::MAX, 3).expect("the bounds are valid"),
            longest_gap: 0,
            commands: 0,
            errors: 0,
            wrong_replies: 0,
            first_error: None,
            unsent: 0,
        }
    }

    /// Notes `count` commands that were due at `due` and have waited until `now`.
    ///
    /// Waits that outlast the measurement are kept: leaving them out would hide a stall at its end.
    #[inline]
    pub(super) fn waited(&mut self, due: u64, now: u64, count: u64) {
        if now >= self.span.start {
            self.latencies.saturating_record_n(now.saturating_sub(due), count);
        }
    }

    /// Notes that `count` right replies came at `now`.
    pub(super) fn replied(&mut self, now: u64, count: u64) {
        if count == 0 || now < self.span.start {
            return;
        }
        if now < self.span.end {
            self.commands += count;
        }
        self.close_gap(now);
    }

    /// Ends the time without replies at `now`.
    pub(super) fn close_gap(&mut self, now: u64) {
        self.longest_gap = self.longest_gap.max(now.saturating_sub(self.last_reply));
        self.last_reply = now;
    }

    #[cold]
    pub(super) fn failed(&mut self, cause: impl FnOnce() -> String) {
        self.errors += 1;
        self.first_error.get_or_insert_with(cause);
    }

    pub(super) fn merge(mut self, other: Tally) -> Tally {
        self.latencies += other.latencies;
        self.longest_gap = self.longest_gap.max(other.longest_gap);
        self.commands += other.commands;
        self.errors += other.errors;
        self.wrong_replies += other.wrong_replies;
        self.first_error = self.first_error.or(other.first_error);
        self.unsent += other.unsent;
        self
    }
}
