//! The ways to lay a cluster out.

use std::fs;
use std::path::Path;

use psmr_local::Role;
use psmr_runtime::Io;

use crate::load::Load;
use crate::support::{Run, Running, small_logs};

fn assert_serves(running: &mut Running) {
    let mut load = Load::new(running);
    load.run(50);
    load.verify(running);
    running.assert_healthy();
}

/// The value on the line `name: value` of a file under /proc.
fn field(file: &Path, name: &str) -> Option<String> {
    let text = fs::read_to_string(file).ok()?;
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
    Some(value.trim().to_owned())
}

/// The cores that each worker's thread may run on.
fn worker_affinities(pid: u32) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    threads
        .map(|thread| thread.unwrap().path().join("status"))
        .filter(|status| field(status, "Name").is_some_and(|name| name.contains("worker")))
        .map(|status| field(&status, "Cpus_allowed_list").unwrap())
        .collect()
}

fn rings(pid: u32) -> usize {
    let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).unwrap();
    descriptors
        .filter_map(|descriptor| fs::read_link(descriptor.ok()?.path()).ok())
        .filter(|target| target.as_os_str() == "anon_inode:[io_uring]")
        .count()
}

#[test]
fn each_worker_is_pinned_and_has_its_own_ring() {
    let mut running = Running::start_with(|options| options.workers = 3);
    let pid = running.local.pid("a").unwrap();

    let mut cores: Vec<usize> =
        worker_affinities(pid).iter().map(|list| list.parse().expect("one core")).collect();
    assert_eq!(cores.len(), 3);
    cores.sort_unstable();
    cores.dedup();
    assert!(cores.len() >= std::thread::available_parallelism().unwrap().get().min(3), "{cores:?}");

    if running.node_status("a")["io"] == "uring" {
        assert!(rings(pid) >= 3, "{} rings", rings(pid));
    } else {
        eprintln!("io_uring is not available here, so only the fallback's warning is checked");
        running.wait_for_log("a", "epoll");
    }
    assert_serves(&mut running);
}

#[test]
fn epoll_serves_without_a_ring() {
    let mut running = Running::start_with(|options| options.io = Io::Epoll);
    assert_eq!(running.node_status("a")["io"], "epoll");
    assert_eq!(rings(running.local.pid("a").unwrap()), 0);
    assert_serves(&mut running);
}

#[test]
fn one_node_with_one_worker_is_a_cluster() {
    assert_serves(&mut Running::start_with(|options| (options.nodes, options.workers) = (1, 1)));
}

#[test]
fn five_nodes_share_out_the_streams() {
    assert_serves(&mut Running::start_with(|options| options.nodes = 5));
}

#[test]
fn the_papers_setup_survives_an_acceptor_and_a_replica_and_then_all() {
    let mut running = Running::start_with(|options| {
        options.nodes = 5;
        options.roles = [[Role::Acceptor; 3].as_slice(), &[Role::Replica; 2]].concat();
        let lines = ["reads = 'ordered'", "replies = 'all'", "kv = { layout = 'shared' }"];
        options.extra_lines = lines.map(str::to_owned).into();
        small_logs(options);
    });
    let mut load = Load::new(&running);
    load.run(50);
    assert!(running.psmr("check").succeeds().contains("2 of 2 replicas"));

    for victim in ["a", "d"] {
        load.run(10);
        running.local.kill(victim).unwrap();
        load.run(50);
    }
    load.verify(&running);

    running.kill(&["b", "c", "e"]);
    running.restart(&["a", "b", "c", "d", "e"]);
    load.verify(&running);
    running.assert_healthy();
}
