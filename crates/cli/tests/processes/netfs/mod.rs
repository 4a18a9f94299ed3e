//! NetFS on real mounts.

mod faults;
mod programs;
mod sizes;

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use psmr_bench::local::{LocalCluster, LocalOptions};
use psmr_runtime::Storage;

use crate::support::{Home, PATIENCE, PROGRAM, Run, wait_until};

/// Whether this machine can mount, and has `programs`.
fn can_run(programs: &[&str]) -> bool {
    let runs = |name: &&str| has(name, Command::new(name).arg("--version").output().is_ok());
    has("/dev/fuse", OpenOptions::new().read(true).write(true).open("/dev/fuse").is_ok())
        && programs.iter().chain(&["fusermount3"]).all(runs)
}

/// Passes on whether the test has `what` it needs. Without it the test is skipped, but not in CI.
fn has(what: &str, present: bool) -> bool {
    if !present {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "{what} is missing");
        // Past the harness, which would hide it.
        let _ = writeln!(io::stderr(), "skipped, for want of {what}");
    }
    present
}

/// Runs a script in `home`, which stops at the first command that fails.
fn shell(home: &Home, script: &str) -> Command {
    let mut command = Command::new("bash");
    command.args(["-euxo", "pipefail", "-c", script]).current_dir(home.path());
    command.env_clear().env("HOME", home.path()).env("PATH", std::env::var_os("PATH").unwrap());
    command
}

/// Three nodes, whose `cluster.toml` is in `home`.
struct Nodes {
    local: LocalCluster,
    home: Home,
}

impl Nodes {
    fn start(storage: Storage, settings: &str) -> Nodes {
        let home = Home::new();
        let extra_lines = vec!["service = 'netfs'".into(), settings.into()];
        let options =
            LocalOptions { storage, extra_lines, ..LocalOptions::new(PROGRAM, home.path()) };
        let mut local = LocalCluster::start(&options).unwrap();
        local.wait_ready(PATIENCE).unwrap();
        Nodes { local, home }
    }

    fn psmr(&self, words: &str) -> Command {
        self.home.psmr(&format!("{words} --config cluster.toml"))
    }

    fn mount(&self, name: &str) -> Mounted {
        Mounted::start(&self.home, name, "--config cluster.toml --timeout 60")
    }

    fn assert_replicas_agree(&mut self) {
        self.local.wait_ready(PATIENCE).unwrap();
        self.psmr("check --timeout 120").succeeds();
    }
}

/// A `psmr mount` that has said it is ready. Drop it before the [`Home`] that it is in.
struct Mounted {
    child: Child,
    folder: PathBuf,
    transcript: PathBuf,
}

impl Mounted {
    fn start(home: &Home, name: &str, flags: &str) -> Mounted {
        let folder = home.path().join(name);
        let transcript = folder.with_extension("log");
        fs::create_dir_all(&folder).unwrap();
        let file = File::create(&transcript).unwrap();
        let mut command = home.psmr(&format!("mount {name} {flags}"));
        let child = command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap();
        let mut mounted = Mounted { child, folder, transcript };
        wait_until("it is mounted", || {
            assert_eq!(mounted.child.try_wait().unwrap(), None, "{}", mounted.said());
            mounted.said().lines().any(|line| line.starts_with("ready"))
        });
        mounted
    }

    fn join(&self, path: impl AsRef<Path>) -> PathBuf {
        self.folder.join(path)
    }

    fn said(&self) -> String {
        fs::read_to_string(&self.transcript).unwrap()
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id().cast_signed()), signal).unwrap();
    }

    fn used_bytes(&self) -> u64 {
        let space = nix::sys::statvfs::statvfs(&self.folder).unwrap();
        (space.blocks() - space.blocks_free()) * space.fragment_size()
    }

    fn is_mounted(&self) -> bool {
        let folder = format!(" {} ", self.folder.display());
        fs::read_to_string("/proc/self/mounts").unwrap().contains(&folder)
    }

    fn assert_ends_cleanly(mut self) {
        wait_until("it has ended", || self.child.try_wait().unwrap().is_some());
        assert_eq!(self.child.wait().unwrap().code(), Some(0), "{}", self.said());
        assert!(!self.is_mounted());
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if self.is_mounted() {
            let _ = Command::new("fusermount3").arg("-uz").arg(&self.folder).status();
        }
    }
}

#[test]
fn mistakes_are_named_and_leave_nothing_mounted() {
    let mut nodes = Nodes::start(Storage::Memory, "");
    fs::create_dir(nodes.home.path().join("folder")).unwrap();
    nodes.home.psmr("mount folder").fails(3, "psmr dev --service netfs");
    nodes.psmr("mount nowhere").fails(2, "cannot mount on nowhere: No such file");
    nodes.psmr("mount cluster.toml").fails(2, "Not a directory");
    nodes.psmr("bench run").fails(2, "this needs `kv`");
    nodes.psmr("kv read key").fails(2, "the service is `netfs`, but this needs `kv`");

    let file = fs::read_to_string(nodes.local.config()).unwrap();
    for (wrong, cause) in [
        (file.replace("'netfs'", "'kv'"), "this needs `netfs`"),
        (format!("{file}[netfs]\nsize_limt = 1\n"), "did you mean `size_limit`?"),
        (format!("{file}[netfs]\nlease_seconds = 0\n"), "nonzero"),
        (format!("{file}[netfs]\nsize_limit = '1MiB'\n"), "size_limit = 1048576"),
    ] {
        nodes.home.write("wrong.toml", &wrong);
        nodes.home.psmr("mount folder --config wrong.toml").fails(2, cause);
    }
    nodes.home.psmr("status --config wrong.toml").fails(2, "size_limit = 1048576");
    ["a", "b"].into_iter().for_each(|name| nodes.local.kill(name).unwrap());
    nodes.psmr("mount folder --timeout 1").fails(3, "no answer");
}
