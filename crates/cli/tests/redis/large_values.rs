//! Values of the largest size, in every type and on every way.

use std::fs;

use psmr_kvstore::limits::VALUE_BYTES_MAX;
use psmr_kvstore::{Command, Reply as Native};
use psmr_runtime::Storage;

use crate::support::{NODES, Run, Running, wait_for};
use crate::wire::{Connection, Reply, encode};

fn largest_value(seed: u64) -> Vec<u8> {
    let mut value = vec![0; VALUE_BYTES_MAX];
    fastrand::Rng::with_seed(seed).fill(&mut value);
    value
}

/// Sends `line` with `value` in place of its `V`. `None` if the machine is too busy to answer in time.
#[track_caller]
fn try_call_with(client: &mut Connection, line: &str, value: &[u8]) -> Option<Reply> {
    let words = line.split(' ').map(|word| if word == "V" { value } else { word.as_bytes() });
    client.send(&encode(words));
    Some(client.read()).filter(|reply| !is_timeout(reply))
}

/// The same until it is answered, for a command that may run twice.
#[track_caller]
fn call_with(client: &mut Connection, line: &str, value: &[u8]) -> Reply {
    wait_for("the cluster answers in time", || try_call_with(client, line, value))
}

fn is_timeout(reply: &Reply) -> bool {
    matches!(reply, Reply::Line(line) if line.contains("no answer within"))
}

fn holds(reply: &Reply, value: &[u8]) -> bool {
    match reply {
        Reply::Bulk(bytes) => bytes == value,
        Reply::Array(items) => items.iter().any(|item| holds(item, value)),
        _ => false,
    }
}

#[test]
fn every_type_takes_the_largest_value_and_gives_it_back() {
    let (running, value) = (Running::one_node(), largest_value(1));
    let mut client = running.connect(0);
    for (write, read) in [
        ("set k V ex 1000", "getex k"),
        ("hset k f V", "hget k f"),
        ("hset k V 1", "hkeys k"),
        ("rpush k V", "brpop k 1"),
        ("sadd k V", "spop k"),
        ("zadd k 1 V", "zrange k 0 -1 withscores"),
        ("xadd k * f V", "xread streams k 0"),
        ("eval redis.call('set',KEYS[1],ARGV[1]) 1 k V", "eval return(redis.call('get','k')) 1 k"),
    ] {
        let [_, written, found] = wait_for("the cluster answers in time", || {
            let mut call = |line| try_call_with(&mut client, line, &value);
            Some([call("del k")?, call(write)?, call(read)?])
        });
        assert!(!written.to_string().starts_with('-'), "{write}");
        assert!(holds(&found, &value), "{read}");
    }
    let mut call = |line: &str| call_with(&mut client, line, &value);
    call("del k");
    let last_bit = 8 * VALUE_BYTES_MAX - 1;
    call(&format!("setbit k {last_bit} 1"));
    assert_eq!(call("bitpos k 1").to_string(), format!(":{last_bit}"));
    assert!(call(&format!("setbit k {} 1", last_bit + 1)).to_string().contains("out of range"));
}

#[test]
fn the_largest_value_is_published_dumped_and_imported() {
    let (running, value) = (Running::one_node(), largest_value(2));
    let (mut client, mut channel) = (running.connect(0), 0);
    let mut subscriber = wait_for("the cluster answers in time", || {
        let mut subscriber = running.connect(0);
        channel += 1;
        try_call_with(&mut subscriber, &format!("subscribe {channel}"), &[])?;
        for _ in 0..3 {
            let count = try_call_with(&mut client, &format!("publish {channel} V"), &value)?;
            assert_eq!(count.to_string(), ":1");
        }
        Some(subscriber)
    });
    (0..3).for_each(|_| assert!(holds(&subscriber.read(), &value)));

    call_with(&mut client, "set original V", &value);
    let Reply::Bulk(payload) = client.call("dump original") else { panic!("no payload") };
    assert_eq!(call_with(&mut client, "restore copy 0 V replace", &payload).to_string(), "+OK");
    let file = running.home.path().join("store.rdb");
    running.psmr("export").arg(&file).succeeds();

    let other = Running::one_node();
    other.psmr("import").arg(&file).succeeds();
    assert!(other.client().call(Command::read("copy")) == Ok(Ok(Native::Value(value.into()))));
}

#[test]
fn the_largest_values_cause_no_election_and_outlast_kills_and_an_empty_disk() {
    let mut running = Running::redis_with(|options| options.storage = Storage::Disk);
    let values = [3, 4, 5].map(largest_value);
    let write_all = |running: &Running, round: usize| {
        let mut client = running.connect(0);
        for (key, value) in values.iter().enumerate() {
            let reply = call_with(&mut client, &format!("set {round}.{key} V"), value);
            assert_eq!(reply.to_string(), "+OK");
        }
    };
    let logged = |text: &str| NODES.map(|name| running.local.log(name).matches(text).count());
    // A new cluster may still be spreading its coordinators.
    let is_calm = (0..3).any(|_| {
        let before = logged("no longer coordinating");
        write_all(&running, 0);
        logged("no longer coordinating") == before
    });
    assert!(is_calm && logged("does not keep up") == [0; 3]);

    running.kill(&["b"]);
    write_all(&running, 1);
    running.restart(&["b"]);
    running.wait_ready();
    running.kill(&["c"]);
    fs::remove_dir_all(running.folder("c")).unwrap();
    running.restart(&["c"]);
    running.wait_ready();
    running.kill(&NODES);
    running.restart(&NODES);
    running.wait_ready();

    let mut client = running.connect(2);
    for (round, key) in [0, 1].into_iter().flat_map(|round| [0, 1, 2].map(|key| (round, key))) {
        assert!(holds(&call_with(&mut client, &format!("get {round}.{key}"), &[]), &values[key]));
    }
    running.assert_replicas_agree();
}
