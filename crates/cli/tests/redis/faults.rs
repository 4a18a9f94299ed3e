//! Redis clients while nodes die, stall and come back.

use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::{fs, thread};

use psmr_local::Role;
use psmr_runtime::{Storage, admin};

use crate::doors::assert_starts;
use crate::support::{PATIENCE, Running, wait_until};
use crate::wire::Connection;

#[test]
fn counters_raised_through_a_surviving_node_end_exact_while_coordinators_are_killed() {
    let mut running = Running::redis_with(|options| {
        (options.nodes, options.roles, options.storage) = (4, vec![Role::Replica], Storage::Disk);
    });
    let (client, bursts, stop) = (running.connect(0), AtomicUsize::new(0), AtomicBool::new(false));
    let counts = thread::scope(|scope| {
        let counter = scope.spawn(|| count(client, &bursts, &stop));
        let striker = scope.spawn(|| {
            let let_it_count = || {
                let goal = bursts.load(Relaxed) + 5;
                wait_until("it counts", || bursts.load(Relaxed) > goal || counter.is_finished());
            };
            for stream in [0, 1, 2, 0] {
                let victim = coordinator(&running, stream);
                let_it_count();
                running.local.kill(&victim).unwrap();
                let_it_count();
                running.local.restart(&victim).unwrap();
                running.wait_ready();
            }
            counter
        });
        let counter = striker.join();
        stop.store(true, Relaxed);
        counter.unwrap().join().unwrap()
    });
    for (key, count) in counts.iter().enumerate() {
        let stored = running.connect(1).ask(&format!("get {key}")).parse().unwrap();
        assert!((count.last..=count.last + count.unknown).contains(&stored), "{stored}: {count:?}");
    }
    running.assert_replicas_agree();
}

#[derive(Clone, Copy, Debug, Default)]
struct Count {
    last: u64,
    /// Since then. There are none unless the machine is so slow that an election takes seconds.
    unknown: u64,
}

/// Raises counters in every group, and checks that each reply is one more than the last.
fn count(mut client: Connection, bursts: &AtomicUsize, stop: &AtomicBool) -> [Count; 8] {
    let mut counts = [Count::default(); 8];
    while !stop.load(Relaxed) {
        let replies = client.pipeline((0..32).map(|place| format!("incr {}", place % 8)));
        for (place, reply) in replies.iter().enumerate() {
            let count = &mut counts[place % 8];
            if reply.starts_with("-UNKNOWN") {
                count.unknown += 1;
            } else if !reply.contains(" not done: ") {
                let last: u64 = reply[1..].parse().expect(reply);
                assert!(
                    last > count.last && last <= count.last + count.unknown + 1,
                    "{last}: {count:?}"
                );
                *count = Count { last, unknown: 0 };
            }
        }
        bursts.fetch_add(1, Relaxed);
    }
    counts
}

fn coordinator(running: &Running, stream: usize) -> String {
    let mut name = None;
    wait_until("the stream has a coordinator", || {
        let mut status = admin::status(running.local.cluster(), PATIENCE).unwrap();
        name = status.streams[stream].coordinator.take();
        name.is_some()
    });
    name.unwrap()
}

#[test]
fn without_a_quorum_errors_tell_not_done_from_unknown() {
    let mut running = Running::redis_with(|options| options.storage = Storage::Disk);
    let (mut client, mut watcher) = (running.connect(0), running.connect(0));
    let sets = |name: &'static str| (0..8).map(move |key| format!("set {name}{key} v"));
    assert_eq!(client.pipeline(sets("served")), ["+OK"; 8]);

    // The door cannot tell a stalled coordinator from a slow one, so it sends it these.
    ["b", "c"].iter().for_each(|name| running.pause(name));
    let stalled = client.pipeline(sets("stalled").chain(["get served0".into()]));
    assert!(
        stalled.iter().any(|reply| reply.starts_with("-UNKNOWN outcome unknown")),
        "{stalled:?}"
    );
    assert_starts(&stalled[8], "-ERR not done");

    ["b", "c"].iter().for_each(|name| running.local.kill(name).unwrap());
    watcher.send(b"watch served0\r\n");
    wait_until("writes are known not to be done", || {
        client.ask("del served1").starts_with("-TRYAGAIN not done")
    });
    assert_starts(&watcher.read().to_string(), "-");
    assert_starts(&client.ask("set refused v"), "-TRYAGAIN not done");

    ["b", "c"].iter().for_each(|name| running.local.restart(name).unwrap());
    running.wait_ready();
    wait_until("it is served again", || client.ask("set again v") == "+OK");
    assert_eq!(client.ask("exists refused"), ":0");
    for (key, reply) in stalled[..8].iter().enumerate() {
        assert!(
            reply.starts_with("-UNKNOWN") || client.ask(&format!("exists stalled{key}")) == ":0"
        );
    }
    // Its keys may have changed while they were not watched.
    assert_eq!(watcher.pipeline(["multi", "del served0", "exec"])[2], "*-1");
}

