//! The client commands against a healthy cluster.

use std::io;

use psmr_kvstore::Command;

use crate::support::{Run, Running};

#[test]
fn the_exit_status_says_what_the_store_answered() {
    let running = Running::start();
    for words in ["kv read key", "kv update key value", "kv delete key"] {
        running.psmr(words).fails(1, "no such key");
    }
    assert_eq!(running.psmr("kv insert key first").succeeds(), "");
    running.psmr("kv insert key second").fails(1, "exists");
    assert_eq!(running.psmr("kv read key").succeeds(), "first\n");
    running.psmr("kv put key other").succeeds();
    assert_eq!(running.psmr("kv get key").succeeds(), "other\n");
    running.psmr("kv update key third").succeeds();
    assert_eq!(running.psmr("kv read key").succeeds(), "third\n");
    running.psmr("kv delete key").succeeds();
    running.psmr("kv read key").fails(1, "no such key");
}

#[test]
fn cluster_options_go_anywhere_and_beat_the_environment() {
    let running = Running::start();
    for words in [
        "--config cluster.toml --timeout 60 kv read key",
        "kv --config cluster.toml read --timeout=60 key",
        "kv read key --timeout 59.5 --config cluster.toml",
    ] {
        running.home.psmr(words).env("PSMR_CONFIG", "missing.toml").fails(1, "no such key");
    }
    running.home.psmr("kv insert --config cluster.toml key --timeout 60 value").succeeds();
    assert_eq!(running.psmr("kv read key").succeeds(), "value\n");
}

#[test]
fn keys_and_values_are_any_bytes() {
    let running = Running::start();
    let entries: [(&[u8], &[u8]); 4] =
        [(b"-k", b"-5"), (b"--key", b"-"), (b"", b""), (b"\xff\t\x1b[2J", b"two\nlines\\\xfe")];
    for (key, value) in entries {
        running.psmr("kv insert").bytes(key).bytes(value).succeeds();
        assert_eq!(running.psmr("kv read").bytes(key).exits(0).stdout, [value, b"\n"].concat());
    }
    running.psmr("kv insert -- --config --help").succeeds();
    assert_eq!(running.psmr("kv read -- --config").succeeds(), "--help\n");

    let listed = running.psmr("kv range a").bytes(b"\xff\xff").succeeds();
    assert_eq!(listed, "\\xff\\x09\\x1b[2J\ttwo\\x0alines\\\\\\xfe\n");
    running.psmr("kv read").bytes(b"\x1b[2J").fails(1, r"\x1b[2J");
}

#[test]
fn the_largest_keys_and_values_arrive_whole() {
    let mut running = Running::start();
    let key = [b'k'; 4 << 10];
    for verb in ["insert", "update"] {
        let mut value = vec![0; 16 << 20];
        fastrand::fill(&mut value);
        running.psmr(&format!("kv {verb} --stdin")).bytes(&key).input(&value).succeeds();
        assert!(running.psmr("kv read --raw").bytes(&key).exits(0).stdout == value);
    }
    running.assert_healthy();
}

#[test]
fn a_range_lists_every_page_in_order() {
    let running = Running::start();
    let client = running.client();
    let keys: Vec<String> = (0..2500).map(|number| format!("{number:04}")).collect();
    let insert = |key: &String| client.submit(Command::insert(key.as_bytes(), b"v".as_slice()));
    for call in keys.iter().rev().map(insert).collect::<Vec<_>>() {
        call.wait().unwrap().unwrap();
    }

    let lines = |keys: &[String]| keys.iter().map(|key| format!("{key}\tv\n")).collect::<String>();
    assert_eq!(running.psmr("kv range 0 9").succeeds(), lines(&keys));
    assert_eq!(running.psmr("kv range 0010 0013").succeeds(), lines(&keys[10..13]));
    assert_eq!(running.psmr("kv range 0 9 --limit 1500").succeeds(), lines(&keys[..1500]));
    assert_eq!(running.psmr("kv range 9 0").succeeds(), "");
}

#[test]
fn a_closed_pipe_is_no_failure() {
    let running = Running::start();
    running.psmr("kv insert key value").succeeds();
    let closed = || io::pipe().unwrap().1;
    for words in ["kv read key", "kv range a z", "status", "status --json", "check", "--help"] {
        running.psmr(words).stdout(closed()).stderr(closed()).exits(0);
    }
    running.psmr("kv read other").stdout(closed()).stderr(closed()).exits(1);
}

#[test]
fn status_has_the_fields_that_scripts_rely_on() {
    let running = Running::start();
    let status = running.psmr("status --json --timeout 60").json();
    for (index, name) in ["a", "b", "c"].into_iter().enumerate() {
        let node = &status["nodes"][index];
        assert!(node["name"] == name && node["up"] == true && node["voting"] == true, "{node}");
        assert!(node["io"].is_string(), "{node}");
    }
    for (index, name) in ["0", "1", "all"].into_iter().enumerate() {
        let stream = &status["streams"][index];
        assert!(stream["name"] == name && stream["decided"].is_u64(), "{stream}");
        assert!(stream.get("coordinator").is_some(), "{stream}");
    }
}

#[test]
fn bench_measures_a_given_cluster_or_its_own() {
    let running = Running::start();
    let words = "bench run --json --keys 500 --clients 2 --window 8 --seconds 1 --warm-up 0";
    for report in [
        running.psmr(&format!("{words} --workload mixed --config cluster.toml")).json(),
        running.home.psmr(&format!("{words} --memory --workers 1 --io epoll")).json(),
    ] {
        assert!(report["errors"] == 0 && report["io"].is_string(), "{report}");
        for figure in ["commands_per_second", "p50_us", "p99_us", "server_cpu_seconds"] {
            assert!(report[figure].is_number(), "{figure} in {report}");
        }
    }
    running
        .psmr("bench run --workers 4 --config cluster.toml")
        .fails(2, "cannot change the cluster");
    running.home.psmr("bench run --keys 0").fails(2, "keys must be");
}
