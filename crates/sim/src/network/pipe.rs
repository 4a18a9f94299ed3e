//! One direction of one connection.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::time::Duration;

use super::weather::Route;

pub(super) enum Segment {
    Open,
    Frame(Vec<u8>),
    Close,
    /// A reset or a timeout. No cut holds it up, because the receiver's own kernel can make it.
    Reset(ErrorKind),
}

pub(super) struct Pipe {
    pub(super) route: Route,
    /// The socket that reads it.
    pub(super) socket: usize,
    /// Each with the time at which it arrives, unless an earlier one is held up.
    pub(super) travelling: VecDeque<(Duration, Segment)>,
    pub(super) arrived: VecDeque<Segment>,
    /// The bytes of all frames that have not been read.
    pub(super) unread_bytes: usize,
    pub(super) stalled_since: Option<Duration>,
    pub(super) has_carried_frame: bool,
    /// Its last segment has been sent.
    pub(super) ended: bool,
}

impl Pipe {
    pub(super) fn new(route: Route, socket: usize) -> Self {
        Self {
            route,
            socket,
            travelling: VecDeque::new(),
            arrived: VecDeque::new(),
            unread_bytes: 0,
            stalled_since: None,
            has_carried_frame: false,
            ended: false,
        }
    }

    /// Sends `segment`, to arrive no sooner than `at`, and returns when it is due.
    pub(super) fn push(&mut self, at: Duration, segment: Segment) -> Duration {
        let mut due = self.travelling.back().map_or(at, |(last, _)| at.max(*last));
        match &segment {
            Segment::Open => {}
            Segment::Frame(bytes) => {
                // A byte a nanosecond.
                due += Duration::from_nanos(bytes.len() as u64);
                self.unread_bytes += bytes.len();
            }
            Segment::Close | Segment::Reset(_) => self.ended = true,
        }
        self.travelling.push_back((due, segment));
        due
    }

    pub(super) fn read(&mut self) -> Option<Segment> {
        self.arrived.pop_front().inspect(|segment| self.unread_bytes -= segment.bytes())
    }

    /// Loses all but the first `kept` of the segments that travel.
    pub(super) fn lose_after(&mut self, kept: usize) {
        let lost = self.travelling.drain(kept..);
        self.unread_bytes -= lost.map(|(_, segment)| segment.bytes()).sum::<usize>();
    }
}

impl Segment {
    fn bytes(&self) -> usize {
        if let Self::Frame(bytes) = self { bytes.len() } else { 0 }
    }
}

/// The two directions of a connection are neighbours.
pub(super) fn opposite(pipe: usize) -> usize {
    pipe ^ 1
}
