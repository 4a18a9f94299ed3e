//! `psmr dev`, and how client commands find it.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;

use crate::support::{Home, Run, wait_until};

/// A `psmr dev` that has said it is ready, in a process group of its own as under a shell.
pub(crate) struct Dev {
    child: Child,
    transcript: PathBuf,
}

impl Dev {
    pub(crate) fn start(home: &Home, flags: &str) -> Dev {
        Dev::spawn(home, home.psmr(&format!("dev {flags}")))
    }

    pub(crate) fn spawn(home: &Home, mut command: Command) -> Dev {
        let (file, transcript) =
            tempfile::NamedTempFile::new_in(home.path()).unwrap().keep().unwrap();
        command.stdout(File::try_clone(&file).unwrap()).stderr(file).process_group(0);
        let mut dev = Dev { child: command.spawn().unwrap(), transcript };
        wait_until("it is ready", || {
            assert_eq!(dev.child.try_wait().unwrap(), None, "{}", dev.said());
            dev.said().lines().any(|line| line.starts_with("ready"))
        });
        dev
    }

    fn said(&self) -> String {
        fs::read_to_string(&self.transcript).unwrap()
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id().cast_signed())
    }

    fn node_pids(&self) -> Vec<Pid> {
        let pid = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_name, _address, pid] => pid.parse().ok().map(Pid::from_raw),
            _ => None,
        };
        self.said().lines().filter_map(pid).collect()
    }

    fn assert_stops_cleanly(mut self) {
        assert_eq!(self.child.wait().unwrap().code(), Some(0), "{}", self.said());
        for pid in self.node_pids() {
            assert!(!Path::new(&format!("/proc/{pid}")).exists(), "node {pid} still runs");
        }
    }
}

impl Drop for Dev {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
fn a_first_visit_needs_no_flags() {
    let home = Home::new();
    home.psmr("kv read greeting").fails(3, "psmr dev");
    let dev = Dev::start(&home, "");
    assert_eq!(dev.node_pids().len(), 3);

    home.psmr("kv insert greeting hello").succeeds();
    assert_eq!(home.psmr("kv read greeting").current_dir("/").succeeds(), "hello\n");
    assert!(home.psmr("status").succeeds().contains("COORDINATOR"));
    assert!(home.psmr("check").succeeds().contains("agree"));
    home.psmr("dev").fails(2, "another `psmr dev`");
    Home::new().psmr("kv read greeting").fails(3, "psmr dev");

    killpg(dev.pid(), Signal::SIGINT).unwrap();
    dev.assert_stops_cleanly();
    home.psmr("kv read greeting").fails(3, "psmr dev");
}

#[test]
fn each_cluster_names_a_redis_port_of_its_own() {
    let homes = [Home::new(), Home::new()];
    let devs = homes.each_ref().map(|home| Dev::start(home, "--memory --nodes 1"));
    for (index, (home, dev)) in homes.iter().zip(&devs).enumerate() {
        home.psmr(&format!("kv insert greeting {index}")).succeeds();
        let said = dev.said();
        let port = said.split("redis-cli -p ").nth(1).unwrap().split(' ').next().unwrap();
        let mut stream = TcpStream::connect(format!("127.0.0.1:{port}")).unwrap();
        stream.write_all(b"get greeting\r\nquit\r\n").unwrap();
        assert_eq!(io::read_to_string(stream).unwrap(), format!("$1\r\n{index}\r\n+OK\r\n"));
    }
}

#[test]
fn it_comes_back_with_its_data_unless_that_was_in_memory() {
    let home = Home::new();
    let dev = Dev::start(&home, "");
    home.psmr("kv insert key kept").succeeds();
    killpg(dev.pid(), Signal::SIGKILL).unwrap();
    drop(dev);
    home.psmr("dev --nodes 5").fails(2, "holds the data of a cluster with nodes = 3");

    for _ in 0..2 {
        let _dev = Dev::start(&home, "--memory --dir brief");
        home.psmr("kv insert key gone").succeeds();
    }
    let dev = Dev::start(&home, "--memory");
    home.psmr("kv read key").fails(1, "no such key");
    kill(dev.pid(), Signal::SIGHUP).unwrap();
    dev.assert_stops_cleanly();
    let _dev = Dev::start(&home, "");
    assert_eq!(home.psmr("kv read key").succeeds(), "kept\n");
}

#[test]
fn it_outlives_a_node_and_says_so() {
    let home = Home::new();
    let dev = Dev::start(&home, "--dir here --workers 1 --memory --service kv");
    home.psmr("kv insert key value --config here/cluster.toml").succeeds();

    kill(dev.node_pids()[0], Signal::SIGKILL).unwrap();
    wait_until("the death is reported", || dev.said().contains("node a stopped"));
    assert_eq!(home.psmr("kv read key").current_dir("/").succeeds(), "value\n");

    kill(dev.pid(), Signal::SIGTERM).unwrap();
    dev.assert_stops_cleanly();
}

#[test]
fn clients_find_the_newest_cluster_that_still_runs() {
    let home = Home::new();
    let _older = Dev::start(&home, "--dir older --nodes 1");
    home.psmr("kv insert key older").succeeds();

    let newer = Dev::start(&home, "--dir newer --nodes 1");
    home.psmr("kv read key").fails(1, "newer/cluster.toml");

    drop(newer);
    assert_eq!(home.psmr("kv read key").succeeds(), "older\n");
}

#[test]
fn a_folder_that_others_can_write_to_is_not_trusted() {
    let home = Home::new();
    let folder = home.path().join(".local/state/psmr");
    fs::create_dir_all(&folder).unwrap();
    fs::set_permissions(&folder, Permissions::from_mode(0o777)).unwrap();
    home.psmr("status").fails(2, "only you can write to");
}

#[test]
fn wrong_options_start_nothing_and_overwrite_nothing() {
    let home = Home::new();
    home.write("cluster.toml", "# Mine.");
    home.psmr("dev --dir .").fails(2, "did not write");
    home.write("dev.lock", "# As it was written.");
    home.psmr("dev --dir .").fails(2, "has been edited");
    home.psmr("dev --config cluster.toml").fails(2, "psmr node");
    assert_eq!(fs::read_to_string(home.path().join("cluster.toml")).unwrap(), "# Mine.");

    home.psmr("dev --nodes 0").fails(2, "nodes must be");
    home.psmr("dev --workers 65").fails(2, "workers must be");
    home.psmr("dev --port 65535").fails(2, "port must be");
    home.psmr("dev --service chess").fails(2, "chess");
}
