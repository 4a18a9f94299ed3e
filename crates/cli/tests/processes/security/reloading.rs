//! Certificates and passwords that change under running nodes.

use std::fs;

use psmr_kvstore::Command;
use psmr_local::RedisPorts;

use crate::operating::{add_all_metrics, get, total};
use crate::support::{Home, NODES, Run, Running, wait_until};

impl Running {
    fn reloads(&self) -> [usize; 3] {
        NODES.map(|name| self.local.log(name).matches("reloaded").count())
    }

    /// Replaces files of the folder `tls`, and waits until every node has taken them on.
    fn change_files(&self, files: &[(&str, &str)]) {
        let before = self.reloads();
        for (file, text) in files {
            self.home.write("draft", text);
            fs::rename(self.home.path().join("draft"), self.tls_file(file)).unwrap();
        }
        wait_until("each node reloads", || {
            self.reloads().iter().zip(before).all(|(now, it)| *now > it)
        });
    }
}

#[test]
fn the_ca_is_replaced_without_a_restart() {
    let mut running = Running::with_tls();
    let addresses = add_all_metrics(&mut running);
    let next = Home::new();
    next.write("cluster.toml", &running.file());
    next.psmr("cert init --config cluster.toml").succeeds();
    let new = |file: &str| fs::read_to_string(next.path().join("tls").join(file)).unwrap();

    // That a chain names the new CA too must not count for anything.
    let leaked = fs::read_to_string(running.tls_file("client.pem")).unwrap() + &new("ca.pem");
    running.home.write("tls/leaked.pem", &leaked);
    let (client, thief) = (running.client(), running.client_as("leaked.pem"));
    thief.call(Command::put("key", "value")).unwrap().unwrap();

    let both = fs::read_to_string(running.tls_file("ca.pem")).unwrap() + &new("ca.pem");
    running.change_files(&[("ca.pem", &both)]);
    let holders = ["node-a.pem", "node-b.pem", "node-c.pem", "admin.pem", "client.pem"];
    let texts = holders.map(new);
    running
        .change_files(&Vec::from_iter(holders.into_iter().zip(texts.iter().map(String::as_str))));
    thief.call(Command::read("key")).unwrap().unwrap();
    running.change_files(&[("ca.pem", &new("ca.pem"))]);

    wait_until("the old key is refused", || {
        thief.call(Command::read("key")).is_err_and(|it| it.to_string().contains("not signed by a"))
    });
    wait_until("the client goes on with its new one", || client.call(Command::read("key")).is_ok());
    wait_until("only that is connected", || {
        addresses.iter().all(|at| total(&get(at, "/metrics").1, "psmr_client_connections") == 2.0)
    });
    running.assert_healthy();
}

#[test]
fn a_bad_file_is_named_and_leaves_the_old_one_in_use() {
    let running = Running::start_with(|options| (options.tls, options.nodes) = (true, 1));
    let read = |file| fs::read_to_string(running.tls_file(file)).unwrap();
    let (own, authority) = (read("node-a.pem"), read("ca.pem"));
    running.home.psmr("init --hosts 127.0.0.1 --out other").succeeds();
    let foreign = fs::read_to_string(running.home.path().join("other/tls/ca.pem")).unwrap();
    running.home.write("admin.toml", &running.file().replace("\"tls\"", "\"kept\""));
    crate::files::copy_folder(&running.tls_file(""), &running.home.path().join("kept"));
    let status = || running.psmr("status --config admin.toml --timeout 60").succeeds();

    for (file, bad, good, cause) in [
        ("node-a.pem", &own[..100], &own, "node-a.pem: its PEM text is damaged or cut short"),
        ("node-a.pem", &read("client.pem"), &own, "that of client default, not of node a"),
        ("ca.pem", &foreign, &authority, "ca.pem: with it, the node cannot use"),
    ] {
        running.home.write(&format!("tls/{file}"), bad);
        running.wait_for_log("a", cause);
        wait_until("a new connection tells of it", || status().contains(cause));
        running.home.write(&format!("tls/{file}"), good);
    }
    wait_until("all is well", || !status().contains("cannot use"));
    assert!(!running.local.log("a").contains("reloaded"));
}

#[test]
fn the_redis_password_changes_without_a_restart() {
    let home = Home::new();
    home.write("password", "first-horse\n");
    let running = Running::start_in(home, |options| {
        (options.nodes, options.redis) = (1, Some(RedisPorts::Any));
        options.extra_lines.push("redis_password_file = 'password'".into());
    });
    let door = running.local.cluster().nodes[0].redis.clone().unwrap();
    let log_in =
        |password| redis::Client::open(format!("redis://:{password}@{door}"))?.get_connection();
    let mut open = log_in("first-horse").unwrap();

    running.home.write("password", "second-horse\nand more\n");
    running.wait_for_log("a", "password: it has 2 lines");
    assert!(log_in("first-horse").is_ok() && log_in("second-horse").is_err());
    running.home.write("password", "second-horse\n");
    running.wait_for_log("a", "reloaded");
    assert!(log_in("first-horse").is_err() && log_in("second-horse").is_ok());
    redis::cmd("SET").arg(&["key", "value"]).exec(&mut open).unwrap();
    assert!(!running.local.log("a").contains("horse"));
}