#[test]
fn ping_fails_for_as_long_as_there_is_no_quorum() {
    let mut running = Running::redis();
    let mut client = running.connect(0);
    assert_eq!(client.pipeline(["ping", "ping again"]), ["+PONG", "again"]);
    ["b", "c"].iter().for_each(|name| running.pause(name));
    assert_starts(&client.ask("get key"), "-TRYAGAIN not done");
    // Whichever worker takes the connection.
    let mut others = [0; 8].map(|node| running.connect(node));
    others.iter_mut().for_each(|other| other.send(b"ping\r\n"));
    for reply in others.iter_mut().map(|other| other.read().to_string()) {
        assert_starts(&reply, "-TRYAGAIN not done");
        assert!(reply.contains("quorum"), "{reply}");
    }

    ["b", "c"].iter().for_each(|name| running.local.resume(name).unwrap());
    wait_until("it is served again", || client.ask("ping again") == "again");
}

#[test]
fn in_memory_the_doors_serve_the_cluster_that_their_nodes_form_anew() {
    let mut running = Running::redis();
    assert_eq!(running.connect(0).ask("set old 1"), "+OK");
    running.kill(&["a", "b"]);
    assert_starts(&running.connect(2).ask("get old"), "-TRYAGAIN not done");
    running.restart(&["a", "b"]);
    let mut clients = [0, 0, 0, 0, 1, 1, 1, 1].map(|node| {
        wait_until("the node listens", || {
            TcpStream::connect(("127.0.0.1", running.port(node))).is_ok()
        });
        running.connect(node)
    });
    // Meanwhile the doors meet what is left of the old cluster.
    assert_starts(&clients[7].ask("get old"), "-TRYAGAIN not done");
    running.kill(&["c"]);
    running.restart(&["c"]);
    running.wait_ready();
    for (number, client) in clients.iter_mut().enumerate() {
        wait_until("the door serves", || client.ask("dbsize").starts_with(':'));
        assert_eq!(
            client.pipeline(["exists old", "incr new"]),
            [":0", &format!(":{}", number + 1)]
        );
    }
}

#[test]
fn deadlines_watches_and_cursors_outlast_a_checkpoint_and_a_restart_of_every_replica() {
    let mut running = Running::redis_with(|options| {
        (options.roles, options.storage) = (vec![Role::Acceptor], Storage::Disk);
        options.extra_lines.push("log_bytes = '64KiB'".into());
    });
    let [mut client, mut calm, mut troubled] = [0; 3].map(|node| running.connect(node));
    client.pipeline(["mset a 1 b 2 c 3 d 4", "pexpireat d 4102444800123"]);
    assert_eq!([calm.ask("watch a absent"), troubled.ask("watch b")], ["+OK"; 2]);
    let cursor = client.call("scan 0 count 2").items()[0].to_string();

    let filler = format!("set filler {}", "x".repeat(8000));
    // The first may have begun before the commands above.
    for node in [1, 1, 2, 2] {
        let read = || fs::read(running.local.cluster().nodes[node].dir.join("checkpoint")).ok();
        let before = read();
        wait_until("there is a new checkpoint", || {
            client.ask(&filler) == "+OK" && read() != before
        });
    }
    ["b", "c"].iter().for_each(|name| running.local.kill(name).unwrap());
    ["b", "c"].iter().for_each(|name| running.local.restart(name).unwrap());
    running.wait_ready();

    assert_eq!(
        client.pipeline(["pexpiretime d", "del filler", &format!("scan {cursor}"), "set b 2"]),
        [":4102444800123", ":1", "[0, [c, d]]", "+OK"]
    );
    assert_eq!(calm.pipeline(["multi", "incr a", "exec"])[2], "[:2]");
    assert_eq!(troubled.pipeline(["multi", "incr b", "exec"])[2], "*-1");
    running.assert_replicas_agree();
}

#[test]
fn a_node_whose_redis_port_is_in_use_stops_and_says_so() {
    let mut running = Running::one_node();
    let (port, mut squatter) = (running.port(0), None);
    running.local.kill("a").unwrap();
    wait_until("the port is free", || {
        squatter = TcpListener::bind(("127.0.0.1", port)).ok();
        squatter.is_some()
    });
    running.local.restart("a").unwrap();
    wait_until("the node has stopped", || running.local.poll_exit().is_some());
    let log = running.local.log("a");
    assert!(log.contains(&format!("127.0.0.1:{port}: Address already in use")), "{log}");
}
