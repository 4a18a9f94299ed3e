//! Pipelines and commands whose keys lie in several groups.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use crate::support::Running;
use crate::wire::{Reply, encode};

/// Sixteen keys, which lie in both groups.
fn keys() -> impl Iterator<Item = String> + Clone {
    (0..16).map(|number| format!("key{number}"))
}

fn slots(running: &Running) -> u64 {
    let status = running.status();
    status["streams"].as_array().unwrap().iter().map(|it| it["decided"].as_u64().unwrap()).sum()
}

#[test]
fn no_reader_sees_a_later_write_of_a_pipeline_without_the_earlier_ones() {
    let (running, is_over) = (Running::redis(), AtomicBool::new(false));
    let (mut writer, mut reader) = (running.connect(0), running.connect(1));
    writer.pipeline(keys().map(|key| format!("set {key} 0")));
    thread::scope(|scope| {
        scope.spawn(|| {
            let body = format!("set {{key0}}body {}", "x".repeat(300_000));
            for round in 1..=200 {
                let writes = keys().map(|key| format!("set {key} {round}"));
                writer.pipeline([body.clone()].into_iter().chain(writes));
            }
            is_over.store(true, Relaxed);
        });
        // The last key first, so each must be at least as new as the one before.
        let looks = Vec::from_iter(keys().map(|key| format!("get {key}")));
        let looks = || looks.iter().rev();
        for turn in (0..).take_while(|_| !is_over.load(Relaxed)) {
            let replies = match turn % 2 {
                0 => reader.pipeline(looks()),
                _ => looks().map(|line| reader.ask(line)).collect(),
            };
            let rounds = Vec::from_iter(replies.iter().map(|it| it.parse::<u32>().unwrap()));
            assert!(rounds.is_sorted(), "{rounds:?}");
        }
    });
}

#[test]
fn reads_of_several_groups_take_no_slot() {
    let running = Running::redis();
    let mut client = running.connect(0);
    client.pipeline(keys().map(|key| format!("set {key} {key}")));
    let names = Vec::from_iter(keys());
    let (before, all) = (slots(&running), names.join(" "));
    for _ in 0..100 {
        assert_eq!(client.ask(&format!("mget {all}")), format!("[{}]", names.join(", ")));
        assert_eq!(client.ask(&format!("exists {all} absent")), ":16");
        assert_eq!(client.pipeline(keys().map(|key| format!("get {key}"))), names);
    }
    // The replicas compare digests through the log, and may change their coordinators.
    assert!(slots(&running) < before + 50);
}

#[test]
fn reads_of_keys_with_deadlines_take_no_slot_and_see_them_expire() {
    let running = Running::redis();
    let mut client = running.connect(0);
    client.pipeline(keys().map(|key| format!("set {key} {key} ex 3600")));
    let (names, before) = (Vec::from_iter(keys()), slots(&running));
    for _ in 0..100 {
        assert_eq!(client.ask("get key1"), "key1");
        assert_eq!(client.pipeline(keys().map(|key| format!("get {key}"))), names);
    }
    assert!(slots(&running) < before + 50);

    // Nothing is written meanwhile, so the log's time alone would stand still.
    client.pipeline(keys().map(|key| format!("pexpire {key} 400")));
    thread::sleep(std::time::Duration::from_millis(500));
    assert_eq!(client.ask(&format!("exists {}", names.join(" "))), ":0");
}

#[test]
fn a_write_of_several_groups_that_does_not_fit_changes_none() {
    let running = Running::redis_with(|it| it.extra_lines.push("kv.memory_limit = '1MiB'".into()));
    let mut client = running.connect(0);
    let mut stored = 0;
    let refused = (0..).find(|round| {
        let pairs = keys().map(|key| format!("{key}.{round} {}", "v".repeat(100)));
        let reply = client.ask(&format!("mset {}", Vec::from_iter(pairs).join(" ")));
        stored += 16 * usize::from(reply == "+OK");
        reply.starts_with("-OOM")
    });
    assert!(refused > Some(350), "{refused:?}");
    assert_eq!(client.ask("dbsize"), format!(":{stored}"));
    running.assert_replicas_agree();
}

#[test]
fn a_read_that_would_gather_gigabytes_is_answered_in_little_memory() {
    const VALUE_BYTES: usize = 2 << 20;
    let mut running = Running::one_node();
    let mut client = running.connect(0);
    client.pipeline(keys().map(|key| format!("set {key} {}", "v".repeat(VALUE_BYTES))));
    let many = Vec::from_iter(keys().cycle().take(2000)).join(" ");
    client.send(&encode(format!("mget {many}").split(' ')));
    assert_eq!(client.read_line(), "*2000");
    (0..50).for_each(|_| assert!(client.read() == Reply::Bulk(vec![b'v'; VALUE_BYTES])));
    assert!(running.resident_bytes_peak("a") < 512 << 20);
}
