//! One node's wall clock is wrong, by libfaketime.

use std::env::consts::ARCH;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;

use crate::support::{Run, Running, has, wait_until};

/// A cluster whose node b coordinates a stream, serves metrics, and has a clock that can be set.
fn start() -> Option<Running> {
    has("libfaketime", Path::new(&library()).exists()).then_some(())?;
    let mut running = Running::redis_with(|options| options.storage = Default::default());
    let metrics = format!("name = \"b\"\nmetrics = \"{}\"", running.spare_address(3));
    running.edit_file("name = \"b\"", &metrics);
    running.kill(&["b"]);
    set_clock(&running, "+0");
    start_b(&mut running);
    running.wait_ready();
    wait_until("node b coordinates", || running.coordinator(1) == "b");
    Some(running)
}

fn library() -> String {
    format!("/usr/lib/{ARCH}-linux-gnu/faketime/libfaketimeMT.so.1")
}

fn start_b(running: &mut Running) {
    let mut node = running.psmr("node --name b");
    node.env("LD_PRELOAD", library()).env("FAKETIME_TIMESTAMP_FILE", "clock");
    node.envs(["FAKETIME_NO_CACHE", "FAKETIME_DONT_FAKE_MONOTONIC"].map(|name| (name, "1")));
    running.adopt_guest("b", node);
}

fn set_clock(running: &Running, offset: &str) {
    running.home.write("next", offset);
    std::fs::rename(running.home.path().join("next"), running.home.path().join("clock")).unwrap();
}

fn wait_for_finding(running: &Running, finding: &str) {
    wait_until("the status names node b", || {
        let table = running.psmr("status --timeout 60").succeeds();
        let findings = Vec::from_iter(table.lines().filter(|line| line.contains("its clock")));
        assert!(findings.iter().all(|line| line.starts_with("node b: ")), "{table}");
        findings.iter().any(|line| line.contains(finding))
    });
}

fn metric(running: &Running, name: &str) -> f64 {
    let (mut stream, mut page) =
        (TcpStream::connect(running.spare_address(3)).unwrap(), String::new());
    stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    stream.read_to_string(&mut page).unwrap();
    page.lines().find_map(|line| line.strip_prefix(name)).unwrap().trim().parse().unwrap()
}

/// Sends `command` for 100 keys, which lie in both groups, and returns the replies.
fn for_each_key(running: &Running, command: &str) -> Vec<String> {
    running.connect(0).pipeline((0..100).map(|key| command.replace('#', &key.to_string())))
}

#[test]
fn a_clock_that_is_behind_shortens_no_lock() {
    let Some(running) = start() else { return };
    set_clock(&running, "-1d");
    wait_for_finding(&running, "86400 s behind");
    assert!((metric(&running, "psmr_clock_offset_seconds") + 86_400.0).abs() < 1.0);

    let unix_ms = || std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
    wait_until("node b tells the cluster's time", || {
        let seconds: u64 = running.connect(1).call("time").items()[0].to_string().parse().unwrap();
        seconds.abs_diff(unix_ms() / 1000) <= 1
    });
    let before = unix_ms();
    assert!(for_each_key(&running, "set lock-# one nx px 600000").iter().all(|it| it == "+OK"));
    let taken = before - 1000..unix_ms() + 1000;
    for deadline in for_each_key(&running, "pexpiretime lock-#") {
        assert!(taken.contains(&(deadline[1..].parse::<u64>().unwrap() - 600_000)), "{deadline}");
    }
    assert!(for_each_key(&running, "set lock-# two nx px 600000").iter().all(|it| it != "+OK"));
}

#[test]
fn a_clock_that_jumps_ahead_and_back_has_no_effect() {
    let Some(running) = start() else { return };
    for_each_key(&running, "set lasting-# value ex 3600");
    set_clock(&running, "+1d");
    wait_for_finding(&running, "86400 s ahead");
    for_each_key(&running, "incr written-#");
    set_clock(&running, "+0");
    wait_until("the clock is right", || metric(&running, "psmr_clock_offset_seconds").abs() < 1.0);
    assert_eq!(metric(&running, "psmr_clock_faults_total"), 1.0);
    wait_for_finding(&running, "86400 s ahead");

    assert!(for_each_key(&running, "exists lasting-#").iter().all(|it| it == ":1"));
    for_each_key(&running, "set lock-# one px 200");
    wait_until("the locks expire", || {
        for_each_key(&running, "exists lock-#").iter().all(|it| it == ":0")
    });
}

#[test]
fn two_nodes_that_start_with_clocks_apart_say_so_and_wait_for_the_third() {
    let Some(mut running) = start() else { return };
    set_clock(&running, "+1d");
    running.kill(&["a", "b", "c"]);
    start_b(&mut running);
    running.restart(&["a"]);
    running.wait_for_log("a", "without the time");
    wait_until("the status says so", || {
        running.node_status("a")["problem"].to_string().contains("clocks")
    });
    running.restart(&["c"]);
    running.psmr("kv insert key value --timeout 60").succeeds();
}
