//! Faults that take a mount to bring about. Each test mounts in a namespace of its own thread, which
//! its nodes inherit and nothing else sees.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};
use psmr_kvstore::Command;
use psmr_runtime::{Client, ClientOptions};

use crate::load::Load;
use crate::support::{Home, NODES, Run, Running, skip, wait_until};

const NONE: Option<&str> = None;

/// Runs `test` on a thread with private mounts, or says why not.
pub(crate) fn with_private_mounts(test: impl FnOnce() + Send + 'static) {
    let run = || {
        if let Err(error) = unshare(CloneFlags::CLONE_NEWNS) {
            return skip(&format!("root, to mount ({error})"));
        }
        mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE).unwrap();
        test();
    };
    thread::spawn(run).join().unwrap();
}

/// A small file system.
pub(crate) struct SmallDisk(PathBuf);

impl SmallDisk {
    pub(crate) fn mount(folder: PathBuf) -> SmallDisk {
        fs::create_dir_all(&folder).unwrap();
        mount(Some("tmpfs"), &folder, Some("tmpfs"), MsFlags::empty(), Some("size=64m")).unwrap();
        SmallDisk(folder)
    }

    /// Takes all the room that is left, for a file. Dropping that is not enough to get the room
    /// back: a child that another test is starting may hold it open.
    fn fill(&self) -> File {
        let mut ballast = tempfile::tempfile_in(&self.0).unwrap();
        let error = io::copy(&mut io::repeat(0), &mut ballast).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::StorageFull);
        ballast
    }

    /// Takes all the room but so many `bytes`, for a file.
    pub(crate) fn leave_free(&self, bytes: u64) -> File {
        let disk = nix::sys::statvfs::statvfs(&self.0).unwrap();
        let mut ballast = tempfile::tempfile_in(&self.0).unwrap();
        let taken = disk.blocks_available() * disk.fragment_size() - bytes;
        io::copy(&mut io::repeat(0).take(taken), &mut ballast).unwrap();
        ballast
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = umount2(&self.0, MntFlags::MNT_DETACH);
    }
}

#[test]
fn a_full_disk_stops_its_node_and_the_others_go_on() {
    with_private_mounts(|| {
        let home = Home::new();
        let disk = SmallDisk::mount(home.path().join("data/a"));
        let mut running = Running::start_in(home, |_| {});
        let mut load = Load::new(&running);
        let ballast = disk.fill();
        let exit = load.during(|| running.wait_for_exit());
        assert_eq!((&*exit.name, exit.status.code()), ("a", Some(3)));
        running.wait_for_log("a", "No space left on device");
        load.run(20);
        load.verify(&running);

        running.psmr("node --name a").fails(3, "No space left on device");
        ballast.set_len(0).unwrap();
        running.restart(&["a"]);
        running.assert_healthy();
        drop(disk);
    });
}

#[test]
fn a_lone_node_with_a_full_disk_has_acknowledged_only_what_it_keeps() {
    with_private_mounts(|| {
        let home = Home::new();
        let disk = SmallDisk::mount(home.path().join("data/a"));
        let mut running = Running::start_in(home, |options| options.nodes = 1);
        let options = ClientOptions::default().with_timeout(Duration::from_secs(5));
        let client = Client::connect(running.local.cluster(), running.store(), options).unwrap();
        let ballast = disk.fill();
        let mut acknowledged = Vec::new();
        for key in (0..100_000).map(|number| format!("{number:06}")) {
            match client.call(Command::insert(key.as_str(), "v")) {
                Ok(_) => acknowledged.push(key + "\tv"),
                Err(_) if running.local.pid("a").is_none() => break,
                Err(_) => {}
            }
        }
        assert_eq!(running.wait_for_exit().status.code(), Some(3));

        ballast.set_len(0).unwrap();
        running.restart(&["a"]);
        let listed = running.psmr("kv range 0 9 --timeout 60").succeeds();
        assert!(!acknowledged.is_empty() && acknowledged.iter().all(|line| listed.contains(line)));
        running.assert_healthy();
        drop(disk);
    });
}

/// Puts a file with `text` in the place of `system_file`, and returns it.
fn cover(home: &Home, system_file: &str, text: &str) -> File {
    let path = home.path().join(Path::new(system_file).file_name().unwrap());
    fs::write(&path, text).unwrap();
    mount(Some(&path), system_file, NONE, MsFlags::MS_BIND, NONE).unwrap();
    File::options().write(true).open(path).unwrap()
}

#[test]
fn a_node_whose_host_name_gets_a_new_address_rejoins() {
    with_private_mounts(|| {
        let etc = Home::new();
        cover(&etc, "/etc/nsswitch.conf", "hosts: files\n");
        let hosts = cover(&etc, "/etc/hosts", "127.0.0.2 b.psmr.test\n");
        let mut running = Running::start();
        NODES.iter().for_each(|name| running.local.wipe(name).unwrap());
        let address = running.address("b");
        running.edit_file(&address, &address.replace("127.0.0.1", "b.psmr.test"));
        running.restart(&NODES);
        running.psmr("form").succeeds();
        running.wait_for_log("b", "listens on 127.0.0.2");

        let mut load = Load::new(&running);
        load.during(|| {
            running.kill(&["b"]);
            hosts.write_all_at(b"127.0.0.3", 0).unwrap();
            running.restart(&["b"]);
            running.wait_for_log("b", "listens on 127.0.0.3");
            wait_until("b votes", || running.node_status("b")["voting"] == true);
        });
        running.assert_healthy();
        running.kill(&["a"]);
        load.run(20);
        load.verify(&running);
    });
}
