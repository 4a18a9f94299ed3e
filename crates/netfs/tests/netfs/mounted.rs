//! Two mounts that work on the same files at the same time.

use std::collections::BTreeSet;
use std::fs::{self, File, OpenOptions};
use std::io::{ErrorKind, Read, Write};
use std::num::NonZeroU32;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::sync::Barrier;
use std::thread;

use psmr_netfs::{Command, Handle, InodeId, Settings, Space};
use psmr_runtime::admin::{backup, restore};

use crate::service::{entry, write};
use crate::support::{Mounted, Nodes, PATIENCE, eventually};

fn free_bytes(mount: &Mounted) -> u64 {
    let space = nix::sys::statvfs::statvfs(&mount.join("")).unwrap();
    space.blocks_available() * space.fragment_size()
}

#[test]
fn open_files_see_each_change_at_once() {
    let Some(nodes) = Nodes::start(Settings::default()) else { return };
    let [here, there] = [nodes.mount(), nodes.mount()];
    let writer = File::create(here.join("a")).unwrap();
    let mut follower = File::open(there.join("a")).unwrap();
    for round in 1..=50_u8 {
        // The same size and, for all we know, the same time.
        writer.write_all_at(&[round], 0).unwrap();
        let mut first = [0];
        follower.read_exact_at(&mut first, 0).unwrap();
        assert_eq!(first, [round]);
    }
    writer.write_all_at(b" and more", 1).unwrap();
    fs::remove_file(here.join("a")).unwrap();
    drop(writer);
    let mut text = String::new();
    follower.read_to_string(&mut text).unwrap();
    assert_eq!((text.as_str(), follower.metadata().unwrap().nlink()), ("2 and more", 0));
}

#[test]
fn a_file_that_is_replaced_again_and_again_is_always_there_and_whole() {
    let Some(nodes) = Nodes::start(Settings::default()) else { return };
    let [here, there] = [nodes.mount(), nodes.mount()];
    let replace = |round: u8| {
        fs::write(here.join("draft"), [round; 5000]).unwrap();
        fs::rename(here.join("draft"), here.join("a")).unwrap();
    };
    replace(0);
    thread::scope(|scope| {
        let writer = scope.spawn(|| (1..=150).for_each(replace));
        let mut last = 0;
        while !writer.is_finished() {
            let data = fs::read(there.join("a")).unwrap();
            assert!(data[0] >= last && data == [data[0]; 5000]);
            last = data[0];
        }
    });
}

#[test]
fn of_two_that_create_one_name_both_open_it_unless_it_is_exclusive() {
    let Some(nodes) = Nodes::start(Settings::default()) else { return };
    let (mounts, start) = ([nodes.mount(), nodes.mount()], Barrier::new(2));
    for round in 0..100 {
        let exclusive = round % 2 == 0;
        let open = |mount: &Mounted| {
            let mut options = OpenOptions::new();
            options.append(true).create(true).create_new(exclusive);
            start.wait();
            options.open(mount.join(round.to_string()))?.write_all(b"x")
        };
        let outcomes = thread::scope(|scope| {
            mounts.each_ref().map(|mount| scope.spawn(|| open(mount))).map(|t| t.join().unwrap())
        });
        let errors: Vec<_> =
            outcomes.iter().filter_map(|o| o.as_ref().err().map(|e| e.kind())).collect();
        assert_eq!(errors, Vec::from_iter(exclusive.then_some(ErrorKind::AlreadyExists)));
        assert_eq!(fs::read(mounts[0].join(round.to_string())).unwrap().len(), 2 - errors.len());
    }
    let entries = fs::read_dir(mounts[1].join("")).unwrap();
    let numbers: BTreeSet<_> =
        entries.map(|entry| entry.unwrap().metadata().unwrap().ino()).collect();
    assert_eq!(numbers.len(), 100);
}

#[test]
fn a_full_file_system_says_so_and_takes_writes_again_once_there_is_room() {
    let size_limit = 8 << 20;
    let Some(nodes) = Nodes::start(Settings::default().with_size_limit(size_limit)) else { return };
    let mount = nodes.mount();
    assert_eq!(free_bytes(&mount), size_limit);
    let error = fs::write(mount.join("a"), vec![1; 9 << 20]).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    assert!(free_bytes(&mount) <= 1 << 20);
    fs::remove_file(mount.join("a")).unwrap();
    eventually("all is free", || free_bytes(&mount) == size_limit);
    fs::write(mount.join("b"), vec![1; 7 << 20]).unwrap();
}

