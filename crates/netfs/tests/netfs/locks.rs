//! Locks between two mounts.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};
use std::thread;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use psmr_netfs::Settings;
use psmr_netfs::coherence::LockMode::{self, Exclusive, Shared};

use crate::support::{Nodes, eventually, range_lock};

/// Takes a lock of the process on one byte.
fn lock_byte(file: &File, mode: LockMode, offset: u64) -> nix::Result<i32> {
    fcntl(file, FcntlArg::F_SETLK(&range_lock(mode, offset, 1)))
}

fn wait_for_byte(file: &File, mode: LockMode, offset: u64) -> nix::Result<i32> {
    fcntl(file, FcntlArg::F_OFD_SETLKW(&range_lock(mode, offset, 1)))
}

#[test]
fn a_counter_that_two_mounts_raise_under_a_lock_ends_exact() {
    let Some(nodes) = Nodes::start(Settings::default()) else { return };
    let mounts = [nodes.mount(), nodes.mount()];
    fs::write(mounts[0].join("counter"), "0").unwrap();
    let raise = |index: usize, uses_flock: bool| {
        let (counter, lock) = (mounts[index % 2].join("counter"), mounts[index % 2].open("lock"));
        if uses_flock {
            lock.lock().unwrap()
        } else {
            _ = wait_for_byte(&lock, Exclusive, 5).unwrap()
        }
        let count: u32 = fs::read_to_string(&counter).unwrap().parse().unwrap();
        fs::write(counter, (count + 1).to_string()).unwrap();
    };
    for uses_flock in [true, false] {
        thread::scope(|scope| {
            for index in 0..4 {
                scope.spawn(move || (0..50).for_each(|_| raise(index, uses_flock)));
            }
        });
    }
    assert_eq!(fs::read_to_string(mounts[1].join("counter")).unwrap(), "400");
}

#[test]
fn a_process_loses_its_locks_with_any_close_and_a_description_with_its_last() {
    let Some(nodes) = Nodes::start(Settings::default()) else { return };
    let [here, there] = [nodes.mount(), nodes.mount()];
    let (ours, theirs) = (here.open("a"), there.open("a"));
    lock_byte(&ours, Shared, 3).unwrap();
    lock_byte(&ours, Shared, 4).unwrap();
    let mut found = range_lock(Exclusive, 0, 0);
    fcntl(&theirs, FcntlArg::F_GETLK(&mut found)).unwrap();
    assert_eq!(found, range_lock(Shared, 3, 2));
    assert_eq!(lock_byte(&theirs, Exclusive, 4), Err(Errno::EAGAIN));

    wait_for_byte(&ours, Exclusive, 9).unwrap();
    ours.lock().unwrap();
    drop(here.open("a"));
    assert_eq!(lock_byte(&theirs, Exclusive, 4), Ok(0));
    assert_eq!(lock_byte(&theirs, Shared, 9), Err(Errno::EAGAIN));
    assert!(theirs.try_lock_shared().is_err());
    drop(ours);
    eventually("both are free", || {
        lock_byte(&theirs, Shared, 9).is_ok() && theirs.try_lock().is_ok()
    });
}

#[test]
fn a_signal_ends_a_wait_and_leaves_no_lock() {
    let Some(nodes) = Nodes::start(Settings::default()) else { return };
    let [here, there] = [nodes.mount(), nodes.mount()];
    let holder = here.open("a");
    holder.lock().unwrap();
    // Its timeout is a signal.
    let mut waiter = Command::new("flock");
    waiter.args(["--timeout", "0.3", "--conflict-exit-code", "7"]).arg(there.join("a")).arg("true");
    assert_eq!(waiter.stdin(Stdio::null()).status().unwrap().code(), Some(7));
    holder.unlock().unwrap();
    holder.try_lock().unwrap();
}

#[test]
fn a_mount_works_on_while_one_of_its_programs_waits() {
    let Some(nodes) = Nodes::start(Settings::default()) else { return };
    let [here, there] = [nodes.mount(), nodes.mount()];
    let (holder, waiter) = (here.open("a"), there.open("a"));
    holder.lock().unwrap();
    let waiter = thread::spawn(move || waiter.lock());
    // Each removal has all that waits on the mount look again.
    for _ in 0..100 {
        drop(there.open("b"));
        fs::remove_file(there.join("b")).unwrap();
    }
    holder.unlock().unwrap();
    waiter.join().unwrap().unwrap();
}

#[test]
fn of_two_on_one_mount_that_wait_for_each_other_one_is_told() {
    let Some(nodes) = Nodes::start(Settings::default()) else { return };
    let mount = nodes.mount();
    let files = [0, 1].map(|byte| (byte, mount.open("a")));
    files.iter().for_each(|(byte, file)| _ = wait_for_byte(file, Exclusive, *byte).unwrap());
    let cross = |(byte, file): (u64, File)| {
        thread::spawn(move || wait_for_byte(&file, Exclusive, 1 - byte))
    };
    let outcomes = files.map(cross).map(|waiter| waiter.join().unwrap());
    assert!(outcomes.contains(&Ok(0)) && outcomes.contains(&Err(Errno::EDEADLK)), "{outcomes:?}");
}

#[test]
fn locks_go_with_their_mount() {
    let Some(nodes) = Nodes::start(Settings::default()) else { return };
    let [here, there] = [nodes.mount(), nodes.mount()];
    let (holder, waiter) = (here.open("a"), there.open("a"));
    holder.lock().unwrap();
    let waiter = thread::spawn(move || waiter.lock());
    drop(here);
    waiter.join().unwrap().unwrap();
    assert_eq!(holder.write_at(b"late", 0).unwrap_err().raw_os_error(), Some(libc::ENOTCONN));
}
