//! Hosts that are still booting, or whose names mislead. Each test has a network and an `/etc/hosts`
//! of its own thread, which its nodes inherit and nothing else sees.

use std::fs::{self, File};
use std::process::{Child, Command};
use std::thread;

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};

use crate::support::{Home, Run, can_make_networks, installed, wait_until};

const NONE: Option<&str> = None;
const LOCALHOST: &str = "127.0.0.1 localhost\n";

fn on_own_host(test: impl FnOnce(&Home) + Send + 'static) {
    let run = || {
        unshare(CloneFlags::CLONE_NEWNET).unwrap();
        ip("link set lo up");
        let home = Home::new();
        home.write("nsswitch.conf", "hosts: files\n");
        put_in_etc(&home, "nsswitch.conf", "nsswitch.conf");
        test(&home);
    };
    if can_make_networks() {
        thread::spawn(run).join().unwrap();
    }
}

/// For this thread, and for the processes that it starts from now on.
fn put_in_etc(home: &Home, file: &str, name: &str) {
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE).unwrap();
    let (source, target) = (home.path().join(file), format!("/etc/{name}"));
    mount(Some(&source), &*target, NONE, MsFlags::MS_BIND, NONE).unwrap();
}

fn use_hosts(home: &Home, file: &str, lines: &str) {
    home.write(file, &format!("{LOCALHOST}{lines}"));
    put_in_etc(home, file, "hosts");
}

fn ip(words: &str) {
    Command::new("ip").args(words.split(' ')).succeeds();
}

/// A node that runs until this is dropped.
struct Started(Child);

impl Started {
    fn new(home: &Home, name: &str, mut command: Command) -> Started {
        let log = File::create(home.path().join(format!("{name}.log"))).unwrap();
        command.args(["node", "--config", "cluster.toml", "--name", name]);
        Started(command.stderr(log).spawn().unwrap())
    }

    #[track_caller]
    fn wait_for_log(&mut self, home: &Home, name: &str, text: &str) {
        wait_until(&format!("node {name} logs `{text}`"), || {
            let log = fs::read_to_string(home.path().join(format!("{name}.log"))).unwrap();
            assert_eq!(self.0.try_wait().unwrap(), None, "{log}");
            log.contains(text)
        });
    }
}

impl Drop for Started {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn a_node_waits_for_its_interface_its_name_and_its_address() {
    on_own_host(|home| {
        use_hosts(home, "hosts", "");
        let file = "workers = 1\nstorage = 'memory'\ninsecure = true\n\
            [[node]]\nname = 'a'\naddress = 'db1:7400'\n[[node.worker]]\ninterface = 'late0'\n";
        home.write("cluster.toml", file);
        let mut node = Started::new(home, "a", home.psmr(""));

        node.wait_for_log(home, "a", "there is no interface `late0`");
        ip("link add late0 up type veth");
        node.wait_for_log(home, "a", "cannot resolve `db1`");
        home.write("hosts", &format!("{LOCALHOST}198.18.0.1 db1\n"));
        node.wait_for_log(home, "a", "this host has no 198.18.0.1");
        ip("address add 198.18.0.1/24 dev late0");
        node.wait_for_log(home, "a", "listens on 198.18.0.1:7400");
        home.psmr("kv insert key value --config cluster.toml --timeout 60").succeeds();
    });
}

#[test]
fn a_node_waits_for_a_clock_that_is_before_its_certificate() {
    if installed("faketime").is_none() {
        return;
    }
    on_own_host(|home| {
        let file = "storage = 'memory'\n[tls]\n[[node]]\nname = 'a'\naddress = '127.0.0.1:7400'\n";
        home.write("cluster.toml", file);
        home.psmr("cert init --config cluster.toml").succeeds();
        let library = Command::new("faketime").args(["now", "printenv", "LD_PRELOAD"]).succeeds();
        let mut command = home.psmr("");
        command.env("LD_PRELOAD", library.trim()).env("FAKETIME_TIMESTAMP_FILE", "clock");
        command.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        home.write("clock", "-30d\n");
        let mut node = Started::new(home, "a", command);

        node.wait_for_log(home, "a", "a clock may be wrong");
        home.write("clock", "+0d\n");
        home.psmr("kv insert key value --config cluster.toml --timeout 60").succeeds();
    });
}

/// Three hosts, of which each knows itself as Debian's do.
fn debian_hosts(own: usize) -> String {
    let line =
        |n| if n == own { format!("127.0.1.1\tdb{n}\n") } else { format!("198.18.0.{n} db{n}\n") };
    (1..=3).map(line).collect()
}

fn three_servers(home: &Home, top: &str) {
    let table = |n| {
        ip(&format!("address add 198.18.0.{n}/32 dev lo"));
        format!("[[node]]\nname = 'n{n}'\naddress = 'db{n}:74{n}0'\n")
    };
    let tables = String::from_iter((1..=3).map(table));
    home.write("cluster.toml", &format!("storage = 'memory'\n{top}\n{tables}"));
}

#[test]
fn hosts_that_know_themselves_as_loopback_form_a_cluster_with_tls() {
    on_own_host(|home| {
        three_servers(home, "[tls]");
        home.psmr("cert init --config cluster.toml").succeeds();
        let _nodes = [1, 2, 3].map(|n| {
            use_hosts(home, &format!("hosts{n}"), &debian_hosts(n));
            Started::new(home, &format!("n{n}"), home.psmr(""))
        });
        home.psmr("kv insert key value --config cluster.toml --timeout 60").succeeds();
    });
}

#[test]
fn without_tls_such_a_node_names_the_line_and_opens_no_other_address() {
    on_own_host(|home| {
        three_servers(home, "insecure = true");
        use_hosts(home, "hosts", &debian_hosts(2));
        let cause = "line 3 of /etc/hosts makes `db2` 127.0.1.1";
        home.psmr("node --config cluster.toml --name n2").fails(2, cause);
    });
}
