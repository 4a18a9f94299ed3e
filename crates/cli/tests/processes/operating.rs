//! What an operator sees of a cluster and does to it: metrics, advice, logs, signals and moves.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixDatagram;

use psmr_local::Role;
use psmr_runtime::Storage;
use serde_json::{Value, json};

use crate::files::with_changed_piece;
use crate::load::Load;
use crate::support::{NODES, PATIENCE, Run, Running, installed, small_logs, wait_for, wait_until};

/// Restarts node `a` with a port for metrics, and returns that.
fn add_metrics(running: &mut Running) -> String {
    let address = running.spare_address(3);
    running.edit_file("name = \"a\"", &format!("name = \"a\"\nmetrics = \"{address}\""));
    running.restart(&["a"]);
    running.wait_ready();
    address
}

/// The same for all three nodes.
pub(crate) fn add_all_metrics(running: &mut Running) -> [String; 3] {
    let addresses = [3, 4, 5].map(|number| running.spare_address(number));
    for (name, address) in NODES.iter().zip(&addresses) {
        let line = format!("name = \"{name}\"");
        running.edit_file(&line, &format!("{line}\nmetrics = \"{address}\""));
    }
    running.restart(&NODES);
    running.wait_ready();
    addresses
}

pub(crate) fn exchange(address: &str, request: &[u8]) -> String {
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(request).unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

pub(crate) fn get(address: &str, path: &str) -> (u16, String) {
    let response = exchange(address, format!("GET {path} HTTP/1.1\r\nHost: a\r\n\r\n").as_bytes());
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.to_owned())
}

