//! Short runs of `psmr bench faults`. The checker's own tests show which histories it rejects.

mod support;

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, Output, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use psmr_kvstore::{Command as KvCommand, KvStore, Reply};
use psmr_runtime::{Client, ClientOptions, Cluster};
use serde_json::Value;
use tempfile::TempDir;

use crate::support::{PROGRAM, can_make_networks, wait_for};

/// A run in `dir`, with the further arguments that `words` lists between spaces.
fn faults(dir: &TempDir, words: &str) -> Command {
    let mut command = Command::new(PROGRAM);
    command.args(["bench", "faults", "--json", "--dir"]).arg(dir.path()).args(words.split(' '));
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

fn said(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into_owned()
}

/// The report of a run that must pass, and leave nothing behind.
#[track_caller]
fn passed(words: &str) -> Value {
    let dir = TempDir::new().unwrap();
    let output = faults(&dir, words).output().unwrap();
    if !output.status.success() {
        panic!("{}{}", said(&output), dir.keep().display());
    }
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(report["commands"]["several_keys"].as_u64() > Some(0), "{report:#}");
    let doors = report["commands"]["through_redis"].as_array().unwrap();
    assert!(doors.iter().all(|done| done != 0), "{report:#}");
    assert!(report["jobs"].as_u64() > Some(0), "{report:#}");
    report
}

#[test]
fn kills_of_one_two_and_all_nodes_lose_nothing() {
    let report = passed("--faults kill --rounds 8 --seed 2");
    assert_eq!(report["rounds"], 8);
    assert!(report["commands"]["watched_writes"] != 0, "{report:#}");
    assert!(report["struck"]["kills"].as_array().unwrap().iter().all(|n| n != 0), "{report:#}");
}

#[test]
fn pauses_and_wipes_lose_nothing() {
    let report = passed("--faults pause,wipe --rounds 6 --seed 1");
    assert!(report["struck"]["pauses"] != 0 && report["struck"]["wipes"] != 0, "{report:#}");
}

#[test]
fn a_cluster_in_memory_loses_nothing() {
    let report = passed("--memory --faults kill,pause --rounds 6 --seed 1");
    assert_eq!((&report["storage"], &report["checkpoints"]), (&"memory".into(), &0.into()));
}

#[test]
fn partitions_lose_nothing() {
    if !can_make_networks() {
        return;
    }
    let report = passed("--faults partition --rounds 4 --seed 1");
    assert!(report["struck"]["partitions"].as_u64() >= Some(4), "{report:#}");
}

#[test]
fn partitions_are_refused_or_left_out_where_they_cannot_be_made() {
    let dir = TempDir::new().unwrap();
    let without_ip = |words| faults(&dir, words).env("PATH", dir.path()).output().unwrap();
    let asked = without_ip("--faults partition");
    assert!(!asked.status.success());
    assert!(said(&asked).contains("iproute2") || said(&asked).contains("takes root"));

    let by_default = without_ip("--rounds 1");
    assert!(by_default.status.success(), "{}", said(&by_default));
    assert!(said(&by_default).contains("there will be no partitions"));
}

/// The cluster of a run in `dir`, once it has one.
fn cluster_in(dir: &Path) -> Cluster {
    wait_for("the run begins", || {
        let run = fs::read_dir(dir).unwrap().flatten().next()?;
        Cluster::load(run.path().join("cluster.toml")).ok()
    })
}

#[test]
fn a_write_that_goes_missing_fails_the_run() {
    let dir = TempDir::new().unwrap();
    let mut run = faults(&dir, "--faults pause --rounds 40").spawn().unwrap();
    let options = ClientOptions::default().with_timeout(Duration::from_secs(2));
    let client = Client::connect(&cluster_in(dir.path()), KvStore::default(), options).unwrap();
    // To the run, a key that another client deletes looks like one that the store has lost.
    while run.try_wait().unwrap().is_none() {
        let first = KvCommand::Range { from: "".into(), to: None, limit: 1 };
        if let Ok(Ok(Reply::Range { entries, .. })) = client.call(first) {
            entries.into_iter().for_each(|(key, _)| drop(client.call(KvCommand::delete(key))));
        }
    }

    let output = run.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{}", said(&output));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let property = &report["violation"]["property"];
    assert!(property == "durability" || property == "linearizability", "{report:#}");
    let kept = Path::new(report["kept"].as_str().unwrap());
    assert!(kept.join("violation.txt").exists() && kept.join("a.log").exists());
}

#[test]
fn an_interrupted_run_leaves_nothing_behind() {
    let dir = TempDir::new().unwrap();
    let mut run = faults(&dir, "--faults pause --seconds 600").spawn().unwrap();
    let cluster = cluster_in(dir.path());
    let mut lines = BufReader::new(run.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.any(|line| line.starts_with("round 2:")));
    kill(Pid::from_raw(run.id().cast_signed()), Signal::SIGINT).unwrap();

    assert_eq!(run.wait().unwrap().signal(), Some(Signal::SIGINT as i32));
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
    let status = psmr_runtime::admin::status(&cluster, Duration::from_secs(1)).unwrap();
    assert!(status.nodes.iter().all(|node| !node.up));
}
