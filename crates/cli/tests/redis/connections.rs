//! Clients that are many, slow, gone, or no Redis clients at all.

use std::fs;
use std::io::Write;
use std::net::Shutdown;
use std::slice;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use psmr_kvstore::redis::limits::{CLIENTS_MAX, HELD_BYTES_MAX, READ_AHEAD_BYTES_MAX};
use psmr_runtime::Io;

use crate::doors::assert_starts;
use crate::support::{Running, skip, wait_until};
use crate::wire::{Connection, Reply, encode};

const ECHO_BYTES: usize = 64 << 10;
const LONG_VALUE_BYTES: usize = 2 << 20;

/// Requests whose replies are as long.
fn echoes(bytes: usize) -> Vec<u8> {
    encode([&b"echo"[..], &[b'x'; ECHO_BYTES]]).repeat(bytes / ECHO_BYTES)
}

#[track_caller]
fn assert_served(client: &mut Connection) {
    assert_eq!(client.pipeline(["set probe 1", "getdel probe"]), ["+OK", "1"]);
}

#[track_caller]
fn wait_for_clients(client: &mut Connection, count: usize) {
    let line = format!("connected_clients:{count}\\r");
    wait_until("the others are gone", || client.ask("info clients").contains(&line));
}

#[test]
fn thousands_of_connections_are_served_in_little_memory_up_to_the_limit() {
    let (_, files_max) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    if files_max < 16_384 {
        return skip("leave to open 16,384 files");
    }
    setrlimit(Resource::RLIMIT_NOFILE, files_max, files_max).unwrap();
    let mut running = Running::one_node();
    let mut clients = Vec::new();
    while clients.len() < CLIENTS_MAX {
        let mut more = Vec::from_iter((0..1000).map(|_| running.connect(0)));
        more.iter_mut().for_each(|client| client.send(b"incr count\r\n"));
        more.iter_mut().for_each(|client| assert!(client.read().integer().is_some()));
        clients.extend(more);
    }
    assert_eq!(clients[0].ask("get count"), CLIENTS_MAX.to_string());
    assert_eq!(running.connect(0).last_words(), "-ERR max number of clients reached\r\n");
    let peak = running.resident_bytes_peak("a");
    assert!(peak < 128 << 20, "{peak}");

    clients.truncate(1);
    wait_for_clients(&mut clients[0], 1);
    assert_served(&mut running.connect(0));
}

#[test]
fn a_client_that_does_not_read_is_held_back_and_loses_nothing() {
    for io in [Io::Auto, Io::Epoll] {
        let running = Running::redis_with(|options| (options.nodes, options.io) = (1, io));
        let mut deaf = running.connect(0);
        deaf.send(&echoes(READ_AHEAD_BYTES_MAX));
        // No more is taken than fits in the kernel's buffers.
        deaf.stream().set_write_timeout(Some(Duration::from_millis(500))).unwrap();
        let megabyte = echoes(1 << 20);
        assert!((0..128).any(|_| deaf.stream().write(&megabyte).ok() != Some(megabyte.len())));

        assert_served(&mut running.connect(0));
        for _ in 0..READ_AHEAD_BYTES_MAX / ECHO_BYTES {
            assert!(deaf.read() == Reply::Bulk(vec![b'x'; ECHO_BYTES]));
        }
    }
}

#[test]
fn a_client_that_asks_for_gigabytes_and_never_reads_takes_bounded_memory() {
    let mut running = Running::redis_with(|options| (options.nodes, options.workers) = (1, 1));
    let [mut deaf, mut client] = [0; 2].map(|node| running.connect(node));
    assert_eq!(client.ask(&format!("setrange large {} x", LONG_VALUE_BYTES - 1)), ":2097152");
    deaf.send(&[b"incr begun\r\n", &b"get large\r\n".repeat(5000)[..], b"incr ended\r\n"].concat());
    wait_until("its commands have begun", || client.ask("get begun") == "1");
    (0..200).for_each(|_| assert_served(&mut client));

    assert_eq!(client.ask("exists ended"), ":0");
    let peak = running.resident_bytes_peak("a");
    assert!(peak < HELD_BYTES_MAX, "{peak}");
    wait_for_clients(&mut client, 2);
    drop(deaf);
    wait_for_clients(&mut client, 1);
}

