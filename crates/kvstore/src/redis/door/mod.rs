//! One worker's share of the Redis clients, and the proxy that carries their commands.

mod client;
mod connection;
mod introspection;
mod login;
mod replies;
mod server;
mod session;
mod sweeper;

use std::collections::BTreeMap;
use std::mem;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use psmr_runtime::limits::WINDOW_MAX;
use psmr_runtime::step::Proxy;
use psmr_runtime::{ClientOptions, FrontDoor};
use psmr_transport::{ConnectionId, Event, Network};
use slab::Slab;

use self::client::Client;
pub(super) use self::server::Server;
use self::session::Session;
use self::sweeper::Sweeper;
use super::limits::{COMMAND_TIMEOUT, HELD_BYTES_MAX};
use crate::{Error, KvStore, Reply};

/// What becomes of a command that the proxy has taken.
type Outcome = Result<Result<Reply, Error>, psmr_runtime::Error>;

/// Names a command to the proxy: whose it is, and which of theirs.
#[derive(Clone, Copy)]
struct Tag {
    client: u32,
    number: u32,
}

impl Tag {
    /// In place of a client's index.
    const SWEEPER: u32 = u32::MAX;

    fn pack(self) -> u64 {
        u64::from(self.client) << 32 | u64::from(self.number)
    }

    fn unpack(packed: u64) -> Self {
        Self { client: (packed >> 32) as u32, number: packed as u32 }
    }
}

pub(super) struct Door {
    server: Arc<Server>,
    proxy: Proxy<KvStore>,
    callers: Callers,
    /// The indexes of the clients whose connections are open.
    indexes: BTreeMap<ConnectionId, usize>,
    /// The sum of the clients' `charged_bytes`, which may be more than they hold by now.
    charged_bytes: usize,
}

/// Those who wait for the proxy.
struct Callers {
    /// One stays until all its commands are finished, so that no other takes its replies.
    clients: Slab<Client>,
    /// Each client whose `is_due` is set, once.
    due: Vec<usize>,
    sweeper: Sweeper,
}

impl Callers {
    #[inline]
    fn finish(&mut self, tag: u64, outcome: Outcome) {
        match Tag::unpack(tag) {
            Tag { client: Tag::SWEEPER, number } => self.sweeper.finish(number, outcome),
            Tag { client, number } => self.wake(client as usize).finish(number, outcome),
        }
    }

    /// The client, which the next turn will now serve.
    #[inline]
    fn wake(&mut self, index: usize) -> &mut Client {
        let client = &mut self.clients[index];
        if !mem::replace(&mut client.is_due, true) {
            self.due.push(index);
        }
        client
    }
}

impl Door {
    pub(super) fn new(server: Arc<Server>, worker: usize, network: &mut dyn Network) -> Self {
        let options =
            ClientOptions::default().with_timeout(COMMAND_TIMEOUT).with_window(WINDOW_MAX / 4);
        let (cluster, store) = (&server.cluster, server.store.clone());
        let proxy = Proxy::new(cluster, store, options, psmr_runtime::random_id(), network);
        let sweeper =
            Sweeper::new(server.clone(), if worker == 0 { cluster.partitions } else { 0 });
        let callers = Callers { clients: Slab::new(), due: Vec::new(), sweeper };
        Self { server, proxy, callers, indexes: BTreeMap::new(), charged_bytes: 0 }
    }

    fn admit(&mut self, network: &mut dyn Network, connection: ConnectionId, from: SocketAddr) {
        let Some(session) = Session::open(self.server.clone(), from) else {
            let _ = network.send(connection, &[b"-ERR max number of clients reached\r\n"]);
            return network.close(connection);
        };
        let place = self.callers.clients.vacant_entry();
        let index = place.key();
        place.insert(Client::new(connection, index as u32, session)).report_login(network);
        self.indexes.insert(connection, index);
    }

    fn serve(&mut self, network: &mut dyn Network, index: usize) {
        let client = &mut self.callers.clients[index];
        client.is_due = false;
        let is_blocked = client.serve(network, &mut self.proxy);
        self.charge(network, index);
        let client = &self.callers.clients[index];
        if !client.is_open() {
            self.indexes.remove(&client.connection);
        }
        if client.is_done() {
            self.charged_bytes -= self.callers.clients.remove(index).charged_bytes;
        } else if is_blocked {
            // No event of its own will say when it can go on.
            self.callers.wake(index);
        }
    }

    fn charge(&mut self, network: &dyn Network, index: usize) {
        let client = &mut self.callers.clients[index];
        let held_bytes = client.held_bytes(network);
        self.charged_bytes += held_bytes;
        self.charged_bytes -= mem::replace(&mut client.charged_bytes, held_bytes);
    }

    /// Drops the clients that hold the most, until the rest are well within the limit.
    fn shed(&mut self, network: &mut dyn Network) {
        let mut indexes: Vec<usize> = self.indexes.values().copied().collect();
        indexes.iter().for_each(|&index| self.charge(network, index));
        if self.charged_bytes <= HELD_BYTES_MAX {
            return;
        }
        indexes.sort_by_key(|&index| self.callers.clients[index].charged_bytes);
        while self.charged_bytes > HELD_BYTES_MAX / 4 * 3
            && let Some(index) = indexes.pop()
        {
            self.callers.wake(index).evict(network);
            self.charge(network, index);
        }
    }
}

impl FrontDoor for Door {
    fn owns(&self, connection: ConnectionId) -> bool {
        self.indexes.contains_key(&connection) || self.proxy.owns(connection)
    }

    fn handle(&mut self, network: &mut dyn Network, event: Event<'_>) {
        match (self.indexes.get(&event.connection()), event) {
            (_, Event::Accepted { connection, from, .. }) => self.admit(network, connection, from),
            (Some(&index), Event::Message { bytes, .. }) => {
                self.callers.wake(index).receive(network, &mut self.proxy, bytes);
            }
            (Some(&index), Event::Closed { reason, .. }) => self.callers.wake(index).lose(&reason),
            (_, event) => {
                let mut finish = |tag, outcome| self.callers.finish(tag, outcome);
                self.proxy.handle(network, event, &mut finish);
            }
        }
    }

    fn turn(&mut self, network: &mut dyn Network, now: Duration) -> Duration {
        let served = self.callers.due.len();
        for place in 0..served {
            self.serve(network, self.callers.due[place]);
        }
        self.callers.due.drain(..served);
        if self.charged_bytes > HELD_BYTES_MAX {
            self.shed(network);
        }
        self.callers.sweeper.turn(&mut self.proxy, now);
        let unanswered = self.proxy.unanswered();
        let sleep =
            self.proxy.turn(network, now, &mut |tag, outcome| self.callers.finish(tag, outcome));
        if self.proxy.unanswered() < unanswered { Duration::ZERO } else { sleep }
    }
}
