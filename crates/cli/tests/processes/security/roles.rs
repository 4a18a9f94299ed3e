//! What a client and an administrator may do.

use std::fs;

use crate::support::{Run, Running, wait_until};

/// Adds `name` to the cluster file, at the spare address of that `number`, and starts it.
fn start_newcomer(running: &mut Running, name: &str, number: usize) {
    let address = running.spare_address(number);
    let table = format!("[[node]]\nname = '{name}'\naddress = '{address}'\n");
    running.home.write("cluster.toml", &(running.file() + &table));
    running.psmr(&format!("cert issue node {name}")).succeeds();
    running.start_guest(name, "cluster.toml");
}

#[test]
fn only_an_administrator_operates_the_cluster() {
    let mut running = Running::with_tls();
    running.psmr("cert issue client shop").succeeds();
    running.psmr("backup empty --timeout 60").succeeds();
    for (file, holder) in [("client-shop.pem", "client shop"), ("node-a.pem", "node a")] {
        let psmr =
            |words: &str| running.psmr(&format!("{words} --identity tls/{file} --timeout 60"));
        psmr("status").succeeds();
        psmr("kv read key").fails(1, "no such key");
        let cause = format!("certificate of an administrator, and the caller has that of {holder}");
        for command in
            ["member remove c", "backup stolen", "restore empty", "check", "rebalance 0:1"]
        {
            psmr(command).fails(2, &cause);
        }
        wait_until("a node logs the refusal", || running.logs().contains(&cause));
    }
    assert!(!running.home.path().join("stolen").exists());
    assert_eq!(running.node_status("c")["voting"], true);

    running.psmr("restore empty --timeout 60").succeeds();
    running.psmr("rebalance 0:1 --timeout 60").succeeds();
    running.psmr("member remove c").succeeds();
    running.kill(&["c"]);
    let table = format!("[[node]]\nname = 'd'\naddress = '{}'\n", running.spare_address(1));
    running.home.write("cluster.toml", &(running.file() + &table));
    running.psmr("node --name d").fails(2, "node-d.pem: No such file");
    running.psmr("cert issue node d").succeeds();
    running.start_guest("d", "cluster.toml");
    running.wait_for_state("d", "stranger");
    running.psmr("member add d").succeeds();
    running.assert_replicas_agree();
}

/// No node has a later one in its cluster file, and each newcomer needs a snapshot.
#[test]
fn newcomers_take_over_from_nodes_that_never_had_them_in_their_files() {
    let mut running = Running::with_tls();
    running.outgrow_the_logs();
    for (number, (old, new)) in [("a", "d"), ("d", "e"), ("b", "f")].into_iter().enumerate() {
        start_newcomer(&mut running, new, number);
        if old == "d" {
            // Then `d` must help to decide its own removal, in every stream.
            running.kill(&["b"]);
        }
        running.psmr(&format!("member replace {old} {new} --timeout 60")).succeeds();
        running.kill(&[old]);
        running.wait_for_log(new, "took on a snapshot");
    }
    assert!(running.psmr("check --timeout 60").succeeds().contains("3 of 3 replicas"));
}

#[test]
fn a_node_that_knows_none_of_the_running_members_asks_for_the_current_file() {
    let mut running = Running::with_tls();
    running.home.write("old.toml", &running.file());
    running.kill(&["c"]);
    for (number, (old, new)) in [("a", "d"), ("b", "e")].into_iter().enumerate() {
        start_newcomer(&mut running, new, number);
        running.psmr(&format!("member replace {old} {new} --timeout 60")).succeeds();
        running.kill(&[old]);
    }
    running.start_guest("c", "old.toml");
    running.wait_for_log("c", "restart this node on the current file");

    running.kill(&["c"]);
    running.start_guest("c", "cluster.toml");
    running.wait_for_state("c", "member");
    assert!(running.psmr("check --timeout 60").succeeds().contains("3 of 3 replicas"));
}

#[test]
fn a_node_that_comes_back_empty_needs_no_administrator() {
    let mut running = Running::with_tls();
    running.local.wipe("b").unwrap();
    running.outgrow_the_logs();
    running.restart(&["b"]);
    running.assert_healthy();
    running.wait_for_log("b", "took on a snapshot");
    assert!(!running.logs().contains("certificate"));

    fs::remove_file(running.tls_file("admin.pem")).unwrap();
    running.psmr("status --timeout 60").succeeds();
    running.psmr("check").fails(2, "the caller has that of client default");
}
