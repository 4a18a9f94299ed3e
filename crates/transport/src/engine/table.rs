//! The connections, and the [`Network`] that handlers see.
//!
//! Nothing here does I/O. A call records what is wanted and marks the connection as due, and the
//! next poll acts on it. So a handler can do anything while it looks into a receive buffer.

use std::collections::{BTreeSet, VecDeque};
use std::mem;
use std::time::{Duration, Instant};

use super::Handler;
use super::dialling::Dialler;
use super::stream::Stream;
use crate::frame::HEADER_BYTES;
use crate::slab::{Key, Slab};
use crate::{Address, ConnectionId, Event, Network, Options, SendError};

pub(super) struct Table {
    pub(super) options: Options,
    pub(super) connections: Slab<Connection>,
    framed: Quota,
    pub(super) unframed: Quota,
    /// Each connection whose `due` is set, once; and some that are gone.
    due: VecDeque<ConnectionId>,
    /// Exactly the `deadline`s of the connections.
    deadlines: BTreeSet<(Instant, ConnectionId)>,
    /// Whether this poll has had an event, and so must not sleep.
    pub(super) announced: bool,
    /// Room for what one receive decrypts to.
    pub(super) decrypted: Vec<u8>,
    /// How many changes of whom TLS trusts the connections have been held to.
    pub(super) tls_changes: u64,
}

/// The accepted connections of one kind, lingering ones included.
#[derive(Default)]
pub(super) struct Quota {
    pub(super) count: usize,
    pub(super) limit: usize,
    /// Those that have a `stranger_since`, by that.
    pub(super) strangers: BTreeSet<(Instant, ConnectionId)>,
}

pub(super) struct Connection {
    pub(super) state: State,
    /// `None` for an accepted connection.
    pub(super) dialler: Option<Dialler>,
    pub(super) framed: bool,
    pub(super) paused: bool,
    /// By the caller, who hears no more of it.
    pub(super) closed: bool,
    pub(super) logged_in: bool,
    /// Present while the peer has yet to authenticate.
    pub(super) stranger_since: Option<Instant>,
    due: bool,
    /// Ends the linger of a closed connection. For the others, see [`State`].
    deadline: Option<Instant>,
}

pub(super) enum State {
    /// The next attempt starts at the deadline.
    Down,
    /// The attempt fails at the deadline.
    Resolving,
    /// This address is given up at the deadline.
    Dialling(Key),
    /// The deadline ends the time of a stranger or of a parting. Otherwise inflated buffers shrink.
    Up(Stream),
}

impl Connection {
    pub(super) fn stream(&mut self) -> Option<&mut Stream> {
        match &mut self.state {
            State::Up(stream) => Some(stream),
            _ => None,
        }
    }

    pub(super) fn has_deadline(&self) -> bool {
        self.deadline.is_some()
    }
}

impl Table {
    pub(super) fn new(options: Options) -> Table {
        Table {
            framed: Quota { limit: options.connections_max, ..Quota::default() },
            unframed: Quota::default(),
            options,
            connections: Slab::default(),
            due: VecDeque::new(),
            deadlines: BTreeSet::new(),
            announced: false,
            decrypted: Vec::new(),
            tls_changes: 0,
        }
    }

    pub(super) fn insert(&mut self, dialler: Option<Dialler>, framed: bool) -> ConnectionId {
        self.quota(framed).count += usize::from(dialler.is_none());
        ConnectionId::from_raw(self.connections.insert(Connection {
            state: State::Down,
            dialler,
            framed,
            paused: false,
            closed: false,
            logged_in: true,
            stranger_since: None,
            due: false,
            deadline: None,
        }))
    }

    /// The next poll starts the first attempt.
    pub(super) fn insert_dialled(
        &mut self,
        to: &Address,
        name: &str,
        framed: bool,
    ) -> ConnectionId {
        let id = self.insert(Some(Dialler::new(to.clone(), name.to_owned())), framed);
        self.set_deadline(id, Some(Duration::ZERO));
        id
    }

    pub(super) fn remove(&mut self, id: ConnectionId) {
        self.set_deadline(id, None);
        if let Some(connection) = self.connections.remove(id.into_raw()) {
            let quota = self.quota(connection.framed);
            quota.count -= usize::from(connection.dialler.is_none());
            if let Some(since) = connection.stranger_since {
                quota.strangers.remove(&(since, id));
            }
        }
    }

    pub(super) fn quota(&mut self, framed: bool) -> &mut Quota {
        if framed { &mut self.framed } else { &mut self.unframed }
    }

    pub(super) fn get(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.connections.get_mut(id.into_raw())
    }

    /// The connection, unless the caller has closed it.
    pub(super) fn get_open(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.get(id).filter(|connection| !connection.closed)
    }

