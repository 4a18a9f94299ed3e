//! The buffers and the state of a connection that is up.

use std::mem;
use std::net::Shutdown;
use std::time::Instant;

use crate::CloseReason;
use crate::driver::Driver;
use crate::frame::{Inbox, Outbox};
use crate::slab::Key;
use crate::tls::{Session, mismatch};

pub(super) struct Stream {
    /// Its socket, in the driver.
    pub(super) key: Key,
    pub(super) since: Instant,
    /// Once a send has failed, the reason.
    pub(super) outbox: Result<Outbox, CloseReason>,
    pub(super) inbox: Inbox,
    /// Stands between those two and the socket.
    pub(super) tls: Option<Box<Session>>,
    /// The bytes that the socket has given.
    pub(super) received: u64,
    /// The limit on the next incoming frame.
    pub(super) frame_bytes_max: usize,
    /// Why nothing more will arrive. The frames in the inbox still come first.
    pub(super) end: Option<CloseReason>,
    /// Why TLS has failed. The stream lingers, so that the peer hears it, before the caller does.
    pub(super) parting: Option<CloseReason>,
    /// An unframed stream whose peer has ended its half stays up, to be answered.
    pub(super) half_closed: Option<HalfClosed>,
    /// Whether our end of the stream has been sent.
    finished: bool,
}

#[derive(PartialEq, Eq)]
pub(super) enum HalfClosed {
    Untold,
    Told,
}

impl Stream {
    pub(super) fn new(key: Key, frame_bytes_max: usize, tls: Option<Box<Session>>) -> Stream {
        Stream {
            key,
            since: Instant::now(),
            outbox: Ok(Outbox::new()),
            inbox: Inbox::default(),
            tls,
            received: 0,
            frame_bytes_max,
            end: None,
            parting: None,
            half_closed: None,
            finished: false,
        }
    }

    pub(super) fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|session| session.is_handshaking())
    }

    pub(super) fn is_parting(&self) -> bool {
        self.parting.is_some()
    }

    pub(super) fn peer_names(&self) -> &[String] {
        self.tls.as_ref().map_or(&[], |session| &session.peer.names)
    }

    pub(super) fn backlog(&self) -> usize {
        let sealed = self.tls.as_ref().map_or(0, |session| session.records.backlog());
        self.outbox.as_ref().map_or(0, |outbox| outbox.backlog() + sealed)
    }

    /// The bytes for the socket, unless a send has failed.
    pub(super) fn wire(&mut self) -> Option<&mut Outbox> {
        let outbox = self.outbox.as_mut().ok()?;
        Some(self.tls.as_mut().map_or(outbox, |session| &mut session.records))
    }

    pub(super) fn deflate(&mut self) {
        self.inbox.deflate();
        self.outbox.iter_mut().for_each(Outbox::deflate);
        self.tls.iter_mut().for_each(|session| session.records.deflate());
    }

    pub(super) fn is_inflated(&self) -> bool {
        self.inbox.is_inflated()
            || self.outbox.as_ref().is_ok_and(Outbox::is_inflated)
            || self.tls.as_ref().is_some_and(|session| session.records.is_inflated())
    }

    /// The reason to give, if the stream is over. It must have delivered all that it may.
    pub(super) fn take_verdict(&mut self, paused: bool) -> Option<CloseReason> {
        let paused = paused || self.half_closed.is_some();
        let end = self.end.take_if(|_| !paused || self.inbox.is_empty());
        match (&mut self.outbox, end) {
            (_, Some(_)) if self.tls.is_none() && mismatch::is_alert(self.inbox.held()) => {
                Some(mismatch::only_the_peer())
            }
            // The kernel reports an error only once, so the send may have got the real cause. And
            // a paused stream is not read, so it would never find its end.
            (Err(failure), Some(CloseReason::ByPeer)) => {
                Some(mem::replace(failure, CloseReason::ByPeer))
            }
            (Err(failure), None) if paused => Some(mem::replace(failure, CloseReason::ByPeer)),
            (_, end) => end,
        }
    }

    /// With TLS, encrypts the next part of the outbox.
    pub(super) fn seal(&mut self, closing: bool) {
        if let (Some(session), Ok(outbox), false) = (&mut self.tls, &mut self.outbox, self.finished)
            && let Err(error) = session.seal(outbox, closing)
        {
            self.outbox = Err(CloseReason::Io(error));
        }
    }

    /// Moves a closed or parting stream on, and says whether it is done.
    ///
    /// Closing a socket with unread bytes resets it, and discards what it has yet to send. So we
    /// send our end, then read and drop everything up to the peer's.
    pub(super) fn linger(&mut self, driver: &mut impl Driver) -> bool {
        if self.outbox.is_err() {
            return true;
        }
        if self.backlog() == 0 && !mem::replace(&mut self.finished, true) {
            driver.shut_down(self.key, Shutdown::Write);
        }
        self.finished && self.has_ended()
    }

    pub(super) fn drive(&mut self, driver: &mut impl Driver, receiving: bool) {
        // After a failed send the peer's last frames may say why, so the stream is read to its end.
        if self.outbox.is_err() && !mem::replace(&mut self.finished, true) {
            driver.shut_down(self.key, Shutdown::Both);
        }
        if let Some(chunk) = self.wire().and_then(Outbox::start_send) {
            driver.send(self.key, chunk);
        }
        driver.set_receiving(self.key, receiving && !self.has_ended());
    }

    fn has_ended(&self) -> bool {
        self.end.is_some() || self.half_closed.is_some()
    }
}
