//! A worker's connections, and who is at the other end of each.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use psmr_paxos::{NodeId, RoundTrip};
use psmr_transport::{ConnectionId, Network};

use crate::folder::History;
use crate::membership::Contact;
use crate::security;
use crate::support::ThrottledLog;
use crate::wire::{Caller, Frame};

/// How long a new connection may take to say hello.
const HELLO_TIMEOUT: Duration = Duration::from_secs(5);
/// A client that lets more than this pile up gets no more answers until it has read some. It asks
/// again for those that it misses.
const CLIENT_BACKLOG_BYTES_MAX: usize = 16 << 20;

#[derive(Clone, Copy)]
pub(crate) enum Link {
    /// Accepted, and has not said hello.
    New {
        from: SocketAddr,
    },
    Accepted {
        from: SocketAddr,
        caller: Caller,
    },
    /// Of two nodes, the one with the lower incarnation dials.
    Dialled {
        node: NodeId,
    },
}

/// The connection of a peer or a client, and what has been measured on it.
pub(crate) struct ActiveLink {
    pub(crate) connection: ConnectionId,
    received: u64,
    pub(crate) ping_at: Duration,
    pub(crate) round_trip: RoundTrip,
    /// The replica inside which a client runs, if it is a front door.
    pub(crate) home: Option<NodeId>,
}

impl ActiveLink {
    fn new(network: &dyn Network, connection: ConnectionId) -> Self {
        let (ping_at, round_trip, home) = Default::default();
        Self { connection, received: network.received(connection), ping_at, round_trip, home }
    }

    /// The bytes that have arrived since the last call.
    pub(crate) fn take_received(&mut self, network: &dyn Network) -> u64 {
        let before = std::mem::replace(&mut self.received, network.received(self.connection));
        self.received.saturating_sub(before)
    }
}

#[derive(Default)]
pub(crate) struct Links {
    all: BTreeMap<ConnectionId, Link>,
    /// By node: the connection on which both ends have accepted each other.
    pub(crate) peers: BTreeMap<NodeId, ActiveLink>,
    dialled: BTreeMap<ConnectionId, Contact>,
    /// By proxy.
    pub(crate) clients: BTreeMap<u64, ActiveLink>,
    pub(crate) paused: Vec<ConnectionId>,
    hello_deadlines: VecDeque<(Duration, ConnectionId)>,
    pub(crate) warnings: ThrottledLog,
}

impl Links {
    pub(crate) fn get(&self, connection: ConnectionId) -> Option<Link> {
        self.all.get(&connection).copied()
    }

    /// Keeps dialling this `worker` of those `contacts` that do not dial node `me`, and no others.
    pub(crate) fn dial_peers(
        &mut self,
        network: &mut dyn Network,
        mut contacts: Vec<Contact>,
        me: &Contact,
        worker: usize,
    ) {
        contacts.retain(|contact| contact.id > me.id && !contact.addresses.coincide(&me.addresses));
        for (connection, contact) in self.dialled.clone() {
            if !contacts.contains(&contact) {
                network.close(connection);
                self.forget(connection);
                self.all.remove(&connection);
                self.dialled.remove(&connection);
            }
        }
        contacts.retain(|contact| self.dialled.values().all(|each| each != contact));
        for contact in contacts {
            let connection =
                security::dial(network, &contact.name, &contact.addresses.of_worker(worker));
            self.all.insert(connection, Link::Dialled { node: contact.id });
            self.dialled.insert(connection, contact);
        }
    }

    pub(crate) fn dialled(&self, connection: ConnectionId) -> Option<&Contact> {
        self.dialled.get(&connection)
    }

    pub(crate) fn add_new(&mut self, connection: ConnectionId, from: SocketAddr, now: Duration) {
        self.all.insert(connection, Link::New { from });
        self.hello_deadlines.push_back((now + HELLO_TIMEOUT, connection));
    }