/// The sum of a metric over its labels.
pub(crate) fn total(page: &str, name: &str) -> f64 {
    let lines = page.lines().filter(|line| line.split([' ', '{']).next() == Some(name));
    lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

#[test]
fn metrics_follow_the_load_and_health_follows_the_quorum() {
    let mut running = Running::with_small_logs(Storage::Disk);
    let address = add_metrics(&mut running);
    let _mute = TcpStream::connect(&address).unwrap();
    wait_until("node a coordinates", || running.coordinator(0) == "a");
    let mut load = Load::new(&running);
    let page = wait_for("every meter has moved", || {
        load.run(4);
        let (_, page) = get(&address, "/metrics?x");
        let names = "logged_commands_total barriers_total barrier_commands_total decided_slots \
             barrier_wait_seconds_total batch_bytes_count commit_seconds_sum sync_seconds_sum \
             elections_total coordinating checkpoints_total digests_compared_total healthy \
             used_bytes limit_bytes keys client_connections folder_bytes disk_free_bytes build_info";
        names.split(' ').all(|name| total(&page, &format!("psmr_{name}")) > 0.0).then_some(page)
    });
    load.finish();
    assert_eq!(total(&page, "psmr_replicas_differing"), 0.0);
    if let Some(mut promtool) = installed("promtool") {
        promtool.args(["check", "metrics"]).input(page.as_bytes()).succeeds();
    }

    assert_eq!(get(&address, "/").0, 404);
    assert!(exchange(&address, b"\xff\0\n\n").starts_with("HTTP/1.1 501"));
    assert!(exchange(&address, &[b'x'; 8 << 10]).starts_with("HTTP/1.1 431"));
    assert!(exchange(&address, b"HEAD /metrics HTTP/1.0\r\n\r\n").ends_with("close\r\n\r\n"));
    wait_until("all is well", || get(&address, "/health") == (200, "ok\n".into()));
    running.kill(&["b", "c"]);
    let (_, why) =
        wait_for("it is unwell", || Some(get(&address, "/health")).filter(|it| it.0 == 503));
    assert!(why.contains("no quorum"), "{why}");
    assert_eq!(get(&address, "/live"), (200, "ok\n".into()));
}

#[test]
fn the_status_says_what_to_do_and_can_be_watched() {
    let mut running = Running::start();
    wait_until("nothing is wrong", || running.status()["problems"] == json!([]));
    let mut watch = running.psmr("status --watch --json").spawn().unwrap();
    let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines().take(60);
    running.kill(&["b", "c"]);
    let advises = |line: String| line.contains("It lacks a quorum: start b or c");
    assert!(lines.any(|line| advises(line.unwrap())));
    drop(lines);
    assert!(watch.wait().unwrap().success());
    let table = running.psmr("status").succeeds();
    assert!(table.contains("too few are up") && table.contains("backup --offline"), "{table}");
    assert!(!table.contains("member replace"), "{table}");
    running.restart(&["c"]);
    running.wait_for_state("c", "member");
    let table = running.psmr("status").succeeds();
    assert!(table.contains("node b: ") && table.contains("`psmr member replace b NEW`"), "{table}");
}

#[test]
fn a_node_that_is_cut_off_says_that_it_has_no_quorum() {
    let mut running = Running::start();
    ["b", "c"].into_iter().for_each(|name| running.pause(name));
    running.wait_for_log("a", "WARN [a] no quorum");
    wait_until("the status says so", || {
        let table = running.psmr("status --timeout 1").output().unwrap().stdout;
        let table = String::from_utf8(table).unwrap();
        let row = table.lines().find(|line| line.starts_with("a "));
        row.is_some_and(|row| row.contains("no quorum")) && table.contains("and nothing of b, c")
    });
    ["b", "c"].into_iter().for_each(|name| running.local.resume(name).unwrap());
    running.assert_healthy();
}

#[test]
fn a_node_whose_streams_wait_for_more_replicas_is_not_healthy() {
    let mut running = Running::start_with(|options| {
        small_logs(options);
        options.nodes = 5;
        options.roles =
            vec![Role::Both, Role::Acceptor, Role::Acceptor, Role::Replica, Role::Replica];
    });
    let address = add_metrics(&mut running);
    running.kill(&["d", "e"]);
    let value = "v".repeat(100_000);
    let fits = |key| {
        let mut insert = running.psmr(&format!("kv insert {key} {value} --timeout 2"));
        insert.output().unwrap().status.success()
    };
    assert!(!(0..100).all(fits));
    wait_until(
        "it is unwell",
        || matches!(get(&address, "/health"), (503, why) if why.contains("waiting for replicas")),
    );
    running.wait_for_log("b", "fewer than half of the replicas execute");
    running.restart(&["d"]);
    wait_until("all is well", || get(&address, "/health").0 == 200);
    running.psmr("kv insert one more").succeeds();
}

#[test]
fn an_unfinished_restore_shows_in_the_status_and_the_health_of_every_node() {
    let source = Running::start_with(|options| options.nodes = 1);
    source.psmr("kv insert key unreadable").succeeds();
    source.psmr("backup file").succeeds();
    let sound = source.home.path().join("file");
    let broken = with_changed_piece(&sound, "unreadable", |piece, _| piece.clear());
    for (role, cause) in [(Role::Both, "restore"), (Role::Acceptor, "no replica that serves")] {
        let mut running = Running::start_with(|options| options.roles = vec![role]);
        let address = add_metrics(&mut running);
        std::fs::write(running.home.path().join("broken"), &broken).unwrap();
        running.psmr("restore broken").fails(1, "does not decode");
        wait_until(
            "it is unwell",
            || matches!(get(&address, "/health"), (503, why) if why.contains(cause)),
        );
        assert!(
            running.psmr("status --timeout 60").succeeds().contains("until a restore is finished")
        );

        running.psmr("restore").arg(&sound).succeeds();
        wait_until("all is well", || {
            get(&address, "/health").0 == 200 && running.status()["problems"] == json!([])
        });
    }
}

#[test]
fn a_node_tells_its_supervisor_how_it_stands_and_logs_json() {
    let mut running = Running::start();
    running.kill(&["a"]);
    let path = running.home.path().join("notify");
    let supervisor = UnixDatagram::bind(&path).unwrap();
    supervisor.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear = || {
        let mut buffer = [0; 64];
        let length = supervisor.recv(&mut buffer).unwrap();
        String::from_utf8_lossy(&buffer[..length]).trim().to_owned()
    };
    let mut command = running.psmr("node --name a");
    let node = command.env("NOTIFY_SOCKET", path).env("PSMR_LOG_FORMAT", "JSON").spawn().unwrap();
    assert_eq!(hear(), "READY=1");
    wait_until("node a coordinates", || running.coordinator(0) == "a");
    let pid = nix::unistd::Pid::from_raw(node.id().cast_signed());
    nix::sys::signal::kill(pid, nix::sys::signal::SIGTERM).unwrap();
    assert_eq!(hear(), "STOPPING=1");

    let output = node.wait_with_output().unwrap();
    assert!(output.status.success());
    let events = output.stderr.lines().map(|line| serde_json::from_str(&line.unwrap()).unwrap());
    let events: Vec<Value> = events.collect();
    assert!(events.iter().all(|event| event["node"] == "a" && event["time"].is_string()));
    let last = events.iter().rfind(|event| event["stream"] == "0").unwrap();
    assert_eq!(last["message"], "no longer coordinating stream 0");
    running.psmr("status").env("PSMR_LOG_FORMAT", "xml").fails(2, "must be text or json");
}

#[test]
fn a_node_that_is_told_to_stop_exits_although_its_disk_hangs() {
    let mut running = Running::with_small_logs(Storage::Disk);
    // The snapshotter empties this file, and then waits for its lock.
    let mut draft = File::create_new(running.folder("c").join("checkpoint.tmp")).unwrap();
    draft.write_all(b"untouched").and_then(|()| draft.lock()).unwrap();
    let mut load = Load::new(&running);
    load.during(|| wait_until("c begins a checkpoint", || draft.metadata().unwrap().len() == 0));
    let exit = running.local.shut_down("c", PATIENCE).unwrap_err().to_string();
    assert!(exit.contains("a thread of the node is stuck"), "{exit}");

    drop(draft);
    running.restart(&["c"]);
    running.assert_healthy();
    load.verify(&running);
}

#[test]
fn a_rolling_restart_loses_nothing_and_keeps_the_partitions_where_they_were_moved() {
    let mut running = Running::with_small_logs(Storage::Disk);
    let mut load = Load::new(&running);
    load.during(|| {
        let text = running.psmr("rebalance 0-99:1 255:0 --timeout 60").succeeds();
        assert!(text.ends_with("moved 51 partitions\n"), "{text}");
        for name in NODES {
            running.local.shut_down(name, PATIENCE).unwrap();
            running.restart(&[name]);
            running.wait_ready();
        }
    });
    load.verify(&running);
    running.kill(&NODES);
    running.restart(&NODES);
    running.assert_healthy();
    let plan = running.psmr("rebalance --reset --dry-run --json --timeout 60").json();
    assert_eq!(plan["before"]["groups"][1]["partitions"].as_array().unwrap().len(), 177);

    running.psmr("rebalance 256:0").fails(2, "no partition 256: they are 0 to 255");
    running.psmr("rebalance 0:2").fails(2, "no group 2");
    running.psmr("rebalance 9-3:0").fails(2, "a rising range");
    running.psmr("rebalance --seconds 0.1 --timeout 60").fails(1, "too little load");
    assert!(running.psmr("rebalance --reset --timeout 60").succeeds().contains("moved 51"));
    load.run(1);
    load.verify(&running);
}
