//! The order in which a door starts its clients' commands, and when it closes their connections. The
//! tests stand in for the cluster, and tell the time.

mod waits;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::path::Path;

use psmr_runtime::{Address, Cluster};
use psmr_transport::SendError;

use super::*;
use crate::redis::limits::{DRAIN_PATIENCE, PAUSE_MAX};
use crate::redis_commands::request::{Response, ResponseKind};
use crate::{Command, Reply};

/// No dial comes up, and clients read at once.
#[derive(Default)]
struct Sockets {
    last_id: u64,
    sent: BTreeMap<ConnectionId, Vec<u8>>,
    closed: BTreeSet<ConnectionId>,
    paused: BTreeSet<ConnectionId>,
}

impl Network for Sockets {
    fn connect(&mut self, _: &Address) -> ConnectionId {
        self.last_id += 1;
        ConnectionId::from_raw(self.last_id)
    }

    fn send(&mut self, connection: ConnectionId, parts: &[&[u8]]) -> Result<(), SendError> {
        self.sent.entry(connection).or_default().extend(parts.concat());
        Ok(())
    }

    fn backlog(&self, _: ConnectionId) -> usize {
        0
    }

    fn pause(&mut self, connection: ConnectionId) {
        self.paused.insert(connection);
    }

    fn resume(&mut self, connection: ConnectionId) {
        self.paused.remove(&connection);
    }

    fn close(&mut self, connection: ConnectionId) {
        self.closed.insert(connection);
    }
}

/// Clients are named by their indexes in the door.
struct Fixture {
    door: Door,
    sockets: Sockets,
    connections: Vec<ConnectionId>,
    now: Duration,
}

impl Fixture {
    fn new(clients: usize) -> Self {
        let file = "storage = 'memory'\nworkers = 1\n[[node]]\nname = 'a'\naddress = '127.0.0.1:1'";
        let cluster = Cluster::parse(file, Path::new(".")).unwrap();
        let (address, mut sockets) = (cluster.nodes[0].address.clone(), Sockets::default());
        let server = Server::new(cluster, KvStore::default(), address.clone(), None);
        let mut door = Door::new(Arc::new(server), 0, 0, &mut sockets);
        let connections = Vec::from_iter((0..clients).map(|_| sockets.connect(&address)));
        for &connection in &connections {
            door.admit(&mut sockets, connection, ([127, 0, 0, 1], 2).into());
        }
        let checker = &mut door.callers.checker;
        checker.context.checks.start();
        checker.context.checks.end(Ok(()));
        checker.expires_at = Duration::MAX;
        Self { door, sockets, connections, now: Duration::ZERO }
    }

    fn send(&mut self, client: usize, bytes: &[u8]) {
        let connection = self.connections[client];
        self.door.handle(&mut self.sockets, Event::Message { connection, bytes });
        self.turn();
    }

    fn turn(&mut self) {
        self.door.turn(&mut self.sockets, self.now);
    }

    fn wait(&mut self, time: Duration) {
        for _ in 0..time.as_millis() {
            self.now += Duration::from_millis(1);
            self.turn();
        }
    }

    fn received(&self, client: usize) -> &[u8] {
        self.sockets.sent.get(&self.connections[client]).map_or(&[], Vec::as_slice)
    }

    fn is_closed(&self, client: usize) -> bool {
        self.sockets.closed.contains(&self.connections[client])
    }

    fn under_way(&self) -> Vec<Tag> {
        let clients = self.door.callers.clients.iter();
        let tags = clients.flat_map(|(index, client)| {
            client.latest_commands().map(move |(number, _)| Tag { client: index as u32, number })
        });
        tags.collect()
    }

    /// The tags of the clients' commands in the proxy, oldest first.
    fn in_proxy(&mut self) -> Vec<u64> {
        let tags = RefCell::new(Vec::new());
        self.door.take_back(|tag| {
            tags.borrow_mut().push(tag);
            false
        });
        tags.into_inner().into_iter().filter(|&tag| Tag::unpack(tag).client < Tag::NOBODY).collect()
    }

    fn answer_write(&mut self, tag: Tag) {
        self.door.callers.finish(tag.pack(), Ok(Ok(Reply::Done)));
        self.turn();
    }

