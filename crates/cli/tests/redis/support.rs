//! A cluster for one test, and the outside programs that some tests need.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use psmr_bench::local::{LocalCluster, LocalOptions, RedisPorts};
use psmr_runtime::Storage;
use tempfile::TempDir;

use crate::wire::Connection;

const PROGRAM: &str = env!("CARGO_BIN_EXE_psmr");

/// Only a test that fails waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub(crate) fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// Says that a test is skipped for want of something, which CI must have.
pub(crate) fn skip(wanted: &str) {
    assert!(env::var("CI").as_deref() != Ok("true"), "CI needs {wanted} for this test");
    // Unlike `eprintln!`, this is not captured by the test harness.
    let _ = writeln!(io::stderr(), "skipped, for want of {wanted}");
}

/// Absent, and the test skipped, if the program is not installed.
pub(crate) fn installed(program: impl AsRef<OsStr>) -> Option<Command> {
    if Command::new(&program).arg("--version").output().is_err() {
        skip(&program.as_ref().to_string_lossy());
        return None;
    }
    Some(Command::new(program))
}

/// The standard output of a command that must succeed.
#[track_caller]
pub(crate) fn succeeds(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let [results, messages] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(output.status.success(), "{command:?}: {}\n{results}\n{messages}", output.status);
    results
}

#[track_caller]
pub(crate) fn assert_starts(reply: &str, start: &str) {
    assert!(reply.starts_with(start), "`{reply:.200}` does not start with `{start}`");
}

/// A cluster that is ready, and that shows its nodes' logs if the test fails.
pub(crate) struct Running {
    pub(crate) local: LocalCluster,
    _dir: TempDir,
}

impl Running {
    /// Three nodes in memory.
    pub(crate) fn start() -> Running {
        Running::start_with(|_| {})
    }

    /// For tests of the door alone.
    pub(crate) fn one_node() -> Running {
        Running::start_with(|options| options.nodes = 1)
    }

    pub(crate) fn start_with(change: impl FnOnce(&mut LocalOptions)) -> Running {
        let dir = TempDir::new().unwrap();
        let mut options = LocalOptions::new(PROGRAM, dir.path());
        (options.storage, options.redis) = (Storage::Memory, Some(RedisPorts::Any));
        change(&mut options);
        let mut running = Running { local: LocalCluster::start(&options).unwrap(), _dir: dir };
        running.wait_ready();
        running
    }

    #[track_caller]
    pub(crate) fn wait_ready(&mut self) {
        self.local.wait_ready(PATIENCE).unwrap();
    }

    pub(crate) fn port(&self, node: usize) -> u16 {
        self.local.cluster().nodes[node].redis.as_ref().unwrap().port()
    }

    pub(crate) fn connect(&self, node: usize) -> Connection {
        Connection::open(self.port(node))
    }

    /// The program, aimed at this cluster, with the arguments that `words` lists between spaces.
    pub(crate) fn psmr(&self, words: &str) -> Command {
        let mut command = Command::new(PROGRAM);
        command.args(words.split(' ')).args(["--timeout", "60", "--config"]);
        command.arg(self.local.config());
        command
    }

    #[track_caller]
    pub(crate) fn assert_replicas_agree(&self) {
        succeeds(&mut self.psmr("check"));
    }

    /// Pauses a node, and waits until the signal has reached each of its threads.
    pub(crate) fn stall(&mut self, name: &str) {
        self.local.pause(name).unwrap();
        let threads = format!("/proc/{}/task", self.local.pid(name).unwrap());
        wait_until("the node stands still", || {
            fs::read_dir(&threads).unwrap().all(|thread| {
                let status = fs::read_to_string(thread.unwrap().path().join("status"));
                status.is_ok_and(|status| status.contains("State:\tT"))
            })
        });
    }

    /// The most memory that a node has held.
    pub(crate) fn resident_bytes_peak(&mut self, name: &str) -> usize {
        let path = format!("/proc/{}/status", self.local.pid(name).unwrap());
        let status = fs::read_to_string(path).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        peak.trim_end_matches("kB").trim().parse::<usize>().unwrap() << 10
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
