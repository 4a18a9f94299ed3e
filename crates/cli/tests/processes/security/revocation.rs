//! Certificates that are revoked: on every node, for good, and never those that the cluster needs.

use std::fs;
use std::time::{Duration, Instant};

use psmr_kvstore::Command;
use psmr_local::Role;
use serde_json::json;

use crate::files::copy_folder;
use crate::operating::{add_all_metrics, get, total};
use crate::support::{Home, NODES, PATIENCE, Run, Running, small_logs, wait_until};

const REVOKED: &str = "refuses our certificate: it has been revoked";

impl Running {
    /// Whether the node `name` itself refuses the certificate in `file` as revoked.
    fn has_revoked(&self, name: &str, file: &str) -> bool {
        let node = format!("[[node]]\nname = '{name}'\naddress = '{}'", self.address(name));
        self.home.write("alone.toml", &format!("[tls]\n{node}"));
        let output =
            self.psmr("status --config alone.toml --timeout 60 --identity").arg(file).output();
        String::from_utf8_lossy(&output.unwrap().stderr).contains(REVOKED)
    }

    /// Keeps a copy of a certificate, as a thief would.
    fn leak(&self, file: &str) {
        fs::copy(self.tls_file(file), self.home.path().join("leaked.pem")).unwrap();
    }
}

#[track_caller]
fn within_five_seconds(what: &str, condition: impl FnMut() -> bool) {
    let start = Instant::now();
    wait_until(what, condition);
    assert!(start.elapsed() < Duration::from_secs(5), "{:?} until {what}", start.elapsed());
}

#[test]
fn a_revoked_certificate_loses_its_connections_on_every_node_and_for_good() {
    let mut running = Running::start_with(|options| {
        (options.tls, options.roles) = (true, vec![Role::Acceptor]);
        small_logs(options);
    });
    let [a, b, c] = add_all_metrics(&mut running);
    let connections = |at: &String| total(&get(at, "/metrics").1, "psmr_client_connections");
    for name in ["shop", "till"] {
        running.psmr(&format!("cert issue client {name}")).succeeds();
    }
    let (shop, other) = (running.client_as("client-shop.pem"), running.client());
    shop.call(Command::put("key", "value")).unwrap().unwrap();
    wait_until("both reach both workers of each node", || {
        [&a, &b, &c].map(connections) == [4.0; 3]
    });

    // A frozen node keeps its connections, and hears nothing.
    running.pause("c");
    running.psmr("cert revoke client shop --timeout 60").succeeds();
    within_five_seconds("only the other is left", || [&a, &b].map(connections) == [2.0; 2]);
    running.local.resume("c").unwrap();
    within_five_seconds("c follows", || {
        running.has_revoked("c", "tls/client-shop.pem") && connections(&c) == 2.0
    });
    wait_until("the client is told why", || {
        shop.call(Command::read("key")).is_err_and(|error| error.to_string().contains(REVOKED))
    });
    other.call(Command::read("key")).unwrap().unwrap();

    running.wait_ready();
    running.kill(&["c"]);
    running.psmr("cert revoke client till --timeout 60").succeeds();
    running.restart(&["c"]);
    running.wait_for_log("c", "listens on");
    within_five_seconds("c refuses it too", || running.has_revoked("c", "tls/client-till.pem"));

    running.wait_ready();
    running.local.wipe("b").unwrap();
    running.restart(&["b"]);
    running.wait_ready();
    running.outgrow_the_logs();
    running.kill(&NODES);
    for name in NODES {
        running.restart(&[name]);
        wait_until("it knows by itself", || running.has_revoked(name, "tls/client-till.pem"));
        running.kill(&[name]);
    }
    running.restart(&NODES);
    running.assert_healthy();
    assert_eq!(running.status()["revoked"], json!(["client shop", "client till"]));

    running.leak("client-shop.pem");
    running.psmr("cert renew client shop").succeeds();
    wait_until("the running client takes the new file", || shop.call(Command::read("key")).is_ok());
    assert!(running.has_revoked("a", "leaked.pem"));
    running.psmr("cert reinstate client till --timeout 60").succeeds();
    wait_until("it is let in again", || !running.has_revoked("a", "tls/client-till.pem"));
    running.psmr("cert reinstate client till").fails(1, "no certificate of client till is revoked");
}

