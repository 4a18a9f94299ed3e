//! Connections from a node's front doors to its own workers, which stay in memory.
//!
//! They behave as a transport's do, so neither a proxy nor a worker can tell. They cost no system
//! call and no encryption, only the waking of a worker that sleeps.

mod network;
mod pipe;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Bound::{self, Excluded, Unbounded};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use psmr_transport::{Address, CloseReason, ConnectionId, Event, Network};

use crate::sync::Doorbell;
use network::NodeNetwork;
use pipe::PipeEnd;

/// A worker refuses its own node's doors until the cluster has formed.
const REDIAL_INTERVAL: Duration = Duration::from_millis(50);
/// Whoever has sent so much may be waiting for its backlog to shrink.
const BULK_BYTES: usize = 256 << 10;

type Handler<'a> = &'a mut dyn FnMut(&mut dyn Network, Event<'_>);

/// One worker's ends of them.
pub(super) struct LocalConnections {
    me: usize,
    workers: Vec<Callee>,
    /// The name in the node's certificate, which is that of both ends.
    name: [String; 1],
    /// New connections, each with the worker that has dialled it.
    calls: Receiver<(usize, PipeEnd)>,
    ends: BTreeMap<ConnectionId, End>,
    last_id: u32,
    /// This worker has done something that its own next turn has to see.
    has_own_news: bool,
}

#[derive(Clone)]
struct Callee {
    address: Address,
    calls: Sender<(usize, PipeEnd)>,
    doorbell: Arc<Doorbell>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    /// A front door's end.
    Dialled,
    /// A worker's end.
    Accepted,
}

struct End {
    side: Side,
    /// The worker that has the other end.
    other: usize,
    state: State,
    is_paused: bool,
    /// Its backlog has been bulky, and the worker has not had a turn since that shrank.
    is_held_up: bool,
}

enum State {
    Up(PipeEnd),
    DialAt(Duration),
}

impl End {
    fn pipe(&self) -> Option<&PipeEnd> {
        if let State::Up(pipe) = &self.state { Some(pipe) } else { None }
    }

    fn pipe_mut(&mut self) -> Option<&mut PipeEnd> {
        if let State::Up(pipe) = &mut self.state { Some(pipe) } else { None }
    }

    /// Whether the other end has taken a bulky backlog since this was last asked.
    fn take_relief(&mut self) -> bool {
        let is_relieved = self.is_held_up && self.pipe().is_none_or(|it| it.backlog() < BULK_BYTES);
        self.is_held_up &= !is_relieved;
        is_relieved
    }

    fn has_event(&self, now: Duration) -> bool {
        match &self.state {
            State::Up(pipe) => pipe.has_ended() || !self.is_paused && pipe.has_frames(),
            State::DialAt(at) => *at <= now,
        }
    }
}

impl LocalConnections {
    /// One for each of the `workers` of the node whose certificate has `name`.
    pub(super) fn of_node(
        name: &str,
        workers: impl Iterator<Item = (Address, Arc<Doorbell>)>,
    ) -> Vec<Self> {
        let workers = workers.map(|(address, doorbell)| {
            let (calls, receiver) = channel();
            (Callee { address, calls, doorbell }, receiver)
        });
        let (workers, receivers): (Vec<_>, Vec<_>) = workers.unzip();
        let new = |(me, calls)| {
            let (workers, name) = (workers.clone(), [name.to_owned()]);
            let (ends, last_id, has_own_news) = Default::default();
            Self { me, workers, name, calls, ends, last_id, has_own_news }
        };
        receivers.into_iter().enumerate().map(new).collect()
    }

    /// These connections together with those of `outer`.
    pub(super) fn beside<'a>(&'a mut self, outer: &'a mut dyn Network) -> NodeNetwork<'a> {
        NodeNetwork { local: self, outer }
    }

    /// Sends what is queued, and hands `handler` new connections and the events of one `side`. Returns
    /// whether there were any.
    pub(super) fn deliver(
        &mut self,
        side: Side,
        outer: &mut dyn Network,
        now: Duration,
        handler: Handler<'_>,
    ) -> bool {
        self.flush();
        let has_accepted = self.accept(outer, handler);
        let mut last: Bound<ConnectionId> = Unbounded;
        let is_due = |end: &End| end.side == side && end.has_event(now);
        while let Some((&connection, end)) =
            self.ends.range((last, Unbounded)).find(|(_, end)| is_due(end))
        {
            match end.pipe().map(PipeEnd::has_ended) {
                None => self.dial(connection, outer, handler),
                Some(false) => self.read(connection, outer, handler),
                Some(true) => self.hang_up(connection, outer, now, handler),
            }
            last = Excluded(connection);
        }
        has_accepted || last != Unbounded
    }

    /// Sends what is queued, and returns whether the worker may sleep. Its doorbell must be set for that.
    pub(super) fn may_sleep(&mut self, now: Duration) -> bool {
        self.flush();
        !std::mem::take(&mut self.has_own_news)
            && !self.ends.values_mut().any(|end| end.take_relief() || end.has_event(now))
    }

    fn flush(&mut self) {
        for end in self.ends.values_mut() {
            if end.pipe_mut().is_some_and(PipeEnd::flush) && end.other != self.me {
                self.workers[end.other].doorbell.ring();
            }
        }
    }

    fn wake(&mut self, worker: usize) {
        if worker == self.me {
            self.has_own_news = true;
        } else {
            self.workers[worker].doorbell.ring();
        }
    }

    /// A transport's own ids are all beyond `u32`.
    fn add(&mut self, side: Side, other: usize, state: State) -> ConnectionId {
        self.last_id = self.last_id.wrapping_add(1);
        let connection = ConnectionId::from_raw(self.last_id.into());
        self.ends
            .insert(connection, End { side, other, state, is_paused: false, is_held_up: false });
        connection
    }

    fn remove(&mut self, connection: ConnectionId) {
        if let Some(other) = self.ends.remove(&connection).map(|end| end.other) {
            self.wake(other);
        }
    }

    fn accept(&mut self, outer: &mut dyn Network, handler: Handler<'_>) -> bool {
        let before = self.last_id;
        while let Ok((caller, pipe)) = self.calls.try_recv() {
            let connection = self.add(Side::Accepted, caller, State::Up(pipe));
            let from = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
            handler(&mut self.beside(outer), Event::Accepted { connection, from, framed: true });
        }
        self.last_id != before
    }

    fn dial(&mut self, connection: ConnectionId, outer: &mut dyn Network, handler: Handler<'_>) {
        let Some(end) = self.ends.get_mut(&connection) else { return };
        let ((own, others), callee) = (PipeEnd::pair(), end.other);
        end.state = State::Up(own);
        // A worker that is gone drops its end, which closes the connection.
        let _ = self.workers[callee].calls.send((self.me, others));
        self.wake(callee);
        handler(&mut self.beside(outer), Event::Connected { connection });
    }

    fn read(&mut self, connection: ConnectionId, outer: &mut dyn Network, handler: Handler<'_>) {
        let Some(end) = self.ends.get_mut(&connection) else { return };
        let (sender, mut frames) =
            (end.other, end.pipe_mut().map(PipeEnd::take).unwrap_or_default());
        if frames.bytes() >= BULK_BYTES {
            self.wake(sender);
        }
        while self.ends.get(&connection).is_some_and(|end| !end.is_paused)
            && let Some(bytes) = frames.pop()
        {
            handler(&mut self.beside(outer), Event::Message { connection, bytes });
        }
        if let Some(pipe) = self.ends.get_mut(&connection).and_then(End::pipe_mut) {
            pipe.put_back(frames);
        }
    }

    fn hang_up(
        &mut self,
        connection: ConnectionId,
        outer: &mut dyn Network,
        now: Duration,
        handler: Handler<'_>,
    ) {
        if let Some(end) = self.ends.remove(&connection).filter(|end| end.side == Side::Dialled) {
            let state = State::DialAt(now + REDIAL_INTERVAL);
            self.ends.insert(connection, End { state, is_paused: false, ..end });
        }
        handler(&mut self.beside(outer), Event::Closed { connection, reason: CloseReason::ByPeer });
    }
}
