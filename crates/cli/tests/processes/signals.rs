//! Signals, and a standard error that nobody reads.

use std::fs;
use std::io::{self, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, Stdio};

use nix::fcntl::{FcntlArg, fcntl};
use nix::pty::openpty;
use nix::sys::signal::Signal::{self, *};
use nix::sys::signal::kill;
use nix::unistd::Pid;

use crate::files::files;
use crate::support::{NODES, PROGRAM, Run, Running, wait_for, wait_until};

fn send(pid: u32, signal: Signal) {
    kill(Pid::from_raw(pid.cast_signed()), signal).unwrap();
}

/// Is killed if the test fails.
struct Owned(Child);

impl Owned {
    #[track_caller]
    fn stops_cleanly_on(&mut self, signal: Signal) {
        send(self.0.id(), signal);
        let status = wait_for("it has stopped", || self.0.try_wait().unwrap());
        assert_eq!(status.code(), Some(0), "{signal}");
    }
}

impl Drop for Owned {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn a_node_outlives_signals_that_mean_nothing_and_hands_over_on_the_others() {
    let mut running = Running::start();
    running.kill(&["a"]);
    let log = running.home.path().join("own.log");
    let start = |stdin: Stdio| {
        let mut command = running.psmr("node --name a");
        let node =
            Owned(command.stdin(stdin).stderr(fs::File::create(&log).unwrap()).spawn().unwrap());
        running.wait_for_state("a", "member");
        node
    };
    let has_logged = |text: &str| fs::read_to_string(&log).unwrap().contains(text);

    let mut node = start(Stdio::null());
    for signal in [SIGHUP, SIGUSR1, SIGUSR2, SIGXFSZ] {
        send(node.0.id(), signal);
        wait_until("the node says so", || has_logged(&format!("{signal} has no effect")));
    }
    node.stops_cleanly_on(SIGQUIT);
    assert!(has_logged("SIGQUIT: handing over"));

    let terminal = openpty(None, None).unwrap();
    start(terminal.slave.into()).stops_cleanly_on(SIGHUP);
    assert!(has_logged("SIGHUP: handing over"));
}

/// Starts a command that will wait for the cluster, and returns once it has begun to.
fn waiting(mut command: Command) -> Child {
    let mut child = command.args(["--timeout", "600"]).spawn().unwrap();
    let open_files = format!("/proc/{}/fd", child.id());
    wait_until("it has a transport", || {
        assert_eq!(child.try_wait().unwrap(), None, "{command:?}");
        let targets = fs::read_dir(&open_files).unwrap().flatten().map(|fd| fd.path().read_link());
        targets.flatten().any(|target| target.to_string_lossy().starts_with("anon_inode:"))
    });
    child
}

#[test]
fn an_interrupted_command_tidies_up_and_says_what_it_leaves() {
    let mut running = Running::start();
    running.psmr("backup old").succeeds();
    NODES.iter().for_each(|name| running.pause(name));
    let before = files(running.home.path());
    for (words, signal, message) in [
        ("backup new", SIGHUP, "no file was written"),
        ("backup new", SIGINT, "no file was written"),
        ("restore old", SIGTERM, "until `psmr restore` has been run again"),
        ("member remove c", SIGINT, "outcome unknown"),
        ("rebalance --reset", SIGALRM, "outcome unknown"),
        ("limit 1GiB", SIGHUP, "outcome unknown"),
    ] {
        let child = waiting(running.psmr(words));
        [SIGUSR1, signal].into_iter().for_each(|signal| send(child.id(), signal));
        let output = child.wait_with_output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.signal(), Some(signal as i32), "{words}: {said}");
        assert!(said.contains(&format!("interrupted by {signal}: ")) && said.contains(message));
        assert_eq!(files(running.home.path()), before);
    }
}

#[test]
fn nohup_is_respected_and_a_limit_on_file_sizes_is_an_error() {
    let mut running = Running::start_with(|options| options.nodes = 1);
    let in_shell = |script: &str| {
        let mut shell = Command::new("sh");
        shell.args(["-c", script, PROGRAM]).current_dir(running.home.path());
        shell.env("PSMR_CONFIG", running.local.config()).stdout(Stdio::null());
        shell
    };
    let before = files(running.home.path());
    in_shell("ulimit -f 1; exec \"$0\" backup file").fails(2, "File too large");
    assert_eq!(files(running.home.path()), before);

    let command = in_shell("exec nohup \"$0\" kv insert key value \"$@\"");
    running.kill(&["a"]);
    let mut child = waiting(command);
    send(child.id(), SIGHUP);
    running.restart(&["a"]);
    assert!(child.wait().unwrap().success());
}

#[test]
fn nodes_whose_logs_nobody_reads_serve_and_stop() {
    let mut running = Running::start();
    running.kill(&["a", "b"]);
    let (_unread, mut pipe) = io::pipe().unwrap();
    let capacity = fcntl(&pipe, FcntlArg::F_GETPIPE_SZ).unwrap();
    pipe.write_all(&vec![b'\n'; capacity as usize]).unwrap();
    let nodes = ["a", "b"].map(|name| {
        let mut command = running.psmr(&format!("node --name {name}"));
        Owned(command.stderr(pipe.try_clone().unwrap()).spawn().unwrap())
    });
    running.psmr("kv insert key value --timeout 60").succeeds();
    ["a", "b"].iter().for_each(|name| running.wait_for_state(name, "member"));

    running.kill(&["c"]);
    assert_eq!(running.psmr("kv range a z --timeout 60").succeeds(), "key\tvalue\n");
    nodes.into_iter().for_each(|mut node| node.stops_cleanly_on(SIGTERM));
}