#[test]
fn clients_that_pipeline_long_replies_and_read_none_put_few_commands_before_others() {
    let running = Running::redis();
    let mut client = running.connect(0);
    let fill = format!("setrange {{1}}large {} x", LONG_VALUE_BYTES - 1);
    assert_eq!(client.pipeline([&fill, "set {1}small 1"]), [":2097152", "+OK"]);
    let requests = [b"incr begun\r\n", &b"get {1}large\r\n".repeat(32)[..], b"incr ended\r\n"];
    let mut deaf = Vec::from_iter((0..100).map(|_| running.connect(0)));
    deaf.iter_mut().for_each(|deaf| deaf.send(&requests.concat()));
    wait_until("they have all begun", || client.ask("get begun") == "100");
    (0..200).for_each(|_| assert_eq!(client.ask("get {1}small"), "1"));
    assert_eq!(client.ask("exists ended"), ":0");
}

/// Has the connection's window of reads grow to its full size.
fn earn_depth(client: &mut Connection) {
    client.pipeline(["get absent"; 1500]);
}

#[test]
fn deep_pipelines_whose_replies_turn_long_and_are_not_read_hold_nobody_up() {
    let running = Running::redis();
    let mut client = running.connect(0);
    let fill = format!("setrange {{1}}large {} x", LONG_VALUE_BYTES - 1);
    assert_eq!(client.pipeline([&fill, "set {1}small 1"]), [":2097152", "+OK"]);
    let mut deaf = Vec::from_iter((0..30).map(|_| running.connect(0)));
    deaf.iter_mut().for_each(earn_depth);
    let requests = [b"incr begun\r\n", &b"get {1}large\r\n".repeat(500)[..]].concat();
    deaf.iter_mut().for_each(|deaf| deaf.send(&requests));
    wait_until("they have all begun", || client.ask("get begun") == "30");
    (0..200).for_each(|_| assert_eq!(client.ask("get {1}small"), "1"));
    // None has had enough replies to be closed for them.
    assert!(client.ask("info clients").contains("connected_clients:31\\r"));
}

#[test]
fn a_deep_pipeline_whose_replies_turn_long_keeps_each_keys_order() {
    let running = Running::redis();
    let mut client = running.connect(0);
    earn_depth(&mut client);
    let size = 256 << 10;
    client.pipeline((0..4).map(|key| format!("setrange {key} {} x", size - 1)));
    let reads = (0..60).map(|place| format!("get {}", place % 4));
    let lines = reads.clone().chain(["append 0 y".into()]).chain(reads);
    client.send(&Vec::from_iter(lines.flat_map(|line| encode(line.split(' ')))));
    for place in 0..=120 {
        let is_appended = place >= 60 && (place == 60 || place % 4 == 1);
        let length = match client.read() {
            Reply::Bulk(value) => value.len(),
            other => other.integer().unwrap() as usize,
        };
        assert_eq!(length, size + usize::from(is_appended), "{place}");
    }
}

#[test]
fn when_many_clients_do_not_read_those_that_hold_the_most_are_closed() {
    let mut running = Running::redis_with(|options| (options.nodes, options.workers) = (1, 1));
    let (mut client, requests) = (running.connect(0), echoes(READ_AHEAD_BYTES_MAX));
    let mut deaf = Vec::new();
    for _ in 0..3 * HELD_BYTES_MAX / READ_AHEAD_BYTES_MAX {
        // This one may be among those that are closed.
        let _ = deaf.push_mut(running.connect(0)).stream().write_all(&requests);
        assert_served(&mut client);
    }
    running.wait_for_log("a", "closed the Redis connection from 127.0.0.1");
    let peak = running.resident_bytes_peak("a");
    assert!(peak < 2 * HELD_BYTES_MAX, "{peak}");
}

#[test]
fn a_client_that_has_ended_its_half_gets_every_reply() {
    let running = Running::one_node();
    let mut client = running.connect(0);
    client
        .send(&[&b"incr count\r\n".repeat(20_000)[..], b"*2\r\n$4\r\nincr\r\n$5\r\ncou"].concat());
    client.stream().shutdown(Shutdown::Write).unwrap();
    let expected = String::from_iter((1..=20_000).map(|count| format!(":{count}\r\n")));
    assert!(client.last_words() == expected);
}

