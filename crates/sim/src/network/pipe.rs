//! One direction of one connection.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::time::Duration;

use super::conditions::{Link, Route};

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
    /// The bytes of all frames that have arrived.
    pub(super) arrived_bytes: u64,
    /// The link that the last segment took.
    link: Link,
    pub(super) stalled_since: Option<Duration>,
    pub(super) has_carried_frame: bool,
    pub(super) is_lossless: bool,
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
            arrived_bytes: 0,
            link: Link::LOCAL,
            stalled_since: None,
            has_carried_frame: false,
            is_lossless: false,
            ended: false,
        }
    }

    /// Sends `segment` over `link`, to set out no sooner than `at`, and returns when it is due.
    pub(super) fn push(&mut self, at: Duration, link: Link, segment: Segment) -> Duration {
        let at = at + link.delay;
        self.link = link;
        let mut due = self.travelling.back().map_or(at, |(last, _)| at.max(*last));
        match &segment {
            Segment::Open => {}
            Segment::Frame(bytes) => {
                due += link.transmission(bytes.len());
                self.unread_bytes += bytes.len();
            }
            Segment::Close | Segment::Reset(_) => self.ended = true,
        }
        self.travelling.push_back((due, segment));
        due
    }

    /// The bytes that have arrived, with those of a frame that is still arriving.
    pub(super) fn received(&self, now: Duration) -> u64 {
        let part = self.travelling.front().filter(|_| self.stalled_since.is_none());
        let part = part.map_or(0, |(due, segment)| {
            let to_come = due.saturating_sub(now).as_nanos() * self.link.bytes_per_second as u128;
            (segment.bytes() as u128).saturating_sub(to_come.div_ceil(1_000_000_000))
        });
        self.arrived_bytes + part as u64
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
    pub(super) fn bytes(&self) -> usize {
        if let Self::Frame(bytes) = self { bytes.len() } else { 0 }
    }
}

/// The two directions of a connection are neighbours.
pub(super) fn opposite(pipe: usize) -> usize {
    pipe ^ 1
}