#[test]
fn a_removed_node_is_shut_out_until_its_certificate_is_renewed() {
    let mut running = Running::with_tls();
    running.leak("node-c.pem");
    running.psmr("status --identity leaked.pem --timeout 60").succeeds();
    assert!(running.psmr("member remove c").succeeds().contains("certificates are revoked"));
    running.wait_for_log("c", REVOKED);
    assert!(["a", "b"].iter().all(|name| running.has_revoked(name, "leaked.pem")));
    running.psmr("member remove c").fails(1, "the cluster has no node");

    running.local.wipe("c").unwrap();
    running.restart(&["c"]);
    running.wait_for_state("c", "forming");
    running.psmr("member add c").fails(1, "run `psmr cert renew node c`");
    running.psmr("cert renew node c").succeeds();
    running.wait_for_state("c", "stranger");
    running.psmr("member add c").succeeds();
    running.assert_healthy();
    assert!(NODES.iter().all(|name| running.has_revoked(name, "leaked.pem")));
}

#[test]
fn a_change_that_broke_off_before_the_revocation_is_finished_when_it_is_run_again() {
    let mut running = Running::with_tls();
    super::roles::start_newcomer(&mut running, "d", 0);
    running.psmr("member replace c d --timeout 60").succeeds();
    running.kill(&["c"]);
    for command in ["member replace c d", "member remove c"] {
        // This leaves the roster as it is between the two steps.
        running.psmr("cert reinstate node c --timeout 60").succeeds();
        assert!(running.psmr(command).succeeds().contains("certificates are revoked"));
        wait_until("c is refused", || running.has_revoked("a", "tls/node-c.pem"));
    }
    assert!(running.psmr("member replace c d").succeeds().starts_with("nothing was changed"));
    assert!(running.psmr("member replace cc d").succeeds().starts_with("nothing was changed"));
    running.psmr("member remove cc").fails(1, "the cluster has no node");
    assert_eq!(running.status()["revoked"], json!(["node c"]));
}

#[test]
fn a_restore_waits_for_a_member_whose_earlier_certificates_the_backup_revokes() {
    let old = Running::with_tls();
    old.leak("node-c.pem");
    old.psmr("cert renew node c").succeeds();
    old.wait_for_log("c", "reloaded");
    old.psmr("cert revoke node c --older --timeout 60").succeeds();
    old.psmr("backup file --timeout 60").succeeds();

    let home = Home::new();
    copy_folder(&old.tls_file(""), &home.path().join("tls"));
    let mut new = Running::start_in(home, |options| options.tls = true);
    let file = old.home.path().join("file");
    new.kill(&["c"]);
    new.psmr("restore").arg(&file).fails(3, "node c, which does not say which it has");
    new.restart(&["c"]);
    new.wait_ready();
    new.psmr("restore").arg(&file).succeeds();
    let leaked = old.home.path().join("leaked.pem");
    wait_until("the old key is refused", || new.has_revoked("a", leaked.to_str().unwrap()));
}

#[test]
fn no_slip_shuts_out_the_caller_or_a_member() {
    let mut running = Running::with_tls();
    running.psmr("cert revoke client").fails(2, "<NAME>");
    running.psmr("cert revoke client shpo").fails(2, "client-shpo.pem, so check the name");
    running.psmr("cert revoke admin DEFAULT").fails(1, "this very command shows that certificate");
    running.psmr("cert revoke node a").fails(1, "node a is a member, and shows such a certificate");

    // Node c is down, and so has not taken its new file on.
    running.kill(&["c"]);
    running.psmr("cert renew node c").succeeds();
    running.psmr("cert revoke node c --older").fails(1, "does not say which certificate it has");
    assert_eq!(running.status()["revoked"], json!([]));

    // Without c, the quorum needs the links that a has made with its old certificate.
    for (holder, file) in [("node a", "node-a.pem"), ("admin default", "admin.pem")] {
        running.leak(file);
        running.psmr(&format!("cert renew {holder}")).succeeds();
        running.wait_for_log("a", "reloaded");
        running.psmr(&format!("cert revoke {holder} --older --timeout 60")).succeeds();
        wait_until("the old key is refused", || running.has_revoked("b", "leaked.pem"));
        running.psmr("kv put key value --timeout 60").succeeds();
    }
    running.restart(&["c"]);
    running.assert_healthy();
}

#[test]
fn a_restored_cluster_keeps_the_revocations() {
    let mut old = Running::start_with(|options| (options.tls, options.nodes) = (true, 1));
    old.psmr("cert revoke client default --timeout 60").succeeds();
    old.psmr("backup online --timeout 60").succeeds();
    old.local.shut_down("a", PATIENCE).unwrap();
    old.psmr("backup offline --offline --name a").succeeds();
    for file in ["online", "offline"] {
        let home = Home::new();
        copy_folder(&old.tls_file(""), &home.path().join("tls"));
        let new = Running::start_in(home, |options| (options.tls, options.nodes) = (true, 1));
        assert!(!new.has_revoked("a", "tls/client.pem"));
        new.psmr("restore").arg(old.home.path().join(file)).succeeds();
        assert!(new.has_revoked("a", "tls/client.pem"));
    }
}
