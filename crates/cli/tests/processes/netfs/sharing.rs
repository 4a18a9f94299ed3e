//! Programs that share files between mounts, while nodes and mounts die or stall.

use std::collections::BTreeSet;
use std::fs::{self, File, OpenOptions};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Output, Stdio};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::signal::Signal;
use psmr_runtime::Storage;

use super::can_run;
use crate::support::{NODES, Run, Running, wait_until};

fn sqlite(database: &Path) -> Command {
    let mut command = Command::new("sqlite3");
    command.args(["-bail", "-cmd", ".timeout 60000"]).arg(database);
    command
}

const SCHEMA: &str = "CREATE TABLE rows (id, filling); CREATE INDEX by_id ON rows (id);";

/// It ends at its first error.
struct Connection(Child, BufReader<ChildStdout>);

impl Connection {
    fn open(database: &Path) -> Self {
        let piped = Stdio::piped;
        let mut child =
            sqlite(database).stdin(piped()).stdout(piped()).stderr(piped()).spawn().unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap());
        Self(child, answers)
    }

    /// Returns whether the row is acknowledged.
    fn insert(&mut self, id: u64) -> bool {
        let statements =
            format!("INSERT INTO rows VALUES ({id}, randomblob(900));\nSELECT 'done';");
        let _ = writeln!(self.0.stdin.as_ref().unwrap(), "{statements}");
        self.1.read_line(&mut String::new()).unwrap() > 0
    }

    fn close(self) -> Output {
        self.0.wait_with_output().unwrap()
    }
}

/// One mount's connections to a database, one after the other.
#[derive(Default)]
struct Writer {
    acknowledged: Mutex<Vec<u64>>,
    failures: Mutex<Vec<String>>,
    is_done: AtomicBool,
}

impl Writer {
    fn rows(&self) -> usize {
        self.acknowledged.lock().unwrap().len()
    }

    fn wait_for_more_rows(&self) {
        let goal = self.rows() + 10;
        wait_until("more rows are acknowledged", || self.rows() >= goal);
    }

    /// Inserts rows that are numbered from `id` on, and connects again after an error.
    fn run(&self, database: &Path, mut id: u64) {
        while !self.is_done.load(Ordering::Relaxed) {
            let mut connection = Connection::open(database);
            while !self.is_done.load(Ordering::Relaxed) {
                id += 1;
                let started = Instant::now();
                if !connection.insert(id) {
                    break;
                }
                self.acknowledged.lock().unwrap().push(id);
                // SQLite only polls for a lock, so the other writer needs gaps as long as a transaction.
                thread::sleep(
                    started
                        .elapsed()
                        .mul_f64(2.0 * fastrand::f64())
                        .min(Duration::from_millis(200)),
                );
            }
            let output = connection.close();
            if !output.status.success() {
                self.failures.lock().unwrap().push(String::from_utf8_lossy(&output.stderr).into());
            }
        }
    }
}

/// Ends the writers, also if the test fails.
struct Finish<'a>(&'a [Writer]);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.iter().for_each(|writer| writer.is_done.store(true, Ordering::Relaxed));
    }
}

fn sqlite_keeps_every_acknowledged_row(journal_mode: &str) {
    if !can_run(&["sqlite3"]) {
        return;
    }
    let mut running = Running::netfs(Storage::Disk, "netfs.lease_seconds = 10");
    let mounts = [running.mount("one"), running.mount("two")];
    let databases = mounts.each_ref().map(|mount| mount.join("db"));
    let mode = sqlite(&databases[0])
        .arg(format!("PRAGMA journal_mode = {journal_mode}; {SCHEMA}"))
        .succeeds();
    assert_eq!(mode.trim(), journal_mode);

    let writers = [Writer::default(), Writer::default()];
    thread::scope(|scope| {
        let _finish = Finish(&writers);
        scope.spawn(|| writers[0].run(&databases[0], 0));
        writers[0].wait_for_more_rows();
        scope.spawn(|| writers[1].run(&databases[1], 1 << 32));
        writers.iter().for_each(Writer::wait_for_more_rows);
        writers.iter().for_each(|writer| assert_eq!(*writer.failures.lock().unwrap(), [""; 0]));
        for name in NODES {
            running.kill(&[name]);
            writers.iter().for_each(Writer::wait_for_more_rows);
            running.restart(&[name]);
            running.wait_ready();
        }
        mounts[1].signal(Signal::SIGKILL);
        writers[1].is_done.store(true, Ordering::Relaxed);
        writers[0].wait_for_more_rows();
    });

    assert_eq!(sqlite(&databases[0]).arg("PRAGMA integrity_check").succeeds(), "ok\n");
    let kept = sqlite(&databases[0]).arg("SELECT id FROM rows").succeeds();
    let kept: BTreeSet<u64> = kept.lines().map(|id| id.parse().unwrap()).collect();
    let acknowledged =
        writers.into_iter().flat_map(|writer| writer.acknowledged.into_inner().unwrap());
    assert_eq!(
        Vec::from_iter(acknowledged.filter(|id| !kept.contains(id))),
        [0; 0],
        "these are lost"
    );
    running.assert_replicas_agree();
}