#[test]
fn clients_that_vanish_leave_no_transaction_and_no_reply_behind() {
    let running = Running::one_node();
    for _ in 0..100 {
        let requests =
            "incr count\r\n".repeat(100) + "watch count\r\nmulti\r\nset unfinished v\r\n";
        running.connect(0).send(requests.as_bytes());
        assert_served(&mut running.connect(0));
    }
    let mut client = running.connect(0);
    wait_for_clients(&mut client, 1);
    assert_eq!(client.ask("exists unfinished"), ":0");
}

#[test]
fn a_connection_ends_after_quit_nonsense_or_http_and_nothing_after_that_runs() {
    let running = Running::one_node();
    for (request, replies) in [
        ("set a 1\r\nquit\r\n", "+OK\r\n+OK\r\n"),
        ("get a\r\n*1\r\n:1\r\n", "$1\r\n1\r\n-ERR Protocol error: expected '$', got ':'\r\n"),
        ("POST / HTTP/1.1\r\nHost: localhost\r\n\r\n", ""),
        (
            "GET / HTTP/1.1\r\nHost: localhost\r\n\r\n",
            "-ERR wrong number of arguments for 'get' command\r\n",
        ),
    ] {
        let mut client = running.connect(0);
        client.send(format!("{request}set smuggled v\r\n").as_bytes());
        assert_eq!(client.last_words(), replies);
    }
    assert_eq!(running.connect(0).ask("keys *"), "[a]");
}

#[test]
fn clients_of_all_workers_are_listed_by_their_names() {
    let running = Running::one_node();
    let mut clients = ["one", "two", "three"].map(|name| {
        let mut client = running.connect(0);
        assert_eq!(client.ask(&format!("client setname {name}")), "+OK");
        client
    });
    let id = clients[1].call("client id").integer().unwrap();
    assert_eq!(clients[0].ask("client list type normal").matches(" name=").count(), 3);
    let chosen = clients[0].ask(&format!("client list id {id} 99"));
    assert!(chosen.matches(" name=").count() == 1 && chosen.contains(" name=two "), "{chosen}");
}

#[test]
fn replies_can_be_turned_off_and_other_types_are_refused_in_words() {
    let running = Running::one_node();
    let mut client = running.connect(0);
    client
        .send(b"client reply off\r\nincr n\r\nclient reply on\r\nclient reply skip\r\nincr n\r\n");
    assert_eq!(client.read().to_string(), "+OK");
    assert_eq!(client.ask("incr n"), ":3");
    assert_starts(&client.ask("pfadd h v"), "-ERR unknown command 'pfadd': psmr has no geospatial");
}

#[test]
fn coordinators_move_to_the_node_that_the_clients_use() {
    let running = Running::redis();
    let keys = Vec::from_iter((0..20).map(|key| format!("incr {key}")));
    let mut count = 0;
    for (node, name) in [(2, "c"), (1, "b")] {
        let mut client = running.connect(node);
        wait_until("the groups' coordinators have moved", || {
            for key in &keys {
                let replies = (0..100).map(|_| client.pipeline(slice::from_ref(key)));
                assert!(replies.eq((count + 1..=count + 100).map(|count| [format!(":{count}")])));
            }
            count += 100;
            (0..2).all(|stream| running.coordinator(stream) == name)
        });
        wait_until("that of `all` has moved", || {
            for _ in 0..500 {
                count += 1;
                assert_eq!(client.pipeline(&keys), vec![format!(":{count}"); keys.len()]);
            }
            running.coordinator(2) == name
        });
    }
}

#[test]
fn a_door_needs_no_socket_to_its_own_node() {
    let running = Running::one_node();
    let mut client = running.connect(0);
    let writes = Vec::from_iter((0..20).map(|key| format!("incr {key}")));
    assert_eq!(client.pipeline(&writes), vec![":1"; writes.len()]);
    let is_dialled = |port: u16| {
        let established = format!(" 0100007F:{port:04X} 01 ");
        fs::read_to_string("/proc/net/tcp").unwrap().contains(&established)
    };
    assert!(is_dialled(running.port(0)));
    let worker = running.local.cluster().nodes[0].worker_address(1).port();
    wait_until("nobody is connected to the second worker", || !is_dialled(worker));
}
