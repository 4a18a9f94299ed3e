//! A cluster for one test, and what the tests do to it.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::Arc;
use std::thread;

use psmr_kvstore::KvStore;
use psmr_local::{Exit, LocalCluster, LocalOptions, Logs, Network};
use psmr_runtime::{Client, ClientOptions, Storage};
use serde_json::Value;

use super::{Home, PATIENCE, PROGRAM, Run, wait_for, wait_until};

pub(crate) const NODES: [&str; 3] = ["a", "b", "c"];
pub(crate) const STORAGES: [Storage; 2] = [Storage::Disk, Storage::Memory];
pub(crate) const SMALL_LOG_BYTES: u64 = 256 << 10;

/// Makes a short load enough for checkpoints, trimmed logs and snapshots.
pub(crate) fn small_logs(options: &mut LocalOptions) {
    options.extra_lines.push(format!("log_bytes = {SMALL_LOG_BYTES}"));
}

/// A cluster that is ready, and that shows its nodes' logs if the test fails.
pub(crate) struct Running {
    pub(crate) local: LocalCluster,
    /// Nodes that `local` does not know of.
    guests: Vec<(String, Child)>,
    pub(crate) home: Home,
}

impl Running {
    pub(crate) fn start() -> Running {
        Running::start_with(|_| {})
    }

    pub(crate) fn start_with(change: impl FnOnce(&mut LocalOptions)) -> Running {
        Running::start_in(Home::new(), change)
    }

    pub(crate) fn with_small_logs(storage: Storage) -> Running {
        Running::start_with(|options| {
            options.storage = storage;
            small_logs(options);
        })
    }

    pub(crate) fn start_in(home: Home, change: impl FnOnce(&mut LocalOptions)) -> Running {
        let mut options = LocalOptions::new(PROGRAM, home.path());
        change(&mut options);
        let local = LocalCluster::start(&options).unwrap();
        let mut running = Running { local, guests: Vec::new(), home };
        running.wait_ready();
        running
    }

    /// The cluster of this `file`, on a `network` whose hub the calling thread is in.
    pub(crate) fn start_on(network: &Arc<Network>, file: &str) -> Running {
        let home = Home::new();
        home.write("cluster.toml", file);
        if file.contains("tls.dir") {
            home.psmr("cert init --config cluster.toml").succeeds();
        }
        let (config, network) = (home.path().join("cluster.toml"), Some(network.clone()));
        let local = LocalCluster::launch(PROGRAM.as_ref(), &config, Logs::Files, network).unwrap();
        let mut running = Running { local, guests: Vec::new(), home };
        running.wait_ready();
        running
    }

    /// The program, aimed at this cluster.
    pub(crate) fn psmr(&self, words: &str) -> Command {
        let mut command = self.home.psmr(words);
        command.env("PSMR_CONFIG", self.local.config());
        command
    }

    pub(crate) fn file(&self) -> String {
        fs::read_to_string(self.local.config()).unwrap()
    }

    pub(crate) fn edit_file(&self, from: &str, to: &str) {
        assert!(self.file().contains(from), "`{from}` is not in: {}", self.file());
        self.home.write("cluster.toml", &self.file().replace(from, to));
    }

    /// The address that a node started with.
    pub(crate) fn address(&self, name: &str) -> String {
        let cluster = self.local.cluster();
        cluster.nodes[cluster.node(name).unwrap()].address.to_string()
    }

    /// An address that is held for this cluster, and that none of its first nodes uses.
    pub(crate) fn spare_address(&self, number: usize) -> String {
        let cluster = self.local.cluster();
        cluster.nodes[0].worker_address((number + 1) * cluster.workers).to_string()
    }

    pub(crate) fn folder(&self, name: &str) -> PathBuf {
        self.home.path().join("data").join(name)
    }

    pub(crate) fn store(&self) -> KvStore {
        KvStore::new(self.local.cluster().settings().unwrap())
    }

    pub(crate) fn client(&self) -> Client<KvStore> {
        let options = ClientOptions::default().with_timeout(PATIENCE);
        Client::connect(self.local.cluster(), self.store(), options).unwrap()
    }

    pub(crate) fn status(&self) -> Value {
        self.psmr("status --json --timeout 60").json()
    }