#[test]
fn sqlite_with_a_rollback_journal() {
    sqlite_keeps_every_acknowledged_row("delete");
}

#[test]
fn sqlite_with_a_write_ahead_log() {
    sqlite_keeps_every_acknowledged_row("wal");
}

#[test]
fn sqlite_keeps_the_rows_that_only_a_dead_mounts_index_has_known() {
    if !can_run(&["sqlite3"]) {
        return;
    }
    let running = Running::netfs(Storage::Memory, "netfs.lease_seconds = 3");
    let [living, dying] = ["one", "two"].map(|name| running.mount(name));
    let database = living.join("db");
    sqlite(&database).arg(format!("PRAGMA journal_mode = wal; {SCHEMA}")).succeeds();
    let mut survivor = Connection::open(&database);
    assert!(survivor.insert(0));
    let mut doomed = Connection::open(&dying.join("db"));
    assert!(doomed.insert(1) && doomed.insert(2));
    let token = File::create(dying.join("token")).unwrap();
    token.lock().unwrap();
    dying.signal(Signal::SIGKILL);

    // With the dead mount's locks gone, the survivor is the last. It would copy as much of the log as
    // its index has, and remove the log.
    File::open(living.join("token")).unwrap().lock().unwrap();
    survivor.close();
    assert_eq!(sqlite(&database).arg("SELECT id FROM rows ORDER BY id").succeeds(), "0\n1\n2\n");
    doomed.close();
}

#[test]
fn a_stalled_mount_loses_its_grants_before_its_locks_and_then_shows_nothing_stale() {
    if !can_run(&[]) {
        return;
    }
    let running = Running::netfs(Storage::Memory, "netfs.lease_seconds = 600");
    let [stalling, other] = ["one", "two"].map(|name| running.mount(name));
    for name in ["a", "b", "c"] {
        fs::write(stalling.join(name), "old").unwrap();
        assert_eq!(fs::read(stalling.join(name)).unwrap(), b"old");
    }
    let (locked, nameless) =
        (File::open(stalling.join("b")).unwrap(), File::open(stalling.join("c")).unwrap());
    locked.lock().unwrap();
    stalling.signal(Signal::SIGSTOP);
    fs::write(other.join("a"), "newer").unwrap();
    fs::remove_file(other.join("c")).unwrap();
    assert_eq!(other.said().matches("loses its grants").count(), 1);
    assert!(File::open(other.join("b")).unwrap().try_lock().is_err());

    stalling.signal(Signal::SIGCONT);
    assert_eq!(fs::read(stalling.join("a")).unwrap(), b"newer");
    assert!(!stalling.join("c").exists());
    nameless.read_exact_at(&mut [0; 3], 0).unwrap();
    fs::write(stalling.join("b"), "under the lock").unwrap();
}

#[test]
fn a_mount_that_has_lost_a_lock_changes_nothing_until_that_is_released() {
    if !can_run(&[]) {
        return;
    }
    let running = Running::netfs(Storage::Memory, "netfs.lease_seconds = 3");
    let [stalling, other] = ["one", "two"].map(|name| running.mount(name));
    let lock = File::create(stalling.join("lock")).unwrap();
    let guarded =
        OpenOptions::new().create(true).append(true).open(stalling.join("guarded")).unwrap();
    lock.lock().unwrap();
    stalling.signal(Signal::SIGSTOP);
    let successor = File::open(other.join("lock")).unwrap();
    successor.lock().unwrap();
    stalling.signal(Signal::SIGCONT);

    for result in
        [(&guarded).write_all(b"late"), fs::remove_file(stalling.join("guarded")), lock.lock()]
    {
        assert_eq!(result.unwrap_err().raw_os_error(), Some(Errno::EIO as i32));
    }
    assert!(stalling.said().contains(&format!("{{{}}} have lost their locks", std::process::id())));
    lock.unlock().unwrap();
    (&guarded).write_all(b"unguarded").unwrap();
    assert_eq!(fs::read(other.join("guarded")).unwrap(), b"unguarded");
}