    /// The connection, which the next poll will now look at.
    pub(super) fn touch(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        let connection = self.connections.get_mut(id.into_raw())?;
        if !mem::replace(&mut connection.due, true) {
            self.due.push_back(id);
        }
        Some(connection)
    }

    /// Returns the state before.
    pub(super) fn set_state(&mut self, id: ConnectionId, state: State) -> Option<State> {
        Some(mem::replace(&mut self.get(id)?.state, state))
    }

    pub(super) fn bring_up(&mut self, id: ConnectionId, stream: Stream) {
        self.set_state(id, State::Up(stream));
        self.set_deadline(id, None);
        self.review(id);
        self.touch(id);
    }

    fn stream(&self, id: ConnectionId) -> Option<&Stream> {
        match &self.connections.get(id.into_raw())?.state {
            State::Up(stream) => Some(stream),
            _ => None,
        }
    }

    pub(super) fn due_count(&self) -> usize {
        self.due.len()
    }

    pub(super) fn pop_due(&mut self) -> Option<ConnectionId> {
        let id = self.due.pop_front()?;
        self.get(id)?.due = false;
        Some(id)
    }

    pub(super) fn set_deadline(&mut self, id: ConnectionId, delay: Option<Duration>) {
        let Some(connection) = self.get(id) else { return };
        let deadline = delay.map(|delay| Instant::now() + delay);
        if let Some(old) = mem::replace(&mut connection.deadline, deadline) {
            self.deadlines.remove(&(old, id));
        }
        self.deadlines.extend(deadline.map(|deadline| (deadline, id)));
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.first().map(|&(deadline, _)| deadline)
    }

    pub(super) fn pop_expired(&mut self, now: Instant) -> Option<ConnectionId> {
        let &(_, id) = self.deadlines.first().filter(|(deadline, _)| *deadline <= now)?;
        self.set_deadline(id, None);
        Some(id)
    }

    pub(super) fn announce(&mut self, handler: &mut Handler<'_>, event: Event<'_>) {
        self.announced = true;
        handler(self, event);
    }

    fn set_paused(&mut self, id: ConnectionId, paused: bool) {
        if let Some(connection) = self.touch(id) {
            connection.paused = paused;
        }
    }
}

impl Network for Table {
    fn connect(&mut self, address: &Address) -> ConnectionId {
        self.connect_named(address, address.host())
    }

    fn connect_named(&mut self, address: &Address, name: &str) -> ConnectionId {
        self.insert_dialled(address, name, true)
    }

    fn peer_names(&self, id: ConnectionId) -> &[String] {
        self.stream(id).map_or(&[], Stream::peer_names)
    }

    fn set_logged_in(&mut self, id: ConnectionId, logged_in: bool) {
        if let Some(connection) = self.touch(id) {
            connection.logged_in = logged_in;
            self.review(id);
        }
    }

    fn send(&mut self, id: ConnectionId, parts: &[&[u8]]) -> Result<(), SendError> {
        let Options { message_bytes_max: limit, backlog_bytes_max, .. } = self.options;
        let bytes: usize = parts.iter().map(|part| part.len()).sum();
        let framed = self.get(id).is_none_or(|connection| connection.framed);
        if framed && bytes > limit {
            return Err(SendError::Oversized { bytes, limit });
        }
        let connection = self.touch(id).filter(|connection| !connection.closed);
        let stream = connection.and_then(Connection::stream).ok_or(SendError::Disconnected)?;
        let outbox = stream.outbox.as_mut().map_err(|_| SendError::Disconnected)?;
        if !framed {
            outbox.push_unframed(parts);
            return Ok(());
        }
        if outbox.backlog() > 0 && outbox.backlog() + HEADER_BYTES + bytes > backlog_bytes_max {
            return Err(SendError::Full);
        }
        outbox.push(bytes as u32, parts);
        Ok(())
    }

    fn backlog(&self, id: ConnectionId) -> usize {
        self.stream(id).map_or(0, Stream::backlog)
    }

    fn received(&self, id: ConnectionId) -> u64 {
        self.stream(id).map_or(0, |stream| stream.received)
    }

    fn pause(&mut self, id: ConnectionId) {
        self.set_paused(id, true);
    }

    fn resume(&mut self, id: ConnectionId) {
        self.set_paused(id, false);
    }

    fn close(&mut self, id: ConnectionId) {
        if let Some(connection) = self.touch(id).filter(|connection| !connection.closed) {
            connection.closed = true;
            self.set_deadline(id, Some(self.options.linger_timeout));
        }
    }

    fn abort(&mut self, id: ConnectionId) {
        self.close(id);
        self.set_deadline(id, Some(Duration::ZERO));
    }
}
