//! The [`Transport`] over any [`Driver`]: everything that is not I/O.

mod accepting;
mod dialling;
mod strangers;
mod stream;
mod streaming;
mod table;

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::accepting::Listeners;
use self::dialling::Resolver;
use self::table::{State, Table};
use crate::driver::{Completion, Driver};
use crate::file::FileWrite;
use crate::interface::Interface;
use crate::network::Sealed;
use crate::options::TIMEOUT_MAX;
use crate::{
    Address, Arrivals, Backend, CloseReason, ConnectionId, Event, Network, Options, SendError,
    Transport, Waker,
};

/// The most that io_uring allows.
const BUSY_POLL_MAX: Duration = Duration::from_millis(10);

type Handler<'a> = dyn FnMut(&mut dyn Network, Event<'_>) + 'a;

pub(crate) struct Engine<D> {
    driver: D,
    table: Table,
    listeners: Listeners,
    resolver: Resolver,
    /// The one that the binding names.
    interface: Option<Interface>,
    /// Completed writes, until they are taken.
    written: VecDeque<(u64, Vec<u8>, io::Result<()>)>,
}

impl<D: Driver> Engine<D> {
    /// `waker` is the one that `driver` watches.
    pub(crate) fn open(
        mut driver: D,
        waker: Waker,
        options: Options,
        interface: Option<Interface>,
    ) -> io::Result<Box<Engine<D>>> {
        if !options.busy_poll.is_zero() {
            let micros = options.busy_poll.min(BUSY_POLL_MAX).as_micros() as u32;
            driver.set_busy_poll(micros).map_err(|error| {
                let cause = format!("cannot busy poll: {error}; it takes Linux 6.9 or later");
                io::Error::new(error.kind(), cause)
            })?;
        }
        let (table, resolver) = (Table::new(options), Resolver::new(waker));
        let (listeners, written) = Default::default();
        Ok(Box::new(Engine { driver, table, listeners, resolver, interface, written }))
    }

    fn next_deadline(&self) -> Option<Instant> {
        self.table.next_deadline().into_iter().chain(self.listeners.resume_at).min()
    }

    fn expire_deadlines(&mut self, handler: &mut Handler<'_>) {
        if self.next_deadline().is_none() {
            return;
        }
        let now = Instant::now();
        if self.listeners.resume_at.take_if(|at| *at <= now).is_some() {
            self.driver.resume_accepting();
        }
        while let Some(id) = self.table.pop_expired(now) {
            self.on_deadline(id, handler);
        }
    }

    fn on_deadline(&mut self, id: ConnectionId, handler: &mut Handler<'_>) {
        let timed_out = |message| io::Error::new(io::ErrorKind::TimedOut, message);
        let Some(connection) = self.table.touch(id) else { return };
        let is_stranger = connection.stranger_since.is_some();
        match &mut connection.state {
            _ if connection.closed => self.discard(id),
            State::Down => self.start_attempt(id, handler),
            State::Resolving => {
                self.dial_next(id, timed_out("resolving the host timed out"), handler)
            }
            State::Dialling(_) => self.dial_next(id, timed_out("connecting timed out"), handler),
            State::Up(stream) if is_stranger || stream.is_parting() => self.expel(id, handler),
            State::Up(stream) => stream.deflate(),
        }
    }

    fn dispatch(&mut self, completion: Completion, handler: &mut Handler<'_>) {
        match completion {
            Completion::Woken => self.collect_answers(handler),
            Completion::Accepted(result) => self.on_accepted(result, handler),
            Completion::Offered(offer) => self.on_offered(offer, handler),
            Completion::Dialled(id, result) => self.on_dialled(id, result, handler),
            Completion::Received(id) => self.table.on_received(id, self.driver.received(), handler),
            Completion::Ended(id, result) => self.table.on_ended(id, result),
            Completion::Sent(id, chunk, result) => self.table.on_sent(id, chunk, result),
            Completion::Written(mut write, attempt) => match write.advance(attempt) {
                Some(result) => self.written.push_back((write.token, write.buffer, result)),
                None => self.driver.write_synced(write),
            },
        }
    }

    /// Lets go of the connection's socket and buffers, and returns how long it was up.
    fn release(&mut self, id: ConnectionId) -> Duration {
        let (key, age) = match self.table.set_state(id, State::Down) {
            Some(State::Up(stream)) => (stream.key, stream.since.elapsed()),
            Some(State::Dialling(key)) => (key, Duration::ZERO),
            _ => return Duration::ZERO,
        };
        // The driver may hold the socket open for a while, and the peer should not wait for that.
        self.driver.shut_down(key, Shutdown::Both);
        self.driver.detach(key);
        age
    }

    fn discard(&mut self, id: ConnectionId) {
        self.release(id);
        self.table.remove(id);
    }

