//! How many bytes of long requests, or of long replies, all of a door's clients may have under way.
//!
//! A short command waits behind all that its proxy has taken before it. So long ones wait outside the
//! proxy, where they take turns, and only as many enter as keep the way to the cluster busy.

use std::ops::Range;
use std::time::Duration;

use crate::redis::limits::THROTTLE_BYTES_MIN;

pub(crate) struct Throttle {
    window: psmr_paxos::Window,
    /// Totals since the door opened.
    started_bytes: u64,
    finished_bytes: u64,
    /// `finished_bytes` as of the last turn. Room that opened between turns would go to whoever has
    /// just arrived, and not to those who wait.
    released_bytes: u64,
    /// The first command since the last turn, which the window times.
    first: Option<Range<u64>>,
}

impl Throttle {
    pub(super) fn new(bytes_max: usize) -> Self {
        let window = psmr_paxos::Window::new(THROTTLE_BYTES_MIN as u64..=bytes_max as u64);
        Self { window, started_bytes: 0, finished_bytes: 0, released_bytes: 0, first: None }
    }

    pub(super) fn has_room(&self) -> bool {
        self.window.has_room(self.started_bytes - self.released_bytes)
    }

    pub(super) fn started_bytes(&self) -> u64 {
        self.started_bytes
    }

    #[inline]
    pub(super) fn start(&mut self, bytes: u32) {
        if bytes > 0 {
            let range = self.started_bytes..self.started_bytes + u64::from(bytes);
            self.started_bytes = range.end;
            self.first.get_or_insert(range);
        }
    }

    #[inline]
    pub(super) fn finish(&mut self, bytes: u32) {
        self.finished_bytes += u64::from(bytes);
    }

    /// Like [`finish`](Self::finish), for a command that has not made the round trip.
    pub(super) fn cancel(&mut self, bytes: u32) {
        self.finish(bytes);
        self.first = None;
        self.window.on_lost();
    }

    /// Comes before the clients that wait are served.
    pub(crate) fn begin_turn(&mut self, now: Duration) {
        self.released_bytes = self.finished_bytes;
        self.window.on_acknowledged(self.released_bytes, now);
    }

    pub(crate) fn end_turn(&mut self, now: Duration) {
        if let Some(first) = self.first.take() {
            self.window.on_sent(first, self.released_bytes, now);
        }
    }
}
