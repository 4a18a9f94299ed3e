//! What a client and an administrator may do.

use std::fs;

use psmr_kvstore::{Command, Reply};
use psmr_runtime::{Error, Reason};

use crate::support::{Run, Running, wait_until};

/// Adds `name` to the cluster file, at the spare address of that `number`, and starts it.
pub(super) fn start_newcomer(running: &mut Running, name: &str, number: usize) {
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
        for command in [
            "member remove c",
            "backup stolen",
            "restore empty",
            "check",
            "rebalance 0:1",
            "cert revoke admin default",
        ] {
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

#[test]
fn only_an_administrator_changes_the_limit() {
    for service in ["netfs", "kv"] {
        let running = Running::start_with(|options| {
            options.tls = true;
            options.extra_lines.push(format!("service = '{service}'"));
        });
        for file in ["client.pem", "node-a.pem"] {
            let psmr = |words| running.psmr(&format!("{words} --identity tls/{file} --timeout 60"));
            psmr("limit 1GiB").fails(2, "not done: the command takes the certificate of an admin");
            assert!(psmr("limit").succeeds().contains("(4.00 GiB)"));
        }
        assert!(running.psmr("limit 2GiB --timeout 60").succeeds().contains("(2.00 GiB)"));
        if service == "kv" {
            let client = running.client();
            let limit = Command::SetMemoryLimit { bytes: 1 << 20 };
            let commands = [Command::put("a", "1"), limit, Command::put("b", "2"), Command::Usage];
            let [before, refused, after, usage] =
                commands.map(|it| client.submit(it)).map(|it| it.wait());
            assert_eq!(refused, Err(Error::NotDone(Reason::Forbidden)));
            assert_eq!([before, after], [Ok(Ok(Reply::Done)), Ok(Ok(Reply::Done))]);
            assert!(matches!(usage, Ok(Ok(Reply::Usage { limit, .. })) if limit == 2 << 30));
        }
        running.assert_replicas_agree();
    }
}

#[test]
fn a_native_client_cannot_change_the_redis_users() {
    let running = Running::with_tls();
    let reset = |flags| running.psmr(&format!("reset-default-user --timeout 60{flags}"));
    reset(" --identity tls/client.pem").fails(2, "takes the certificate of an admin");
    reset("").succeeds();
}

#[test]
fn the_role_for_backups_does_nothing_else() {
    let running = Running::with_tls();
    running.psmr("cert issue backup").succeeds();
    fs::remove_file(running.tls_file("admin.pem")).unwrap();
    running.psmr("backup file --timeout 60").succeeds();
    let psmr = |words| running.psmr(&format!("{words} --identity tls/backup.pem --timeout 60"));
    psmr("status").succeeds();
    for command in [
        "kv read key",
        "kv put key value",
        "limit 1GiB",
        "restore file",
        "check",
        "member remove c",
    ] {
        psmr(command).fails(2, "the caller has that of backup default");
    }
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