    /// One node's entry in `psmr status --json`, or null.
    pub(crate) fn node_status(&self, name: &str) -> Value {
        let status = self.status();
        let node = status["nodes"].as_array().unwrap().iter().find(|node| node["name"] == name);
        node.cloned().unwrap_or_default()
    }

    /// The node that coordinates the stream with this index, once there is one.
    pub(crate) fn coordinator(&self, stream: usize) -> String {
        wait_for("the stream has a coordinator", || {
            self.status()["streams"][stream]["coordinator"].as_str().map(str::to_owned)
        })
    }

    pub(crate) fn kill(&mut self, names: &[&str]) {
        for &name in names {
            match self.guests.iter().position(|(guest, _)| guest == name) {
                Some(place) => end(&mut self.guests.remove(place).1),
                None => self.local.kill(name).unwrap(),
            }
        }
    }

    /// Freezes a node. The signal alone lets its threads go on until one of them has taken it.
    pub(crate) fn pause(&mut self, name: &str) {
        self.local.pause(name).unwrap();
        let threads = format!("/proc/{}/task", self.local.pid(name).unwrap());
        wait_until("every worker is stopped", || {
            fs::read_dir(&threads).unwrap().all(|thread| {
                let stat = fs::read_to_string(thread.unwrap().path().join("stat"));
                stat.is_ok_and(|stat| !stat.contains("(worker-") || stat.contains(") T "))
            })
        });
    }

    pub(crate) fn restart(&mut self, names: &[&str]) {
        names.iter().for_each(|name| self.local.restart(name).unwrap());
    }

    /// Starts a node that is new, or that has another cluster `file`.
    pub(crate) fn start_guest(&mut self, name: &str, file: &str) {
        self.adopt_guest(name, self.home.psmr(&format!("node --name {name} --config {file}")));
    }

    /// Starts a node by its own `command`.
    pub(crate) fn adopt_guest(&mut self, name: &str, mut command: Command) {
        let log = self.home.path().join(format!("{name}.log"));
        let log = File::options().create(true).append(true).open(log).unwrap();
        self.guests.push((name.to_owned(), command.stderr(log).spawn().unwrap()));
    }

    #[track_caller]
    pub(crate) fn wait_ready(&mut self) {
        self.local.wait_ready(PATIENCE).unwrap();
    }

    #[track_caller]
    pub(crate) fn wait_for_state(&self, name: &str, state: &str) {
        wait_until(&format!("node {name} is {state}"), || {
            let output = self.psmr("status --json").output().unwrap();
            let status: Value = serde_json::from_slice(&output.stdout).unwrap();
            let mut nodes = status["nodes"].as_array().unwrap().iter();
            nodes.any(|node| node["name"] == name && node["state"] == state)
        });
    }

    #[track_caller]
    pub(crate) fn wait_for_log(&self, name: &str, text: &str) {
        wait_until(&format!("node {name} logs `{text}`"), || self.local.log(name).contains(text));
    }

    #[track_caller]
    pub(crate) fn wait_for_exit(&mut self) -> Exit {
        wait_for("a node stops", || self.local.poll_exit())
    }

    #[track_caller]
    pub(crate) fn assert_replicas_agree(&self) {
        self.psmr("check --timeout 120").succeeds();
    }

    /// Checks that every node runs, that commands are served and that the replicas agree.
    #[track_caller]
    pub(crate) fn assert_healthy(&mut self) {
        self.wait_ready();
        self.psmr("kv insert probe 1 --timeout 60").succeeds();
        assert_eq!(self.psmr("kv read probe --timeout 60").succeeds(), "1\n");
        self.psmr("kv delete probe --timeout 60").succeeds();
        self.assert_replicas_agree();
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if thread::panicking() {
            let status = self.psmr("status").output().map(|output| output.stdout);
            eprintln!("--- the status\n{}", String::from_utf8_lossy(&status.unwrap_or_default()));
            let guests = self.guests.iter().map(|(name, _)| name);
            for name in self.local.cluster().nodes.iter().map(|node| &node.name).chain(guests) {
                eprintln!("--- the log of node {name}\n{}", self.local.log(name));
            }
        }
        self.guests.iter_mut().for_each(|(_, child)| end(child));
    }
}

fn end(child: &mut Child) {
    let _ = child.kill();
    let _ = child.wait();
}
