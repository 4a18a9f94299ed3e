//! What Redis clients see of the store: its data, their own order, deadlines and scans.

use std::collections::BTreeSet;

use crate::doors::assert_starts;
use crate::support::{Run, Running, wait_until};

#[test]
fn redis_clients_and_psmr_kv_see_the_same_data() {
    let running = Running::redis();
    running.psmr("kv insert native 41 --timeout 60").succeeds();
    assert_eq!(running.connect(0).pipeline(["incr native", "set guest x"]), [":42", "+OK"]);
    assert_eq!(running.psmr("kv read native --timeout 60").succeeds(), "42\n");
    running.psmr("kv delete guest --timeout 60").succeeds();
    assert_eq!(running.connect(2).ask("keys *"), "[native]");
    assert_eq!(running.connect(0).ask("lpush list x"), ":1");
    let refusal = running.psmr("kv read list --timeout 60").exits(1).stderr;
    let refusal = String::from_utf8(refusal).unwrap();
    assert!(refusal.contains("the key holds a hash, list"), "{refusal}");
}

#[test]
fn a_pipeline_keeps_each_keys_order_across_groups() {
    let running = Running::redis();
    let (mut lines, mut expected) = (Vec::new(), Vec::new());
    for round in 0..500 {
        let (one, other, next) = (round % 7, 7 + round % 5, round + 1);
        for (line, reply) in [
            (format!("mset {one} {round} {other} {round}"), "+OK".into()),
            (format!("get {one}"), format!("{round}")),
            (format!("incr {one}"), format!(":{next}")),
            (format!("echo {round}"), format!("{round}")),
            (format!("mget {one} {other}"), format!("[{next}, {round}]")),
            (format!("rename {one} {other}"), "+OK".into()),
            (format!("getdel {other}"), format!("{next}")),
            ("dbsize".into(), ":0".into()),
        ] {
            lines.push(line);
            expected.push(reply);
        }
    }
    assert_eq!(running.connect(0).pipeline(lines), expected);
}

#[test]
fn an_expired_key_is_absent_to_every_client() {
    for layout in ["partitioned", "shared"] {
        let running = Running::redis_with(|options| {
            options.extra_lines.push(format!("kv.layout = '{layout}'"));
        });
        let mut client = running.connect(0);
        client.pipeline(["set later v pxat 4102444800500", "set soon v", "watch soon"]);
        assert_eq!(running.connect(1).ask("pexpire soon 20"), ":1");
        wait_until("the key has expired", || client.ask("get soon") == "$-1");

        for words in ["kv update soon w", "kv read soon", "kv delete soon"] {
            running.psmr(&format!("{words} --timeout 60")).exits(1);
        }
        assert!(!running.psmr("kv range a z --timeout 60").succeeds().contains("soon"));
        assert_eq!(
            client.pipeline(["ttl soon", "dbsize", "keys *", "randomkey", "multi", "exec"]),
            [":-2", ":1", "[later]", "later", "+OK", "*-1"]
        );
        running.psmr("kv insert soon w --timeout 60").succeeds();
        running.psmr("kv update later w --timeout 60").succeeds();
        assert_eq!(client.pipeline(["ttl soon", "expiretime later"]), [":-1", ":4102444801"]);
        running.assert_replicas_agree();
    }
}

#[test]
fn a_key_that_expires_while_it_is_watched_counts_as_changed() {
    let running = Running::one_node();
    let mut client = running.connect(0);
    // On a crowded machine the key may be gone before it is watched.
    wait_until("the key is watched in time", || {
        client.pipeline(["unwatch", "set key v px 200", "watch key", "get key"])[3] == "v"
    });
    wait_until("the key has expired", || client.ask("exists key") == ":0");
    assert_eq!(client.pipeline(["multi", "exec"]), ["+OK", "*-1"]);
}

#[test]
fn expired_keys_are_reclaimed_untouched_so_a_full_store_has_room_again() {
    // Each with what it charges for one of the keys below, and for "k" without its value.
    for (layout, entry_bytes, last_bytes) in [("partitioned", 74, 65), ("shared", 176, 162)] {
        let limit = 1000 * entry_bytes;
        let running = Running::redis_with(|options| {
            let settings = format!("kv = {{ layout = '{layout}', memory_limit = {limit} }}");
            options.extra_lines.push(settings);
        });
        let mut client = running.connect(0);
        // Half of them share a partition, which takes several commands to empty.
        let keys =
            (0..500).flat_map(|number| [format!("{{t}}{number:03}"), format!("{number:06}")]);
        let replies = client.pipeline(keys.clone().map(|key| format!("set {key} four")));
        assert_eq!(replies, ["+OK"; 1000]);
        assert_starts(&client.ask("set more x"), "-OOM");

        client.pipeline(keys.map(|key| format!("pexpire {key} 50")));
        let all_the_room = format!("set k {}", "x".repeat(limit - last_bytes));
        wait_until("there is room", || client.ask(&all_the_room) == "+OK");
        running.assert_replicas_agree();
    }
}

#[test]
fn a_new_memory_limit_shows_and_outlasts_a_flush() {
    let running = Running::redis_with(|it| it.extra_lines.push("kv.memory_limit = 5".into()));
    let mut client = running.connect(1);
    running.psmr("limit 74").succeeds();
    let replies = client.pipeline(["flushall", "set key 4567890", "set k v"]);
    assert_eq!(replies[1], "+OK");
    assert_starts(&replies[2], "-OOM");
    wait_until("the door knows it", || client.ask("info memory").contains("maxmemory:74"));
}

#[test]
fn a_scan_through_all_nodes_finds_each_lasting_key_once_while_others_change() {
    let running = Running::redis();
    let mut clients = [0, 1, 2].map(|node| running.connect(node));
    let lasting = Vec::from_iter((0..300).map(|number| format!("{number:03}")));
    clients[0].pipeline(lasting.iter().map(|key| format!("mset {key} v {key}+ v")));

    let mut rng = fastrand::Rng::with_seed(1);
    let (mut cursor, mut found, mut gone) = ("0".to_owned(), Vec::new(), BTreeSet::new());
    for turn in 0.. {
        let client = &mut clients[turn % 3];
        let page = client.call(&format!("scan {cursor} count 7"));
        let keys = Vec::from_iter(page.items()[1].items().iter().map(ToString::to_string));
        assert!(keys.iter().all(|key| !gone.contains(key)), "{keys:?}");
        found.extend(keys);
        cursor = page.items()[0].to_string();
        if cursor == "0" {
            break;
        }
        // The first of these is often the very key that the cursor stands at.
        let next = format!("{}+", &found.last().unwrap()[..3]);
        let (old, new) = (format!("{:03}+", rng.u16(..300)), format!("{:03}-", rng.u16(..300)));
        client.pipeline([format!("del {next} {old}"), format!("set {new} v")]);
        gone.extend([next, old]);
    }
    found.retain(|key| key.len() == 3);
    assert_eq!(found, lasting);
}
