//! The simulated network keeps the promises that the real transport makes.

use psmr_transport::{ConnectionId, Event, Network};

use super::*;
use crate::trace::{Trace, Tracer};

const CLIENT: Thread = Thread::Client { index: 0 };
const WORKER: Thread = Thread::Worker { node: 0, index: 0 };

/// A client that is connected to a worker.
struct Pair {
    fabric: Fabric,
    now: Duration,
    dialled: ConnectionId,
    /// The worker's end of the latest connection.
    accepted: Option<ConnectionId>,
}

impl Pair {
    fn new() -> Self {
        let mut rng = Rng::with_seed(1);
        let setup = Setup { socket_bytes: 4, ..Setup::draw(&mut rng, "probe") };
        let (mut fabric, now) = (Fabric::new(&setup, rng), Duration::ZERO);
        fabric.listen(Site::first(0));
        let dialled = fabric.port(CLIENT, now).connect(&setup.cluster.nodes[0].address);
        let mut pair = Self { fabric, now, dialled, accepted: None };
        assert_eq!(pair.run(ms(100)), [["up"]; 2]);
        pair
    }

    fn port(&mut self, thread: Thread) -> Port<'_> {
        self.fabric.port(thread, self.now)
    }

    fn send(&mut self, text: &str) {
        let dialled = self.dialled;
        self.port(CLIENT).send(dialled, &[text.as_bytes()]).unwrap();
    }

    fn cut(&mut self, span: Duration) {
        let (from, to, until) = (CLIENT.into(), WORKER.into(), self.now + span);
        let obstacle = Obstacle { from, to, both_ways: true, effect: Effect::Cut, until };
        self.fabric.obstruct(obstacle, self.now);
    }

    /// What the client and the worker hear within `span`, each polling only when it is woken.
    fn run(&mut self, span: Duration) -> [Vec<String>; 2] {
        let (end, mut heard) = (self.now + span, [Vec::new(), Vec::new()]);
        loop {
            while let Some(thread) = self.fabric.pop_woken() {
                self.fabric.port(thread, self.now).poll(
                    &mut Tracer::new(Trace::Off),
                    |_, event| {
                        if let Event::Accepted { connection, .. } = event {
                            self.accepted = Some(connection);
                        }
                        heard[usize::from(thread == WORKER)].push(match event {
                            Event::Accepted { .. } | Event::Connected { .. } => "up".into(),
                            Event::Message { bytes, .. } => String::from_utf8_lossy(bytes).into(),
                            Event::Closed { .. } => "down".into(),
                            other => panic!("no port gives {other:?}"),
                        });
                    },
                );
            }
            self.now = self.fabric.next_at().min(end);
            if self.now == end {
                return heard;
            }
            self.fabric.advance(self.now);
        }
    }
}

#[test]
fn frames_outlast_a_short_cut_in_their_order() {
    let mut pair = Pair::new();
    let texts: Vec<_> = (0..50).map(|number| number.to_string()).collect();
    pair.cut(ms(1000));
    texts.iter().for_each(|text| pair.send(text));
    assert!(pair.run(ms(999))[1].is_empty());
    assert_eq!(pair.run(ms(1000)), [vec![], texts]);
}

#[test]
fn a_long_cut_breaks_the_connection_which_is_dialled_again() {
    let mut pair = Pair::new();
    pair.cut(ms(6000));
    pair.send("lost");
    let [mut client, worker] = pair.run(ms(10_000));
    client.dedup();
    assert_eq!([client, worker], [["down", "up"]; 2]);
}

#[test]
fn a_pause_holds_frames_back_and_gives_the_sender_a_backlog() {
    let mut pair = Pair::new();
    let (dialled, accepted) = (pair.dialled, pair.accepted.unwrap());
    pair.port(WORKER).pause(accepted);
    pair.send("ten bytes!");
    assert!(pair.run(ms(100))[1].is_empty());
    assert_eq!(pair.port(CLIENT).backlog(dialled), 6);
    pair.port(WORKER).resume(accepted);
    assert_eq!(pair.run(ms(100))[1], ["ten bytes!"]);
    assert_eq!(pair.port(CLIENT).backlog(dialled), 0);
}

#[test]
fn closing_sends_what_is_queued_and_ends_the_dialling() {
    let mut pair = Pair::new();
    let dialled = pair.dialled;
    pair.send("last");
    pair.port(CLIENT).close(dialled);
    assert_eq!(pair.run(ms(10_000)), [vec![], vec!["last", "down"]]);
}

#[test]
fn a_silent_crash_is_noticed_late() {
    let mut pair = Pair::new();
    pair.fabric.unplug(WORKER.into(), Host::Silent, pair.now);
    pair.fabric.listen(Site::first(0));
    pair.send("into the void");
    assert!(pair.run(ms(10)).iter().all(Vec::is_empty));
    assert_eq!(pair.run(SILENCE_MAX + ms(100)), [vec!["down", "up"], vec!["up"]]);
}