    /// Answers the oldest read of a client, and returns whether the reply was long. Only the key
    /// `large` has a long value.
    fn answer_read(&mut self) -> bool {
        let tag = *self.in_proxy().first().expect("a read is under way");
        let (_, command) = self.door.take_back(|each| each == tag).remove(0);
        let bytes = if **command.key().unwrap() == *b"large" { LONG_VALUE_BYTES } else { 1 };
        let is_get = matches!(command, Command::Read { .. });
        let reply = if is_get {
            Reply::Value(vec![b'v'; bytes].into())
        } else {
            Reply::Redis(Response(ResponseKind::Encoded(format!(":{bytes}\r\n").as_str().into())))
        };
        self.door.callers.finish(tag, Ok(Ok(reply)));
        self.turn();
        is_get && bytes > 1
    }

    /// How many long replies come before `client` has all of `replies`.
    fn long_replies_before(&mut self, client: usize, replies: &[u8]) -> usize {
        let mut count = 0;
        while self.received(client) != replies {
            count += usize::from(self.answer_read());
        }
        count
    }
}

/// Two of these start within a throttle.
const LONG_VALUE_BYTES: usize = 2 << 20;

fn long_set() -> Vec<u8> {
    let head = format!("*3\r\n$3\r\nset\r\n$1\r\nk\r\n${LONG_VALUE_BYTES}\r\n");
    [head.as_bytes(), &vec![b'v'; LONG_VALUE_BYTES], b"\r\n"].concat()
}

#[test]
fn long_requests_take_turns_and_a_short_one_waits_behind_two() {
    let mut fixture = Fixture::new(7);
    let pipeline = long_set().repeat(3);
    (0..6).for_each(|client| fixture.send(client, &pipeline));
    fixture.send(6, b"set short 1\r\n");
    let mut order = fixture.under_way();
    assert_eq!(Vec::from_iter(order.iter().map(|tag| tag.client)), [0, 0, 6]);

    fixture.answer_write(order.remove(2));
    order.reverse();
    for place in 0..18 {
        fixture.answer_write(order[place]);
        let under_way = fixture.under_way();
        assert!(under_way.len() <= 2);
        let new = Vec::from_iter(under_way.into_iter().filter(|tag| !order.contains(tag)));
        order.extend(new);
    }
    let clients = Vec::from_iter(order.iter().map(|tag| tag.client));
    assert_eq!(clients, [0, 0, 0, 1, 2, 3, 4, 5, 1, 2, 3, 4, 5, 1, 2, 3, 4, 5]);
    (0..6).for_each(|client| assert_eq!(fixture.received(client), b"+OK\r\n".repeat(3)));
}

#[test]
fn more_long_requests_than_the_door_can_hold_are_held_back_and_all_done() {
    let (clients, request) = (3 * HELD_BYTES_MAX / 2 / LONG_VALUE_BYTES, long_set());
    let mut fixture = Fixture::new(clients);
    let mut unsent = vec![request.chunks(256 << 10); clients];
    while (0..clients).any(|client| fixture.received(client) != b"+OK\r\n") {
        for (client, chunks) in unsent.iter_mut().enumerate() {
            assert!(!fixture.is_closed(client));
            if !fixture.sockets.paused.contains(&fixture.connections[client])
                && let Some(chunk) = chunks.next()
            {
                fixture.send(client, chunk);
            }
        }
        for tag in fixture.under_way() {
            fixture.answer_write(tag);
        }
        // The proxy has heard of no answer, and would fill up.
        let (door, network) = (&mut fixture.door, &mut fixture.sockets);
        if !door.proxy.has_room() {
            door.proxy = new_proxy(&door.server, door.ids.u64(..), network);
        }
        fixture.turn();
    }
}

#[test]
fn a_read_that_is_given_up_while_its_length_is_asked_for_holds_up_no_write() {
    let mut fixture = Fixture::new(3);
    (1..3).for_each(|client| fixture.send(client, b"get large\r\n"));
    fixture.send(0, &[&b"get large\r\n".repeat(32)[..], b"get"].concat());
    assert!(fixture.answer_read() && fixture.answer_read() && fixture.under_way().is_empty());
    assert!(fixture.in_proxy().into_iter().any(|tag| Tag::unpack(tag).client == 0));
    fixture.wait(Duration::from_millis(1900));
    fixture.send(0, b" small\r\n");
    assert!(fixture.under_way().is_empty());
    fixture.send(0, b"set k v\r\n");
    assert_eq!(fixture.under_way().len(), 1);
}

#[test]
fn more_long_requests_are_under_way_where_the_cluster_is_far() {
    let mut fixture = Fixture::new(1);
    fixture.send(0, &long_set().repeat(16));
    let counts = [(); 3].map(|()| {
        let tags = fixture.under_way();
        fixture.wait(Duration::from_millis(100));
        tags.iter().for_each(|tag| fixture.door.callers.finish(tag.pack(), Ok(Ok(Reply::Done))));
        fixture.turn();
        tags.len()
    });
    assert_eq!(counts, [2, 4, 8]);
}

