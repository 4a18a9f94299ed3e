//! One worker's share of the Redis clients, and the proxy that carries their commands.

mod background;
mod checks;
mod events;
mod inbox;
mod parts;
mod steering;
mod subscribers;
mod take_back;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::mem;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use psmr_paxos::NodeId;
use psmr_runtime::limits::WINDOW_MAX;
use psmr_runtime::step::Proxy;
use psmr_runtime::{ClientOptions, FrontDoor, NodeView, Reason};
use psmr_transport::{ConnectionId, Event, Network};
use slab::Slab;

use self::background::BackgroundTasks;
use self::checks::Checker;
use self::inbox::Inbox;
use self::subscribers::Subscribers;
use super::client::{Client, DoorState, ProxyResult, Tag};
use super::limits::{COMMAND_TIMEOUT, DRAIN_PATIENCE, DRAIN_TIMEOUT, HELD_BYTES_MAX, READ_TIMEOUT};
use super::session::{DoorContext, Server, Session};
use crate::KvStore;

/// How often the door looks for clients that have waited too long.
const REVIEW_INTERVAL: Duration = Duration::from_millis(50);
/// After its own worker has stood still for so long, the replies may only be waiting to be read.
const STALL_MIN: Duration = Duration::from_millis(500);
/// How long they then get.
const STALL_GRACE: Duration = Duration::from_millis(200);
const RATE_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Door {
    server: Arc<Server>,
    proxy: Proxy<KvStore>,
    callers: Callers,
    /// The indexes of the clients whose connections are open.
    indexes: BTreeMap<ConnectionId, usize>,
    /// The sum of the clients' `charged_bytes`, which may be more than they hold by now.
    charged_bytes: usize,
    /// Gives the ids of proxies.
    ids: fastrand::Rng,
    /// The node's cluster, if the proxy has joined another.
    wanted_cluster: Option<u64>,
    home: Option<NodeId>,
    /// When to renew the attachments of its clients.
    renew_at: Duration,
    review_at: Duration,
    /// The last review was put off.
    is_in_grace: bool,
    draining_since: Option<Duration>,
    /// How often the node's clients had killed others, when the door last looked.
    kills: u64,
    /// When the rate of commands was last worked out, and their count then.
    rated: (Duration, u64),
}

/// Those who wait for the proxy.
struct Callers {
    /// One stays until all its commands are finished, so that no other takes its replies.
    clients: Slab<Client>,
    /// Each client whose `is_due` is set, once.
    due: Vec<usize>,
    background: BackgroundTasks,
    checker: Checker,
    inbox: Inbox,
    subscribers: Subscribers,
    state: DoorState,
}