    /// Takes `caller` at its word. A newer connection of a peer or a client ends its older one.
    pub(crate) fn admit(
        &mut self,
        network: &mut dyn Network,
        connection: ConnectionId,
        from: SocketAddr,
        caller: Caller,
    ) {
        self.all.insert(connection, Link::Accepted { from, caller });
        let active = ActiveLink::new(network, connection);
        let replaced = match caller {
            Caller::Peer { node, .. } => self.peers.insert(node, active),
            Caller::Client { proxy } => self.clients.insert(proxy, active),
            Caller::Control { .. } | Caller::Admin => None,
        };
        if let Some(replaced) = replaced {
            network.close(replaced.connection);
            self.forget(replaced.connection);
        }
    }

    /// The peer has accepted this dialled connection.
    pub(crate) fn welcome(
        &mut self,
        network: &dyn Network,
        connection: ConnectionId,
        node: NodeId,
    ) {
        self.peers.insert(node, ActiveLink::new(network, connection));
    }

    /// Takes note that `connection` is down, and returns the peer that is thereby cut off.
    pub(crate) fn forget(&mut self, connection: ConnectionId) -> Option<NodeId> {
        let link = self.get(connection)?;
        if !matches!(link, Link::Dialled { .. }) {
            self.all.remove(&connection);
        }
        match link {
            Link::Dialled { node } | Link::Accepted { caller: Caller::Peer { node, .. }, .. } => {
                let is_current = self.peer(node) == Some(connection);
                is_current.then(|| self.peers.remove(&node)).map(|_| node)
            }
            Link::Accepted { caller: Caller::Client { proxy }, .. } => {
                if self.clients.get(&proxy).is_some_and(|it| it.connection == connection) {
                    self.clients.remove(&proxy);
                }
                None
            }
            _ => None,
        }
    }

    pub(crate) fn close_mute_connections(&mut self, network: &mut dyn Network, now: Duration) {
        while let Some((_, connection)) = self.hello_deadlines.pop_front_if(|(at, _)| *at <= now) {
            if let Some(Link::New { from }) = self.get(connection) {
                let cause = format!("it sent no hello within {HELLO_TIMEOUT:?}");
                self.warnings.closed(from, &cause, now);
                network.close(connection);
                self.forget(connection);
            }
        }
    }

    pub(crate) fn peer(&self, node: NodeId) -> Option<ConnectionId> {
        self.peers.get(&node).map(|it| it.connection)
    }

    pub(crate) fn tell_peer(
        &self,
        network: &mut dyn Network,
        node: NodeId,
        frame: &Frame,
        payload: &[u8],
    ) {
        if let Some(connection) = self.peer(node) {
            frame.post(network, connection, payload);
        }
    }

    pub(crate) fn tell_peers(&self, network: &mut dyn Network, frame: &Frame) {
        self.peers.values().for_each(|it| frame.post(network, it.connection, &[]));
    }

    /// On a new connection this goes first, so that the `peer` has it before any part of an election.
    pub(crate) fn tell_marks(
        &self,
        network: &mut dyn Network,
        peer: NodeId,
        history: Option<&History>,
    ) {
        if let Some(marks) = history.and_then(|it| it.marks_for(peer)) {
            self.tell_peer(network, peer, &Frame::Marks(Box::new(marks)), &[]);
        }
    }

    pub(crate) fn tell_clients(&self, network: &mut dyn Network, frame: &Frame) {
        self.clients.values().for_each(|it| frame.post(network, it.connection, &[]));
    }

    pub(crate) fn answer(
        &self,
        network: &mut dyn Network,
        proxy: u64,
        frame: &Frame,
        items: &[u8],
    ) {
        if let Some(&ActiveLink { connection, .. }) = self.clients.get(&proxy)
            && network.backlog(connection) < CLIENT_BACKLOG_BYTES_MAX
        {
            frame.post(network, connection, items);
        }
    }

    pub(crate) fn pause_client(&mut self, network: &mut dyn Network, connection: ConnectionId) {
        network.pause(connection);
        self.paused.push(connection);
    }

    pub(crate) fn resume_clients(&mut self, network: &mut dyn Network) {
        self.paused.drain(..).for_each(|connection| network.resume(connection));
    }
}