#[test]
fn a_long_request_that_is_refused_while_it_waits_never_starts() {
    let mut fixture = Fixture::new(4);
    (0..3).for_each(|client| fixture.send(client, &long_set()));
    fixture.wait(Duration::from_millis(1900));
    assert!(fixture.received(1).starts_with(b"-UNKNOWN"));
    assert!(fixture.received(2).starts_with(b"-TRYAGAIN not done"));
    let client = fixture.door.callers.wake(2);
    client.hang_up();
    assert!(client.is_done());

    // The two that were given up keep their room until the proxy is done with them.
    fixture.send(3, &long_set());
    assert!(fixture.under_way().is_empty());
    fixture.answer_write(Tag { client: 0, number: 0 });
    assert_eq!(fixture.under_way().len(), 1);
}

#[test]
fn short_reads_wait_behind_few_long_replies_whoever_pipelines() {
    for (others, own) in [(32, 1), (32, 2), (1, 1), (1, 2)] {
        let mut fixture = Fixture::new(21);
        (0..20).for_each(|client| fixture.send(client, &b"get large\r\n".repeat(others)));
        fixture.send(20, &b"get small\r\n".repeat(own));
        // Two show that the replies are long, and the length and each read may be behind two more.
        let count = fixture.long_replies_before(20, &b"$1\r\nv\r\n".repeat(own));
        assert!(count <= 2 + 2 * (1 + own), "{count} of {others} each, before {own}");

        fixture.send(20, b"get small\r\n");
        assert!(fixture.long_replies_before(20, &b"$1\r\nv\r\n".repeat(own + 1)) <= 2);
    }
}

#[test]
fn a_door_that_drains_waits_out_a_pause_and_closes_with_the_last_reply() {
    let mut fixture = Fixture::new(2);
    fixture.wait(2 * PAUSE_MAX);
    fixture.send(0, b"echo 1\r\n");
    assert!(!fixture.door.drain());
    for request in [b"echo 2\r\n", b"echo 3\r\n", b"echo 4\r\n"] {
        fixture.wait(PAUSE_MAX / 2);
        assert_eq!([0, 1].map(|client| fixture.is_closed(client)), [false, true]);
        fixture.send(0, request);
    }
    // A client that waits for each reply would otherwise never fall silent.
    assert_eq!(fixture.received(0), b"$1\r\n1\r\n");
    fixture.wait(2 * PAUSE_MAX);
    assert_eq!(fixture.received(0), b"$1\r\n1\r\n$1\r\n2\r\n$1\r\n3\r\n$1\r\n4\r\n");
    assert!(fixture.is_closed(0) && fixture.door.drain());
}

#[test]
fn a_connection_that_is_never_silent_is_closed_without_an_error() {
    let mut fixture = Fixture::new(1);
    fixture.door.drain();
    let mut writes = 0;
    while !fixture.is_closed(0) {
        assert!(fixture.now <= DRAIN_PATIENCE + REVIEW_INTERVAL);
        fixture.send(0, b"set k v\r\n");
        fixture.answer_write(fixture.under_way()[0]);
        fixture.wait(PAUSE_MAX / 4);
        writes += 1;
    }
    assert!(fixture.now >= DRAIN_PATIENCE);
    assert_eq!(fixture.received(0), b"+OK\r\n".repeat(writes));
}

#[test]
fn a_lost_reply_is_unknown_if_its_transaction_has_changed_the_connection() {
    for (command, expected) in [("client setname n", "-UNKNOWN"), ("echo n", "not done")] {
        let mut fixture = Fixture::new(1);
        fixture.send(0, format!("multi\r\n{command}\r\nlrange l 0 -1\r\nexec\r\n").as_bytes());
        let reply = Reply::Redis(Response(ResponseKind::Attached(1)));
        let (tag, door) = (fixture.under_way()[0], &mut fixture.door);
        // Or the proxy would finish it again.
        door.proxy = new_proxy(&door.server, door.ids.u64(..), &mut fixture.sockets);
        door.callers.finish(tag.pack(), Ok(Ok(reply)));
        fixture.wait(READ_TIMEOUT + COMMAND_TIMEOUT);
        let received = String::from_utf8_lossy(fixture.received(0));
        assert!(received.contains(expected), "{received}");
    }
}

#[test]
fn the_read_of_a_wait_is_never_taken_back() {
    let mut fixture = Fixture::new(0);
    fixture.door.proxy.subscribe(&Command::read("k"), 7).unwrap();
    fixture.turn();
    assert_eq!(fixture.door.take_back(|_| true), []);
}