    /// Ends a connection, or an attempt, that the caller has not closed.
    fn go_down(&mut self, id: ConnectionId, reason: CloseReason, handler: &mut Handler<'_>) {
        let age = self.release(id);
        self.table.review(id);
        let Some(connection) = self.table.get_open(id) else { return };
        connection.paused = false;
        match connection.dialler.as_mut().map(|dialler| dialler.back_off(age, &reason)) {
            Some(delay) => self.table.set_deadline(id, Some(delay)),
            None => self.table.remove(id),
        }
        self.table.announce(handler, Event::Closed { connection: id, reason });
    }
}

impl<D> Sealed for Engine<D> {}

impl<D: Driver> AsFd for Engine<D> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.driver.as_fd()
    }
}

impl<D: Driver> Transport for Engine<D> {
    fn listen(&mut self, address: SocketAddr) -> io::Result<SocketAddr> {
        self.add_listener(address, true)
    }

    fn listen_unframed(
        &mut self,
        address: SocketAddr,
        connections_max: usize,
    ) -> io::Result<SocketAddr> {
        let bound = self.add_listener(address, false)?;
        self.listeners.unframed.push(bound);
        self.table.unframed.limit = self.table.unframed.limit.saturating_add(connections_max);
        Ok(bound)
    }

    fn connect_unframed(&mut self, address: &Address) -> ConnectionId {
        self.table.insert_dialled(address, address.host(), false)
    }

    fn poll(&mut self, mut timeout: Duration, handler: &mut Handler<'_>) -> io::Result<()> {
        self.table.announced = false;
        self.expel_distrusted(handler);
        self.expire_deadlines(handler);
        // Those that the handler makes due meanwhile are left for the next poll.
        for _ in 0..self.table.due_count() {
            if let Some(id) = self.table.pop_due() {
                self.serve(id, handler);
            }
        }

        if self.table.announced {
            timeout = Duration::ZERO;
        } else if let Some(deadline) = self.next_deadline() {
            timeout = timeout.min(deadline.saturating_duration_since(Instant::now()));
        }
        self.driver.wait(timeout.min(TIMEOUT_MAX))?;
        while let Some(completion) = self.driver.next() {
            self.dispatch(completion, handler);
        }
        Ok(())
    }

    fn poll_timeout(&mut self) -> Option<Duration> {
        if self.table.due_count() > 0 {
            return Some(Duration::ZERO);
        }
        let own = self.next_deadline().map(|at| at.saturating_duration_since(Instant::now()));
        self.driver.poll_timeout().into_iter().chain(own).min()
    }

    fn write_synced(
        &mut self,
        file: Arc<File>,
        offset: u64,
        buffer: Vec<u8>,
        start: usize,
        token: u64,
    ) {
        assert!(start <= buffer.len(), "the write starts beyond its buffer");
        self.driver.write_synced(FileWrite { file, offset, buffer, start, token });
    }

    fn take_written(&mut self) -> Option<(u64, Vec<u8>, io::Result<()>)> {
        self.written.pop_front()
    }

    fn arrivals(&self) -> Arrivals {
        let mut arrivals = self.driver.arrivals(&self.table.options.binding);
        if let Some(interface) = self.interface.as_ref().filter(|_| arrivals.xdp.is_none()) {
            arrivals.name_queues(interface);
        }
        arrivals
    }

    fn backend(&self) -> Backend {
        D::BACKEND
    }
}

impl<D> Network for Engine<D> {
    fn connect(&mut self, address: &Address) -> ConnectionId {
        self.table.connect(address)
    }

    fn connect_named(&mut self, address: &Address, name: &str) -> ConnectionId {
        self.table.connect_named(address, name)
    }

    fn peer_names(&self, connection: ConnectionId) -> &[String] {
        self.table.peer_names(connection)
    }

    fn set_logged_in(&mut self, connection: ConnectionId, logged_in: bool) {
        self.table.set_logged_in(connection, logged_in);
    }

    fn send(&mut self, connection: ConnectionId, parts: &[&[u8]]) -> Result<(), SendError> {
        self.table.send(connection, parts)
    }

    fn backlog(&self, connection: ConnectionId) -> usize {
        self.table.backlog(connection)
    }

    fn received(&self, connection: ConnectionId) -> u64 {
        self.table.received(connection)
    }

    fn pause(&mut self, connection: ConnectionId) {
        self.table.pause(connection);
    }

    fn resume(&mut self, connection: ConnectionId) {
        self.table.resume(connection);
    }

    fn close(&mut self, connection: ConnectionId) {
        self.table.close(connection);
    }

    fn abort(&mut self, connection: ConnectionId) {
        self.table.abort(connection);
    }
}
