//! Empty nodes form a cluster only when they are told to.

use std::fs;

use psmr_runtime::Storage;

use crate::support::{NODES, Run, Running, wait_until};

/// A cluster that holds one key, and whose nodes run without their folders. Those are under `away`.
fn unmounted() -> Running {
    let mut running = Running::start();
    running.psmr("kv insert key value").succeeds();
    running.psmr("backup file").succeeds();
    running.kill(&NODES);
    fs::rename(running.home.path().join("data"), running.home.path().join("away")).unwrap();
    running.restart(&NODES);
    NODES.iter().for_each(|name| running.wait_for_log(name, "run `psmr form` or `psmr restore`"));
    running
}

#[test]
fn nodes_whose_volumes_are_not_mounted_serve_nothing() {
    let mut running = unmounted();
    running.psmr("kv insert other value --timeout 1").fails(3, "not done");
    assert!(running.psmr("status --timeout 60").succeeds().contains("run `psmr form`"));
    running.psmr("backup other --timeout 60").fails(3, "no cluster has formed");

    for name in NODES {
        running.local.wipe(name).unwrap();
        fs::rename(running.home.path().join("away").join(name), running.folder(name)).unwrap();
        running.restart(&[name]);
    }
    running.assert_healthy();
    assert_eq!(running.psmr("kv read key").succeeds(), "value\n");
    assert!(NODES.iter().all(|name| !running.local.log(name).contains("another cluster")));
}

#[test]
fn a_cluster_is_formed_once_and_only_with_all_its_nodes() {
    let mut running = unmounted();
    running.kill(&["c"]);
    running.psmr("form --timeout 1").fails(3, "node c at");
    let waiting = running.psmr("form").spawn().unwrap();
    running.restart(&["c"]);
    assert_eq!(
        waiting.wait_with_output().unwrap().stdout,
        b"the cluster has formed, and is ready\n"
    );
    running.psmr("kv insert key new").succeeds();

    running.local.wipe("a").unwrap();
    running.restart(&["a"]);
    assert!(running.psmr("form").succeeds().contains("the cluster exists already"));
    assert_eq!(running.psmr("kv read key").succeeds(), "new\n");

    let in_memory = Running::start_with(|options| options.storage = Storage::Memory);
    assert!(in_memory.psmr("form").succeeds().contains("the cluster exists already"));
}

#[test]
fn a_restore_forms_the_cluster_and_lets_no_client_write_first() {
    let running = unmounted();
    let client = running.client();
    let insert = || client.submit(psmr_kvstore::Command::insert("key", "too early"));
    let mut restore = running.psmr("restore file").spawn().unwrap();
    let mut calls = Vec::new();
    wait_until("the restore has ended", || {
        calls.push(insert());
        restore.try_wait().unwrap().is_some()
    });
    assert!(restore.wait().unwrap().success());
    assert!(calls.into_iter().all(|call| !matches!(call.wait(), Ok(Ok(_)))));
    assert_eq!(running.psmr("kv read key").succeeds(), "value\n");
}

#[test]
fn a_backup_that_does_not_fit_forms_no_cluster() {
    let running = unmounted();
    let other = Running::start_with(|options| {
        (options.nodes, options.extra_lines) = (1, vec!["partitions = 16".into()]);
    });
    other.psmr("backup file").succeeds();
    running.psmr("restore").arg(other.home.path().join("file")).fails(1, "partitions is \"16\"");
    assert_eq!(running.node_status("a")["state"], "forming");
}

#[test]
fn in_memory_a_coordinator_invites_nobody_on_the_word_of_nodes_that_have_just_died() {
    let mut running = Running::start_with(|it| (it.storage, it.workers) = (Storage::Memory, 2));
    let last = running.coordinator(2);
    let others = Vec::from_iter(NODES.into_iter().filter(|&name| name != last));
    running.kill(&others);
    running.restart(&others);
    others.iter().for_each(|name| running.wait_for_state(name, "stranger"));
    running.restart(&[&last]);
    running.wait_ready();
    running.assert_healthy();
}