#[test]
fn handles_go_with_a_client_that_is_silent_and_with_a_mount_that_ends() {
    let lease_seconds = NonZeroU32::new(2).unwrap();
    let Some(nodes) = Nodes::start(Settings::default().with_lease_seconds(lease_seconds)) else {
        return;
    };
    let (mount, client) = (nodes.mount(), nodes.client());
    let inodes = || {
        let space: Space = client.call(Command::Statfs).unwrap().unwrap().into_value().unwrap();
        space.inodes
    };
    client.call(Command::Create(entry("a"), Handle { mount: 1, number: 1 })).unwrap().unwrap();
    fs::remove_file(mount.join("a")).unwrap();
    eventually("the silent client's file is gone", || inodes() == 1);

    let _open = File::create(mount.join("b")).unwrap();
    fs::remove_file(mount.join("b")).unwrap();
    drop(mount);
    eventually("the mount's file is gone", || inodes() == 1);
}

#[test]
fn a_file_system_that_has_only_been_mounted_and_read_is_restored() {
    let start = || Nodes::start(Settings::default());
    let (Some(source), Some(changed), Some(read)) = (start(), start(), start()) else { return };
    let home = tempfile::tempdir().unwrap();
    let file = home.path().join("backup");
    fs::write(source.mount().join("kept"), "text").unwrap();
    backup(&source.cluster, &file, PATIENCE, |_| {}).unwrap();

    fs::set_permissions(changed.mount().join(""), fs::Permissions::from_mode(0o700)).unwrap();
    for nodes in [source, changed] {
        let refusal = restore(&nodes.cluster, &file, PATIENCE, |_| {}).unwrap_err().to_string();
        assert!(refusal.contains("has been written to"), "{refusal}");
    }

    let mount = read.mount();
    assert_eq!(fs::read_dir(mount.join("")).unwrap().count(), 0);
    restore(&read.cluster, &file, PATIENCE, |_| {}).unwrap();
    assert_eq!(fs::read_to_string(mount.join("kept")).unwrap(), "text");
}

#[test]
fn a_mount_sees_what_a_program_has_changed_without_one() {
    let Some(nodes) = Nodes::start(Settings::default()) else { return };
    let (mount, client) = (nodes.mount(), nodes.client());
    fs::write(mount.join("a"), "old").unwrap();
    let inode = InodeId(mount.join("a").metadata().unwrap().ino());
    assert_eq!(fs::read(mount.join("a")).unwrap(), b"old");
    client.call(write(inode, 0, b"newer")).unwrap().unwrap();
    eventually("it has the data", || fs::read(mount.join("a")).unwrap() == b"newer");
    assert!(!mount.join("b").exists());
    client.call(Command::Mkdir(entry("b"))).unwrap().unwrap();
    eventually("it has the name", || mount.join("b").exists());
}

#[test]
fn a_name_that_the_kernel_has_moved_is_recalled_from_its_new_directory() {
    let Some(nodes) = Nodes::start(Settings::default()) else { return };
    let [here, there] = [nodes.mount(), nodes.mount()];
    fs::create_dir(here.join("tmp")).unwrap();
    fs::create_dir(there.join("new")).unwrap();
    for name in (0..50).map(|round| round.to_string()) {
        let [draft, delivered] = ["tmp", "new"].map(|it| here.join(it).join(&name));
        fs::create_dir(&draft).unwrap();
        fs::rename(draft, &delivered).unwrap();
        fs::rename(there.join("new").join(&name), there.join(&name)).unwrap();
        assert!(!delivered.exists());
    }
}

#[test]
fn two_mounts_that_cache_a_directory_can_both_change_it_at_once() {
    let Some(nodes) = Nodes::start(Settings::default()) else { return };
    let (mounts, start) = ([nodes.mount(), nodes.mount()], Barrier::new(2));
    for directory in ["a", "b", "c"] {
        fs::create_dir(mounts[0].join(directory)).unwrap();
        let path = |mount: usize, name: usize| mounts[mount].join(directory).join(name.to_string());
        let make = |mount: usize| {
            assert!(!path(mount, 1 - mount).exists());
            start.wait();
            fs::create_dir(path(mount, mount)).unwrap();
            start.wait();
            assert!(path(mount, 1 - mount).exists());
        };
        thread::scope(|scope| [0, 1].map(|mount| _ = scope.spawn(move || make(mount))));
    }
}
