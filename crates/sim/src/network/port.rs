//! One thread's side of the network.

use std::net::SocketAddr;
use std::time::Duration;

use psmr_transport::{Address, CloseReason, ConnectionId, Event, Network, Options, SendError};

use super::pipe::{Segment, opposite};
use super::{Fabric, Task};
use crate::coverage::Reached;
use crate::layout::Site;
use crate::random::{RngExt, ms};
use crate::thread::Thread;
use crate::trace::Tracer;

const BACKOFF_MIN: Duration = ms(10);
const BACKOFF_MAX: Duration = ms(250);
/// A connection that lasted this long is dialled again without the backoff of earlier failures.
const STABLE_AGE: Duration = ms(1000);

/// What a [`ConnectionId`] names.
pub(super) struct Socket {
    pub(super) owner: Thread,
    /// The site and the worker to dial, until the socket is closed.
    pub(super) target: Option<(Site, usize)>,
    /// It is dialled to a front door, or accepted by one.
    pub(super) is_unframed: bool,
    /// The pipe that it reads.
    pub(super) pipe: Option<usize>,
    /// When its owner heard that it is up.
    up_since: Option<Duration>,
    paused: bool,
    backoff: Duration,
}

impl Socket {
    pub(super) fn new(owner: Thread, target: Option<(Site, usize)>) -> Self {
        let (is_unframed, pipe, up_since, paused) = Default::default();
        Self { owner, target, is_unframed, pipe, up_since, paused, backoff: BACKOFF_MIN }
    }

    /// Returns the pipe that it was reading.
    pub(super) fn close(&mut self) -> Option<usize> {
        std::mem::replace(self, Self::new(self.owner, None)).pipe
    }
}

pub(crate) struct Port<'a> {
    pub(super) fabric: &'a mut Fabric,
    pub(super) thread: Thread,
    pub(super) now: Duration,
}

impl Port<'_> {
    /// Hands what has arrived to `handler`. Like a real poll, it may leave some for the next.
    pub(crate) fn poll(
        &mut self,
        tracer: &mut Tracer,
        mut handler: impl FnMut(&mut dyn Network, Event<'_>),
    ) {
        let (thread, now) = (self.thread, self.now);
        for _ in 0..self.fabric.rng.pick(&[1, 4, 256, 256]) {
            let Some((pipe, segment)) = self.next_segment() else { return };
            let Some(event) = self.event_of(pipe, &segment) else { continue };
            let from = self.fabric.pipes[pipe].route.from;
            if let Event::Message { bytes, .. } = event {
                tracer.record(now, thread, bytes);
                let (size, start) = (bytes.len(), &bytes[..bytes.len().min(40)]);
                tracer.frame(now, format_args!("{thread:?} < {from:?} {size} bytes {start:?}"));
            } else {
                tracer.frame(now, format_args!("{thread:?} < {from:?} {event:?}"));
            }
            handler(self, event);
        }
        if !self.fabric.readable[thread.number()].is_empty() {
            self.fabric.woken.push(thread);
        }
    }

    /// Spares the connection, which is up, the loss of frames that strikes those between peers.
    pub(crate) fn make_lossless(&mut self, connection: ConnectionId) {
        for pipe in self.outward(connection).into_iter().flat_map(|pipe| [pipe, opposite(pipe)]) {
            self.fabric.pipes[pipe].is_lossless = true;
        }
    }

    fn next_segment(&mut self) -> Option<(usize, Segment)> {
        let fabric = &mut *self.fabric;
        loop {
            let index = fabric.readable[self.thread.number()].pop_front()?;
            let pipe = &mut fabric.pipes[index];
            let socket = &fabric.sockets[pipe.socket];
            if socket.pipe != Some(index) || socket.paused {
                continue;
            }
            if pipe.unread_bytes > fabric.socket_bytes {
                fabric.woken.push(pipe.route.from);
            }
            if let Some(segment) = pipe.read() {
                return Some((index, segment));
            }
        }
    }

    fn event_of<'s>(&mut self, pipe: usize, segment: &'s Segment) -> Option<Event<'s>> {
        let index = self.fabric.pipes[pipe].socket;
        let connection = ConnectionId::from_raw(index as u64);
        let socket = &mut self.fabric.sockets[index];
        let reason = match segment {
            Segment::Open => {
                socket.up_since = Some(self.now);
                let from = SocketAddr::from(([127, 0, 0, 1], index as u16));
                return Some(match socket.target {
                    Some(_) => Event::Connected { connection },
                    None => Event::Accepted { connection, from, framed: !socket.is_unframed },
                });
            }
            Segment::Frame(bytes) => return Some(Event::Message { connection, bytes }),
            Segment::Close => CloseReason::ByPeer,
            Segment::Reset(kind) => CloseReason::Io((*kind).into()),
        };
        socket.pipe = None;
        let up_since = socket.up_since.take();
        if up_since.is_some_and(|since| self.now >= since + STABLE_AGE) {
            socket.backoff = BACKOFF_MIN;
        }
        if socket.target.is_some() {
            self.fabric.timers.add(self.now + socket.backoff, Task::Dial { socket: index });
            socket.backoff = BACKOFF_MAX.min(2 * socket.backoff);
        }
        // The owner of an accepted socket may never have heard of it.
        (socket.target.is_some() || up_since.is_some())
            .then_some(Event::Closed { connection, reason })
    }

    fn socket(&mut self, connection: ConnectionId) -> &mut Socket {
        &mut self.fabric.sockets[connection.into_raw() as usize]
    }

    /// The pipe that `connection` writes to, if its owner takes it to be up.
    fn outward(&self, connection: ConnectionId) -> Option<usize> {
        let socket = &self.fabric.sockets[connection.into_raw() as usize];
        socket.up_since.and(socket.pipe).map(opposite)
    }
}

