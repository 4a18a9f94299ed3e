//! How many of a connection's commands that fetch values may be under way.
//!
//! A reply cannot be refused, and holds up those behind it, whosever they are. Its length is known only
//! when it comes. So the window starts at one command, and grows as far as short replies have earned.

use crate::redis::limits::{LONG_BYTES, LONG_REPLIES_BYTES_MAX, PIPELINE_MAX};

pub(super) struct FetchWindow {
    size: usize,
    in_flight: usize,
    /// The most that have been in flight. A window that is not used does not grow.
    peak: usize,
    /// The length of the latest long reply, halved for each reply since.
    reply_bytes: usize,
    /// That is only assumed, and the next reply replaces it.
    is_guess: bool,
}

impl FetchWindow {
    pub(super) fn new() -> Self {
        Self { size: 1, in_flight: 0, peak: 0, reply_bytes: 0, is_guess: false }
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.in_flight >= self.size
    }

    /// The length that the next reply is expected to have, or zero if that is short.
    #[inline]
    pub(super) fn long_bytes(&self) -> usize {
        if self.reply_bytes < LONG_BYTES { 0 } else { self.reply_bytes }
    }

    #[inline]
    pub(super) fn start(&mut self) {
        self.in_flight += 1;
        self.peak = self.peak.max(self.in_flight);
    }

    /// A command that was [started](Self::start) has a reply of so many `bytes`, or else has failed.
    #[inline]
    pub(super) fn finish(&mut self, bytes: Option<usize>) {
        self.in_flight -= 1;
        let Some(bytes) = bytes else { return };
        let earlier = if std::mem::take(&mut self.is_guess) { 0 } else { self.reply_bytes / 2 };
        self.reply_bytes = bytes.max(earlier);
        self.size = PIPELINE_MAX.min(self.size + 1).min(2 * self.peak);
        if self.reply_bytes * self.size > LONG_REPLIES_BYTES_MAX {
            self.size = LONG_REPLIES_BYTES_MAX.div_ceil(self.reply_bytes);
        }
    }

    /// Takes the replies to be of so many `bytes`, until one shows otherwise.
    pub(super) fn assume(&mut self, bytes: usize) {
        (self.reply_bytes, self.is_guess) = (bytes, true);
    }

    /// A command that fetches nothing has its reply.
    #[inline]
    pub(super) fn finish_other(&mut self) {
        self.reply_bytes /= 2;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Starts as many as it may of `wanted` commands, and answers each with `bytes`.
    fn round(window: &mut FetchWindow, wanted: usize, bytes: usize) -> usize {
        while !window.is_full() && window.in_flight < wanted {
            window.start();
        }
        let started = window.in_flight;
        (0..started).for_each(|_| window.finish(Some(bytes)));
        started
    }

    #[test]
    fn it_doubles_while_replies_are_short_and_shrinks_at_a_long_one() {
        let mut window = FetchWindow::new();
        let sizes = [5; 11].map(|bytes| round(&mut window, usize::MAX, bytes));
        assert_eq!(sizes, [1, 2, 4, 8, 16, 32, 64, 128, 256, PIPELINE_MAX, PIPELINE_MAX]);
        round(&mut window, 1, 1 << 20);
        assert_eq!(round(&mut window, usize::MAX, 5), LONG_REPLIES_BYTES_MAX >> 20);
    }

    #[test]
    fn one_command_at_a_time_earns_no_deep_pipeline() {
        let mut window = FetchWindow::new();
        (0..1000).for_each(|_| _ = round(&mut window, 1, 5));
        assert_eq!(round(&mut window, usize::MAX, 5), 2);
    }
}
