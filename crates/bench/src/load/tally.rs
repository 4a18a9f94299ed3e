//! What the clients saw. All times are nanoseconds since the round began.

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use super::schedule::Span;

/// One thread's counts and latencies, or several threads' together.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Tally {
    span: Span,
    /// When the last right reply came, or else when the measurement starts.
    last_reply: u64,
    #[serde(with = "buckets")]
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
            latencies: histogram(),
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

    pub(crate) fn merge(mut self, other: Tally) -> Tally {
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

/// Sized for any latency, so that recording neither fails nor allocates.
fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(u64::MAX, 3).expect("the bounds are valid")
}

/// A histogram as pairs of a value and its count.
mod buckets {
    use serde::{Deserializer, Serializer};

    use super::*;

    pub(super) fn serialize<S: Serializer>(all: &Histogram<u64>, to: S) -> Result<S::Ok, S::Error> {
        let buckets = all.iter_recorded();
        to.collect_seq(buckets.map(|each| (each.value_iterated_to(), each.count_at_value())))
    }

    pub(super) fn deserialize<'a, D: Deserializer<'a>>(
        from: D,
    ) -> Result<Histogram<u64>, D::Error> {
        let mut all = histogram();
        for (value, count) in Vec::deserialize(from)? {
            all.saturating_record_n(value, count);
        }
        Ok(all)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tally_reaches_another_host_with_all_its_latencies() {
        let mut sent = Tally::new(Span { start: 0, end: u64::MAX });
        (1..1000).for_each(|step| sent.waited(0, step * step * 997, step));
        let got: Tally = serde_json::from_str(&serde_json::to_string(&sent).unwrap()).unwrap();
        assert!(got.latencies == sent.latencies && got.latencies.len() == 499_500);
    }
}
