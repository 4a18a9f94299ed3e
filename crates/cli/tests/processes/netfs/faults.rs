//! Mounts while nodes, and other mounts, die.

use std::fs::{self, File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::signal::Signal;
use psmr_runtime::Storage;

use super::{Mounted, can_run, shell};
use crate::support::{NODES, PATIENCE, Run, Running, wait_until};

/// Records differ in length, and many span two blocks.
fn record(writer: usize, number: usize) -> String {
    format!("{writer} {number} {}\n", "x".repeat(number * 37 % 3000))
}

#[test]
fn appends_from_two_mounts_are_each_there_once_and_whole() {
    if !can_run(&[]) {
        return;
    }
    let mut running = Running::netfs(Storage::Disk, "");
    let mounts = [running.mount("one"), running.mount("two")];
    File::create(mounts[0].join("log")).unwrap();
    let enough = AtomicBool::new(false);
    let append = |writer: usize| {
        let mut log = OpenOptions::new().append(true).open(mounts[writer % 2].join("log")).unwrap();
        let numbers = (0..20_000).take_while(|_| !enough.load(Ordering::Relaxed));
        numbers.map(|number| log.write_all(record(writer, number).as_bytes()).unwrap()).count()
    };
    let counts = thread::scope(|scope| {
        let writers = [0, 1, 2, 3].map(|writer| scope.spawn(move || append(writer)));
        let size = || mounts[1].join("log").metadata().unwrap().len();
        // One of them is the file's coordinator.
        for name in NODES {
            running.local.restart(name).unwrap();
            let goal = size() + 200_000;
            wait_until("the log has grown", || size() > goal || writers[0].is_finished());
            running.wait_ready();
        }
        enough.store(true, Ordering::Relaxed);
        writers.map(|writer| writer.join().unwrap())
    });

    let mut seen = [0; 4];
    for line in fs::read_to_string(mounts[0].join("log")).unwrap().split_inclusive('\n') {
        let writer: usize = line[..1].parse().unwrap();
        assert_eq!(line, record(writer, seen[writer]));
        seen[writer] += 1;
    }
    assert_eq!(seen, counts);
    running.wait_ready();
    running.assert_replicas_agree();
}

#[test]
fn a_large_copy_outlasts_a_node_and_then_a_restart_of_all() {
    if !can_run(&[]) {
        return;
    }
    // The copy is long enough for checkpoints, and for the dead node to need one.
    let mut running = Running::netfs(Storage::Disk, "log_bytes = 8388608");
    let script = "mkdir tree && for n in 1 2 3 4; do head -c 32M /dev/urandom > tree/$n; done
        cd tree && sha256sum * > ../sums";
    shell(&running.home, script).succeeds();
    let mounted = running.mount("mnt");
    let copy = shell(&running.home, "cp -a tree mnt").spawn().unwrap();
    wait_until("the copy is under way", || mounted.used_bytes() > 8 << 20);
    running.local.kill("a").unwrap();
    assert!(mounted.used_bytes() < 128 << 20, "the node died too late");
    let copied = copy.wait_with_output().unwrap();
    assert!(copied.status.success(), "{copied:?}");
    let verify = |running: &Running, folder: &str| {
        shell(&running.home, &format!("cd {folder}/tree && sha256sum -c ~/sums")).succeeds();
    };
    verify(&running, "mnt");

    let nameless = File::open(mounted.join("tree/1")).unwrap();
    fs::copy(mounted.join("tree/1"), mounted.join("tree/copy")).unwrap();
    fs::rename(mounted.join("tree/copy"), mounted.join("tree/1")).unwrap();
    NODES.into_iter().for_each(|name| running.local.kill(name).unwrap());
    NODES.into_iter().for_each(|name| running.local.restart(name).unwrap());
    verify(&running, "mnt");
    nameless.read_exact_at(&mut [0; 100], 30 << 20).unwrap();
    let _fresh = running.mount("fresh");
    verify(&running, "fresh");
    running.wait_ready();
    running.assert_replicas_agree();
}

#[test]
fn without_a_quorum_calls_fail_and_unmounting_works() {
    if !can_run(&[]) {
        return;
    }
    let mut running = Running::netfs(Storage::Disk, "");
    let flags = "--config cluster.toml --timeout 3";
    let [kept, signalled, unmounted] =
        ["one", "two", "three"].map(|name| Mounted::start(&running.home, name, flags));
    fs::write(kept.join("file"), "text").unwrap();
    let busy = OpenOptions::new().write(true).open(signalled.join("file")).unwrap();
    ["a", "b"].into_iter().for_each(|name| running.local.kill(name).unwrap());

    let killed_at = Instant::now();
    thread::scope(|scope| {
        // For a moment its grants still hold.
        let read = scope.spawn(|| {
            loop {
                match fs::read(kept.join("file")) {
                    Ok(text) => assert_eq!(text, b"text"),
                    Err(error) => break error,
                }
                assert!(killed_at.elapsed() < PATIENCE);
                thread::sleep(Duration::from_millis(20));
            }
        });
        let write = busy.write_at(b"text", 0).unwrap_err();
        for error in [read.join().unwrap(), write] {
            assert_eq!(error.raw_os_error(), Some(Errno::EIO as i32));
        }
    });
    wait_until("the mount says why", || kept.said().contains("calls fail with EIO"));
    signalled.signal(Signal::SIGTERM);
    shell(&running.home, "fusermount3 -u three").succeeds();
    signalled.assert_ends_cleanly();
    unmounted.assert_ends_cleanly();

    running.local.restart("a").unwrap();
    wait_until("it works again", || fs::read(kept.join("file")).is_ok_and(|text| text == b"text"));
}

#[test]
fn the_handles_of_a_dead_mount_are_released_and_a_stalled_one_takes_its_own_back() {
    if !can_run(&[]) {
        return;
    }
    let running = Running::netfs(Storage::Memory, "netfs.lease_seconds = 3");
    let [watcher, dying, stalling] = ["one", "two", "three"].map(|name| running.mount(name));
    let open = |mount: &Mounted, name: &str| {
        fs::write(mount.join(name), vec![7; 1 << 20]).unwrap();
        File::open(mount.join(name)).unwrap()
    };
    let (_orphan, lost, kept) = (open(&dying, "x"), open(&stalling, "y"), open(&stalling, "z"));
    ["x", "y"].into_iter().for_each(|name| fs::remove_file(watcher.join(name)).unwrap());
    dying.signal(Signal::SIGKILL);
    stalling.signal(Signal::SIGSTOP);
    wait_until("only the named file is left", || watcher.used_bytes() < 2 << 20);
    stalling.signal(Signal::SIGCONT);
    running.psmr("mount two").fails(2, "fusermount3 -u two");

    wait_until("it has its handles back", || stalling.said().contains("the lease ran out"));
    fs::remove_file(watcher.join("z")).unwrap();
    kept.read_exact_at(&mut [0; 100], 0).unwrap();
    let error = lost.read_at(&mut [0; 100], 0).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(Errno::ESTALE as i32));
}
