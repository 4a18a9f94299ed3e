//! Runs the program and its clusters, apart from other tests and from the user's own.

use std::ffi::OsStr;
use std::io::{Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, Output};
use std::time::{Duration, Instant};
use std::{fs, thread};

use psmr_bench::local::{LocalCluster, LocalOptions};
use psmr_kvstore::KvStore;
use psmr_runtime::{Client, ClientOptions};
use serde_json::Value;
use tempfile::TempDir;

const PROGRAM: &str = env!("CARGO_BIN_EXE_psmr");

/// Only a test that fails waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub(crate) fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

/// A temporary folder that stands in for a user's home.
pub(crate) struct Home(TempDir);

impl Home {
    pub(crate) fn new() -> Home {
        Home(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self) -> &Path {
        self.0.path()
    }

    /// The program, with the arguments that `words` lists between spaces.
    pub(crate) fn psmr(&self, words: &str) -> Command {
        let mut command = Command::new(PROGRAM);
        command.args(words.split_whitespace()).current_dir(self.path());
        command.env_clear().env("HOME", self.path());
        command
    }

    pub(crate) fn write(&self, name: &str, text: &str) {
        fs::write(self.path().join(name), text).unwrap();
    }
}

/// Runs a command to its end, and checks how it ended.
pub(crate) trait Run {
    fn bytes(&mut self, argument: &[u8]) -> &mut Self;
    fn input(&mut self, bytes: &[u8]) -> &mut Self;
    fn exits(&mut self, status: i32) -> Output;

    /// The standard output of a command that must succeed.
    #[track_caller]
    fn succeeds(&mut self) -> String {
        String::from_utf8(self.exits(0).stdout).unwrap()
    }

    #[track_caller]
    fn json(&mut self) -> Value {
        serde_json::from_str(&self.succeeds()).unwrap()
    }

    /// The message of a command that must fail with `status` and name `cause`.
    #[track_caller]
    fn fails(&mut self, status: i32, cause: &str) -> String {
        let message = String::from_utf8(self.exits(status).stderr).unwrap();
        assert!(message.contains(cause), "`{cause}` is not in: {message}");
        message
    }
}

impl Run for Command {
    fn bytes(&mut self, argument: &[u8]) -> &mut Command {
        self.arg(OsStr::from_bytes(argument))
    }

    fn input(&mut self, bytes: &[u8]) -> &mut Command {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytes).and_then(|()| file.rewind()).unwrap();
        self.stdin(file)
    }

    #[track_caller]
    fn exits(&mut self, status: i32) -> Output {
        let output = self.output().unwrap();
        let [results, messages] =
            [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        assert_eq!(output.status.code(), Some(status), "{self:?}\n{results:.2000}\n{messages}");
        output
    }
}

/// A cluster that is ready, and that shows its nodes' logs if the test fails.
pub(crate) struct Running {
    pub(crate) local: LocalCluster,
    pub(crate) home: Home,
}

impl Running {
    pub(crate) fn start() -> Running {
        Running::start_with(|_| {})
    }

    pub(crate) fn start_with(change: impl FnOnce(&mut LocalOptions)) -> Running {
        let home = Home::new();
        let mut options = LocalOptions::new(PROGRAM, home.path());
        change(&mut options);
        let mut running = Running { local: LocalCluster::start(&options).unwrap(), home };
        running.local.wait_ready(PATIENCE).unwrap();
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

    pub(crate) fn store(&self) -> KvStore {
        KvStore::new(self.local.cluster().settings().unwrap())
    }

    pub(crate) fn client(&self) -> Client<KvStore> {
        let options = ClientOptions { timeout: PATIENCE, ..ClientOptions::default() };
        Client::connect(self.local.cluster(), self.store(), options).unwrap()
    }

    /// One node's entry in `psmr status --json`.
    pub(crate) fn node_status(&self, name: &str) -> Value {
        let index = self.local.cluster().node(name).unwrap();
        self.psmr("status --json --timeout 60").json()["nodes"][index].take()
    }

    #[track_caller]
    pub(crate) fn wait_for_log(&self, name: &str, text: &str) {
        wait_until(&format!("node {name} logs `{text}`"), || self.local.log(name).contains(text));
    }

    /// Checks that every node runs, that commands are served and that the replicas agree.
    #[track_caller]
    pub(crate) fn assert_healthy(&mut self) {
        self.local.wait_ready(PATIENCE).unwrap();
        self.psmr("kv insert probe 1").succeeds();
        assert_eq!(self.psmr("kv read probe").succeeds(), "1\n");
        self.psmr("kv delete probe").succeeds();
        self.psmr("check").succeeds();
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if thread::panicking() {
            for node in &self.local.cluster().nodes {
                eprintln!("--- the log of node {}\n{}", node.name, self.local.log(&node.name));
            }
        }
    }
}