impl Callers {
    #[inline]
    fn finish(&mut self, tag: u64, result: ProxyResult) {
        match Tag::unpack(tag) {
            Tag { client: Tag::BACKGROUND, number } => self.background.finish(number, result),
            Tag { client: Tag::CHECK, .. } => self.checker.finish(result, self.state.now),
            Tag { client: Tag::NOBODY, .. } => {}
            Tag { client: Tag::INBOX_UPDATE, number } => self.finish_update(number, result),
            Tag { client: Tag::INBOX_READ, .. } => self.read_page(None, result),
            Tag { client: Tag::EVENTS, number } => self.read_page(Some(number), result),
            Tag { client: Tag::LINE, number } => {
                self.state.lines.finish(number as usize, result, self.state.now)
            }
            Tag { client: Tag::ERRAND, number } => {
                self.state.errands.finish(number as usize, result, !self.state.is_draining)
            }
            Tag { client, number } => {
                self.wake(client as usize);
                self.clients[client as usize].finish(number, result, &mut self.state);
            }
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
    /// No two doors may have the same `seed`.
    pub(super) fn new(
        server: Arc<Server>,
        worker: usize,
        seed: u64,
        network: &mut dyn Network,
    ) -> Self {
        let mut ids = fastrand::Rng::with_seed(seed);
        let partitions = if worker == 0 { server.cluster.partitions } else { 0 };
        let meters = server.meters[worker].clone();
        let background = BackgroundTasks::new(partitions);
        let checker = Checker::new(server.clone(), DoorContext::new(meters.clone()).into());
        let (state, (clients, due, inbox, subscribers)) =
            (DoorState::new(meters), Default::default());
        Self {
            proxy: new_proxy(&server, ids.u64(..), network),
            server,
            callers: Callers { clients, due, background, checker, inbox, subscribers, state },
            indexes: BTreeMap::new(),
            charged_bytes: 0,
            ids,
            wanted_cluster: None,
            home: None,
            renew_at: Duration::ZERO,
            review_at: Duration::ZERO,
            is_in_grace: false,
            draining_since: None,
            kills: 0,
            rated: Default::default(),
        }
    }

    /// A node that starts empty may meet the rest of an old cluster before it forms a new one.
    fn change_cluster(&mut self, network: &mut dyn Network, cluster: u64) {
        let new = new_proxy(&self.server, self.ids.u64(..), network);
        let old = mem::replace(&mut self.proxy, new);
        self.proxy.bind(cluster);
        self.proxy.set_home(self.home);
        let mut finish = |tag, result| self.callers.finish(tag, result);
        old.abandon(network, &Reason::ClusterReplaced, &mut finish);
        self.callers.clients.iter_mut().for_each(|(_, client)| client.invalidate_watches());
        self.indexes.values().for_each(|&index| self.callers.wake(index).fetch_again());
        self.callers.checker.context.checks.require_another();
    }

    /// Gives errors to the clients that have waited too long.
    fn review(&mut self, network: &dyn Network, now: Duration) {
        self.is_in_grace = now > self.review_at + STALL_MIN && !self.is_in_grace;
        self.review_at = now + if self.is_in_grace { STALL_GRACE } else { REVIEW_INTERVAL };
        if self.is_in_grace {
            return;
        }
        self.review_steering(now);
        self.rate_commands(now);
        let callers = &mut self.callers;
        callers.state.in_doubt |= mem::take(&mut callers.checker.has_failed);
        if callers.state.health.is_err() {
            // The proxy knows which commands it has never sent, and so are not done.
            let mut finish = |tag, result| callers.finish(tag, result);
            self.proxy.give_up_after(COMMAND_TIMEOUT, now, &mut finish);
        }
        let since = callers.state.is_draining.then(|| *self.draining_since.get_or_insert(now));
        callers.state.is_impatient = since.is_some_and(|since| now >= since + DRAIN_PATIENCE);
        let refuses = since.is_some_and(|since| now >= since + DRAIN_TIMEOUT);
        for &index in self.indexes.values() {
            if refuses {
                callers.wake(index).refuse(Reason::Refused("a node that is stopping".into()));
            }
            if callers.clients[index].review(network, &mut callers.state, now) {
                callers.wake(index);
            }
        }
    }

    fn rate_commands(&mut self, now: Duration) {
        let (meters, (since, before)) = (&self.callers.state.meters, self.rated);
        if now >= since + RATE_INTERVAL {
            self.rated = (now, meters.commands.get());
            let rate = (self.rated.1 - before) as f64 / (now - since).as_secs_f64();
            meters.commands_per_second.set(rate.round() as u64);
        }
    }

    fn admit(&mut self, network: &mut dyn Network, connection: ConnectionId, from: SocketAddr) {
        let context = self.callers.checker.context.clone();
        let Some(session) = Session::open(self.server.clone(), context, from) else {
            self.callers.state.meters.rejected_connections.add(1);
            let _ = network.send(connection, &[b"-ERR max number of clients reached\r\n"]);
            return network.close(connection);
        };
        let entry = self.callers.clients.vacant_entry();
        let index = entry.key();
        entry.insert(Client::new(connection, index as u32, session)).report_login(network);
        self.indexes.insert(connection, index);
        if self.callers.state.is_draining {
            self.callers.clients[index].dismiss();
            self.callers.wake(index);
        }
    }

    fn serve_due(&mut self, network: &mut dyn Network, now: Duration) {
        self.callers.state.throttles().into_iter().for_each(|it| it.begin_turn(now));
        let (served, mut last) = (self.callers.due.len(), Vec::new());
        for position in 0..served {
            let index = self.callers.due[position];
            let long_bytes = self.callers.state.long_bytes_started();
            // No event of its own will say when a blocked one can go on. Those take turns.
            match self.serve(network, index) {
                true if self.callers.state.long_bytes_started() > long_bytes => last.push(index),
                true => _ = self.callers.wake(index),
                false => {}
            }
        }
        self.callers.due.drain(..served);
        last.into_iter().for_each(|index| _ = self.callers.wake(index));
        self.callers.state.throttles().into_iter().for_each(|it| it.end_turn(now));
    }

    /// Returns whether the client is blocked.
    fn serve(&mut self, network: &mut dyn Network, index: usize) -> bool {
        let client = &mut self.callers.clients[index];
        client.is_due = false;
        let is_blocked = client.serve(network, &mut self.proxy, &mut self.callers.state);
        self.charge(network, index);
        let client = &mut self.callers.clients[index];
        if !client.is_open() {
            client.leave_topics(&mut self.callers.state);
            self.indexes.remove(&client.connection);
        }
        if client.is_done() {
            self.charged_bytes -= self.callers.clients.remove(index).charged_bytes;
            self.proxy.end_sequence(index as u32);
            return false;
        }
        is_blocked
    }

    fn wake_blocked(&mut self, now: Duration) {
        for (index, wakeup) in self.callers.state.lines.take_wakeups(now) {
            self.callers.wake(index);
            self.callers.clients[index].wake(wakeup, &mut self.callers.state);
        }
    }

    /// Sends what the door has to say for its clients that are held, subscribed or blocked.
    fn turn_waits(&mut self, now: Duration) {
        let Callers { inbox, state, checker, .. } = &mut self.callers;
        checker.turn(&mut self.proxy, now);
        state.errands.turn(&mut self.proxy);
        state.lines.turn(&mut self.proxy, now);
        inbox.turn(&mut self.proxy, &state.topic_changes, (&mut self.ids, now));
    }

    fn charge(&mut self, network: &dyn Network, index: usize) {
        let client = &mut self.callers.clients[index];
        let held_bytes = client.held_bytes(network);
        self.charged_bytes += held_bytes;
        self.charged_bytes -= mem::replace(&mut client.charged_bytes, held_bytes);
        self.callers.state.is_short_of_memory = self.charged_bytes > HELD_BYTES_MAX / 2;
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
        self.expel_clients(network);
        match (self.indexes.get(&event.connection()), event) {
            (_, Event::Accepted { connection, from, .. }) => self.admit(network, connection, from),
            (Some(&index), Event::Message { bytes, .. }) => {
                self.callers.wake(index);
                let Callers { clients, state, .. } = &mut self.callers;
                state.meters.received_bytes.add(bytes.len() as u64);
                clients[index].receive(network, &mut self.proxy, state, bytes);
            }
            (Some(&index), Event::Closed { reason, .. }) => self.callers.wake(index).lose(&reason),
            (_, event) => {
                let mut finish = |tag, result| self.callers.finish(tag, result);
                self.proxy.handle(network, event, &mut finish);
            }
        }
    }

    #[inline]
    fn note_time(&mut self, now: Duration) {
        self.callers.state.now = now;
        self.callers.checker.context.now.set(now);
        self.callers.checker.note_time(now);
    }

    fn turn(&mut self, network: &mut dyn Network, now: Duration) -> Duration {
        self.note_time(now);
        self.expel_clients(network);
        if let Some(cluster) = self.wanted_cluster.take() {
            self.change_cluster(network, cluster);
        }
        self.turn_parts(network, now);
        if now >= self.review_at {
            self.review(network, now);
        }
        if self.callers.state.overrun.take() {
            self.defer_reads();
        }
        self.wake_blocked(now);
        // Before the clients can fill the proxy, and again for what they have changed.
        self.turn_waits(now);
        self.serve_due(network, now);
        self.turn_waits(now);
        (self.callers.subscribers.pushed_bytes, self.callers.subscribers.event_steps) = (0, 0);
        if self.charged_bytes > HELD_BYTES_MAX {
            self.shed(network);
        }
        self.callers.background.turn(&mut self.proxy, now);
        let unanswered = self.proxy.unanswered();
        let sleep =
            self.proxy.turn(network, now, &mut |tag, result| self.callers.finish(tag, result));
        if self.proxy.unanswered() < unanswered {
            Duration::ZERO
        } else {
            let due_at = self.callers.state.lines.due_at().unwrap_or(self.review_at);
            sleep.min(due_at.min(self.review_at).saturating_sub(now))
        }
    }

    fn observe(&mut self, node: &NodeView) {
        let Callers { state, background, .. } = &mut self.callers;
        state.health.clone_from(&node.health);
        state.in_doubt |= node.health.is_err();
        background.unix_time = node.unix_time;
        self.server.set_time(node.unix_time);
        self.home = node.replica;
        self.proxy.set_home(self.home);
        self.wanted_cluster = node.cluster.filter(|&cluster| !self.proxy.bind(cluster));
        self.follow_topology(node);
    }

    fn drain(&mut self) -> bool {
        if !mem::replace(&mut self.callers.state.is_draining, true) {
            self.indexes.values().for_each(|&index| _ = self.callers.wake(index));
        }
        let DoorState { topic_changes, errands, .. } = &self.callers.state;
        self.indexes.is_empty() && topic_changes.queue.is_empty() && errands.is_empty()
    }
}

fn new_proxy(server: &Server, id: u64, network: &mut dyn Network) -> Proxy<KvStore> {
    let options = ClientOptions::default().with_timeout(READ_TIMEOUT).with_window(WINDOW_MAX / 4);
    Proxy::new(&server.cluster, server.store.clone(), options, id, network)
}
