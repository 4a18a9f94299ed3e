//! A connection that is up: delivering, sending, pausing and closing.

use std::io::{self, ErrorKind};
use std::mem;
use std::net::Shutdown;
use std::time::{Duration, Instant};

use super::table::{Connection, State, Table};
use super::{Engine, Handler};
use crate::driver::Driver;
use crate::frame::{Chunk, Inbox, Outbox};
use crate::slab::Key;
use crate::{CloseReason, ConnectionId, Event};

/// Long enough that a steady flow of large frames does not pay for allocations.
const DEFLATE_DELAY: Duration = Duration::from_secs(1);

pub(super) struct Stream {
    /// Its socket, in the driver.
    pub(super) key: Key,
    pub(super) since: Instant,
    /// Once a send has failed, the reason.
    pub(super) outbox: Result<Outbox, CloseReason>,
    inbox: Inbox,
    /// The limit on the next incoming frame.
    frame_bytes_max: usize,
    /// Why nothing more will arrive. The frames in the inbox still come first.
    end: Option<CloseReason>,
    /// An unframed stream whose peer has ended its half stays up, to be answered.
    half_closed: Option<HalfClosed>,
    /// Whether our end of the stream has been sent.
    finished: bool,
}

#[derive(PartialEq, Eq)]
enum HalfClosed {
    Untold,
    Told,
}

impl Stream {
    pub(super) fn new(key: Key, frame_bytes_max: usize) -> Stream {
        Stream {
            key,
            since: Instant::now(),
            outbox: Ok(Outbox::new()),
            inbox: Inbox::default(),
            frame_bytes_max,
            end: None,
            half_closed: None,
            finished: false,
        }
    }

    pub(super) fn deflate(&mut self) {
        self.inbox.deflate();
        self.outbox.iter_mut().for_each(Outbox::deflate);
    }

    fn is_inflated(&self) -> bool {
        self.inbox.is_inflated() || self.outbox.as_ref().is_ok_and(Outbox::is_inflated)
    }

    /// The reason to give, if the stream is over. It must have delivered all that it may.
    fn take_verdict(&mut self, paused: bool) -> Option<CloseReason> {
        let paused = paused || self.half_closed.is_some();
        let end = self.end.take_if(|_| !paused || self.inbox.is_empty());
        match (&mut self.outbox, end) {
            // The kernel reports an error only once, so the send may have got the real cause. And
            // a paused stream is not read, so it would never find its end.
            (Err(failure), Some(CloseReason::ByPeer)) => {
                Some(mem::replace(failure, CloseReason::ByPeer))
            }
            (Err(failure), None) if paused => Some(mem::replace(failure, CloseReason::ByPeer)),
            (_, end) => end,
        }
    }

    /// Moves a closed stream on, and says whether it is done.
    ///
    /// Closing a socket with unread bytes resets it, and discards what it has yet to send. So we
    /// send our end, then read and drop everything up to the peer's.
    fn linger(&mut self, driver: &mut impl Driver) -> bool {
        let Ok(outbox) = &self.outbox else { return true };
        if outbox.backlog() == 0 && !mem::replace(&mut self.finished, true) {
            driver.shut_down(self.key, Shutdown::Write);
        }
        self.finished && self.has_ended()
    }

    fn drive(&mut self, driver: &mut impl Driver, receiving: bool) {
        // After a failed send the peer's last frames may say why, so the stream is read to its end.
        if self.outbox.is_err() && !mem::replace(&mut self.finished, true) {
            driver.shut_down(self.key, Shutdown::Both);
        }
        if let Some(chunk) = self.outbox.as_mut().ok().and_then(Outbox::start_send) {
            driver.send(self.key, chunk);
        }
        driver.set_receiving(self.key, receiving && !self.has_ended());
    }

    fn has_ended(&self) -> bool {
        self.end.is_some() || self.half_closed.is_some()
    }
}

fn reason(error: io::Error) -> CloseReason {
    match error.kind() {
        ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => CloseReason::ByPeer,
        _ => CloseReason::Io(error),
    }
}

impl Table {
    fn touch_stream(&mut self, id: ConnectionId) -> Option<&mut Stream> {
        self.touch(id).and_then(Connection::stream)
    }

