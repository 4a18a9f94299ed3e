use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use psmr_transport::SendError;

use super::*;
use crate::wire::FakeNetwork;

const NAME: &str = "a.node.psmr";

fn address(worker: usize) -> Address {
    format!("127.0.0.1:{}", 7000 + worker).parse().unwrap()
}

#[derive(Debug, PartialEq)]
enum Seen {
    Accepted,
    Connected,
    Message(Vec<u8>),
    Closed,
}

struct Thread {
    local: LocalConnections,
    outer: FakeNetwork,
    wakes: Arc<AtomicUsize>,
    /// That of the last event.
    connection: ConnectionId,
}

impl Thread {
    fn network(&mut self) -> NodeNetwork<'_> {
        self.local.beside(&mut self.outer)
    }

    fn send(&mut self, parts: &[&[u8]]) -> Result<(), SendError> {
        let connection = self.connection;
        let result = self.network().send(connection, parts);
        self.local.flush();
        result
    }

    /// It pauses the connection at a message that says so.
    fn events(&mut self, side: Side, now: Duration) -> Vec<Seen> {
        let mut seen = Vec::new();
        self.local.deliver(side, &mut self.outer, now, &mut |network, event| {
            self.connection = event.connection();
            if let Event::Message { connection, bytes: b"pause" } = event {
                network.pause(connection);
            }
            seen.push(match event {
                Event::Accepted { .. } => Seen::Accepted,
                Event::Connected { .. } => Seen::Connected,
                Event::Message { bytes, .. } => Seen::Message(bytes.into()),
                _ => Seen::Closed,
            });
        });
        seen
    }
}

/// Two workers, of which the first has a door that is connected to the second.
fn connected() -> [Thread; 2] {
    let wakes = [(); 2].map(|()| Arc::new(AtomicUsize::new(0)));
    let bell = |wakes: Arc<AtomicUsize>| Doorbell::new(move || _ = wakes.fetch_add(1, Relaxed));
    let workers = (0..2).map(|worker| (address(worker), Arc::new(bell(wakes[worker].clone()))));
    let mut locals = LocalConnections::of_node(NAME, workers).into_iter();
    let [mut door, mut worker] = wakes.map(|wakes| Thread {
        local: locals.next().unwrap(),
        outer: FakeNetwork::default(),
        wakes,
        connection: ConnectionId::from_raw(0),
    });
    door.network().connect_named(&address(1), NAME);
    assert_eq!(door.events(Side::Dialled, Duration::ZERO), [Seen::Connected]);
    assert_eq!(worker.events(Side::Accepted, Duration::ZERO), [Seen::Accepted]);
    [door, worker]
}

fn message(text: &str) -> Seen {
    Seen::Message(text.into())
}

#[test]
fn only_the_nodes_own_workers_are_reached_in_memory() {
    let [mut door, mut worker] = connected();
    door.network().connect_named(&address(2), NAME);
    door.network().connect_named(&address(1), "b.node.psmr");
    assert_eq!(door.outer.0, [7002, 7001]);
    let connection = worker.connection;
    assert_eq!(worker.network().peer_names(connection), [NAME]);
}

#[test]
fn frames_keep_their_order_and_wake_a_worker_that_sleeps() {
    let [mut door, mut worker] = connected();
    let doorbell = worker.local.workers[1].doorbell.clone();
    doorbell.answer();
    assert!(doorbell.may_sleep() && worker.local.may_sleep(Duration::ZERO));
    [&[&b"o"[..], b"ne"][..], &[], &[b"three"]].iter().for_each(|parts| door.send(parts).unwrap());
    assert_eq!(worker.wakes.load(Relaxed), 1);
    assert!(!worker.local.may_sleep(Duration::ZERO));
    assert_eq!(worker.events(Side::Accepted, Duration::ZERO), ["one", "", "three"].map(message));
}

#[test]
fn a_pause_holds_frames_back_and_bounds_the_sender() {
    let [mut door, mut worker] = connected();
    ["pause", "next"].iter().for_each(|text| door.send(&[text.as_bytes()]).unwrap());
    assert_eq!(worker.events(Side::Accepted, Duration::ZERO), [message("pause")]);
    let large = vec![0; 4 << 20];
    let sent = (0..100).take_while(|_| door.send(&[&large]).is_ok()).count();
    assert_eq!((sent, door.send(&[])), (16, Err(SendError::Full)));
    assert!(worker.local.may_sleep(Duration::ZERO));

    let connection = worker.connection;
    worker.network().resume(connection);
    assert_eq!(worker.events(Side::Accepted, Duration::ZERO), [message("next")]);
    assert!(door.local.may_sleep(Duration::ZERO));
    assert_eq!(worker.events(Side::Accepted, Duration::ZERO).len(), sent);
    assert!(!door.local.may_sleep(Duration::ZERO), "it may have more to send");
    assert!(door.local.may_sleep(Duration::ZERO));
    assert_eq!(door.send(&[]), Ok(()));
}

#[test]
fn a_closed_connection_delivers_what_was_queued_and_is_dialled_again() {
    let [mut door, mut worker] = connected();
    let connection = worker.connection;
    worker.network().send(connection, &[b"refused"]).unwrap();
    worker.network().close(connection);
    assert_eq!(door.events(Side::Dialled, Duration::ZERO), [message("refused")]);
    assert_eq!(door.events(Side::Dialled, Duration::ZERO), [Seen::Closed]);
    assert_eq!(door.send(&[]), Err(SendError::Disconnected));
    assert_eq!(door.events(Side::Dialled, REDIAL_INTERVAL / 2), []);
    assert_eq!(door.events(Side::Dialled, REDIAL_INTERVAL), [Seen::Connected]);

    let connection = door.connection;
    door.network().close(connection);
    assert_eq!(worker.events(Side::Accepted, Duration::ZERO), [Seen::Accepted, Seen::Closed]);
    assert!(door.local.ends.is_empty() && worker.local.ends.is_empty());
}