impl Network for Port<'_> {
    fn connect(&mut self, address: &Address) -> ConnectionId {
        let (socket, target) = (self.fabric.sockets.len(), Site::of(address));
        self.fabric.sockets.push(Socket::new(self.thread, Some(target)));
        self.fabric.sockets[socket].is_unframed = Site::is_door(address);
        self.fabric.timers.add(self.now, Task::Dial { socket });
        ConnectionId::from_raw(socket as u64)
    }

    fn send(&mut self, connection: ConnectionId, parts: &[&[u8]]) -> Result<(), SendError> {
        let index = self.outward(connection).ok_or(SendError::Disconnected)?;
        let (frame, backlog, fabric) =
            (parts.concat(), self.backlog(connection), &mut *self.fabric);
        if backlog > 0 {
            if backlog + frame.len() > Options::default().backlog_bytes_max {
                return Err(SendError::Full);
            }
            fabric.coverage.note(Reached::Backlog);
        }
        let pipe = &mut fabric.pipes[index];
        // An empty send queue takes any frame, so the first is never lost.
        let may_be_lost = std::mem::replace(&mut pipe.has_carried_frame, true) && !pipe.is_lossless;
        if may_be_lost && fabric.conditions.drops(pipe.route, self.now, &mut fabric.rng) {
            fabric.coverage.note(Reached::DroppedFrame);
        } else {
            fabric.transmit(index, Segment::Frame(frame), self.now);
        }
        Ok(())
    }

    fn backlog(&self, connection: ConnectionId) -> usize {
        let unread = self.outward(connection).map(|pipe| self.fabric.pipes[pipe].unread_bytes);
        unread.unwrap_or(0).saturating_sub(self.fabric.socket_bytes)
    }

    fn received(&self, connection: ConnectionId) -> u64 {
        let inward = self.outward(connection).map(|pipe| &self.fabric.pipes[opposite(pipe)]);
        inward.map_or(0, |pipe| {
            let is_cut = self.fabric.conditions.is_cut(pipe.route, self.now);
            if is_cut { pipe.arrived_bytes } else { pipe.received(self.now) }
        })
    }

    fn pause(&mut self, connection: ConnectionId) {
        self.fabric.coverage.note(Reached::PausedClient);
        let socket = self.socket(connection);
        socket.paused = socket.up_since.is_some();
    }

    fn resume(&mut self, connection: ConnectionId) {
        let socket = self.socket(connection);
        if let (true, Some(pipe)) = (std::mem::take(&mut socket.paused), socket.pipe) {
            let held = self.fabric.pipes[pipe].arrived.len();
            self.fabric.readable[self.thread.number()].extend(std::iter::repeat_n(pipe, held));
            self.fabric.woken.push(self.thread);
        }
    }

    fn close(&mut self, connection: ConnectionId) {
        if let Some(pipe) = self.socket(connection).close() {
            self.fabric.transmit(opposite(pipe), Segment::Close, self.now);
        }
    }
}