    pub(super) fn on_received(
        &mut self,
        id: ConnectionId,
        bytes: &[u8],
        handler: &mut Handler<'_>,
    ) {
        if self.touch_stream(id).is_some_and(|stream| stream.end.is_none()) {
            self.deliver(id, bytes, handler);
        }
    }

    pub(super) fn on_ended(&mut self, id: ConnectionId, result: io::Result<()>) {
        let unframed = self.get(id).is_some_and(|connection| !connection.framed);
        let Some(stream) = self.touch_stream(id) else { return };
        if unframed && result.is_ok() {
            stream.half_closed.get_or_insert(HalfClosed::Untold);
        } else {
            stream.end.get_or_insert(result.map_or_else(reason, |()| CloseReason::ByPeer));
        }
    }

    pub(super) fn on_sent(&mut self, id: ConnectionId, chunk: Chunk, result: io::Result<usize>) {
        let Some(stream) = self.touch_stream(id) else { return };
        match (result, &mut stream.outbox) {
            (Ok(sent), Ok(outbox)) => outbox.finish_send(chunk, sent),
            (Ok(_), Err(_)) => {}
            (Err(error), outbox) => *outbox = Err(reason(error)),
        }
    }

    /// Hands over the frames held and those in `input`, until the handler pauses or closes.
    fn deliver(&mut self, id: ConnectionId, mut input: &[u8], handler: &mut Handler<'_>) {
        let Some(stream) = self.get_open(id).and_then(Connection::stream) else { return };
        if input.is_empty() && stream.inbox.is_empty() {
            return;
        }
        // The handler gets the whole table, so the inbox steps outside meanwhile.
        let mut inbox = mem::take(&mut stream.inbox);
        let mut limit = stream.frame_bytes_max;
        let mut refusal = None;
        while let Some(Connection { paused: false, framed, .. }) = self.get_open(id) {
            let next = if *framed {
                inbox.next(&mut input, limit)
            } else {
                Ok(inbox.next_piece(&mut input))
            };
            match next {
                Ok(Some(bytes)) => self.announce(handler, Event::Message { connection: id, bytes }),
                Ok(None) => break,
                Err(reason) => {
                    refusal = Some(reason);
                    break;
                }
            }
            limit = self.options.message_bytes_max;
        }
        let Some(stream) = self.get_open(id).and_then(Connection::stream) else { return };
        if refusal.is_some() {
            stream.end = refusal;
        } else {
            inbox.hold(input);
            stream.inbox = inbox;
            stream.frame_bytes_max = limit;
        }
    }

    fn tell_half_close(&mut self, id: ConnectionId, handler: &mut Handler<'_>) {
        let flowing = self.get_open(id).filter(|connection| !connection.paused);
        if let Some(stream) = flowing.and_then(Connection::stream)
            && stream.half_closed == Some(HalfClosed::Untold)
        {
            stream.half_closed = Some(HalfClosed::Told);
            self.announce(handler, Event::Message { connection: id, bytes: &[] });
        }
    }
}

impl<D: Driver> Engine<D> {
    /// Brings a connection's I/O in line with whatever has happened to it.
    pub(super) fn serve(&mut self, id: ConnectionId, handler: &mut Handler<'_>) {
        // Held frames go before receiving resumes, which is what bounds the inbox.
        self.table.deliver(id, &[], handler);
        self.table.tell_half_close(id, handler);
        let Some(connection) = self.table.get(id) else { return };
        let (paused, has_deadline) = (connection.paused, connection.has_deadline());
        match (&mut connection.state, connection.closed) {
            (State::Up(stream), false) => {
                if let Some(reason) = stream.take_verdict(paused) {
                    return self.go_down(id, reason, handler);
                }
                stream.drive(&mut self.driver, !paused);
                if !has_deadline && stream.is_inflated() {
                    self.table.set_deadline(id, Some(DEFLATE_DELAY));
                }
            }
            (State::Up(stream), true) => {
                if stream.linger(&mut self.driver) {
                    return self.discard(id);
                }
                stream.drive(&mut self.driver, true);
            }
            (_, true) => self.discard(id),
            (_, false) => {}
        }
    }
}
