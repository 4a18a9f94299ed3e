//! Folders that are moved, copied and put back.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::files::{copy_folder, files};
use crate::load::Load;
use crate::support::{NODES, Run, Running, wait_until};

/// As a move to another disk does, which gives every file a new identity.
fn move_by_copying(running: &Running, name: &str) {
    let (folder, copy) = (running.folder(name), running.folder("moving"));
    copy_folder(&folder, &copy);
    fs::remove_dir_all(&folder).and_then(|()| fs::rename(copy, folder)).unwrap();
}

/// The folder of a, and a copy that lacks nothing which c has seen.
fn copy_while_c_is_down(running: &mut Running) -> (PathBuf, PathBuf) {
    running.kill(&["c", "a"]);
    let (folder, copy) = (running.folder("a"), running.folder("copy"));
    copy_folder(&folder, &copy);
    running.restart(&["a"]);
    (folder, copy)
}

/// Writes on a and b alone, has `put_back` undo that on a, and checks that a and c wait for b.
fn assert_waits_for_b(running: &mut Running, put_back: impl FnOnce(&Running), warning: &str) {
    running.kill(&["c"]);
    let mut load = Load::new(running);
    load.run(7);
    load.finish();
    running.kill(&["a", "b"]);
    put_back(running);

    running.restart(&["a", "c"]);
    running.wait_for_log("a", warning);
    running.psmr("kv range key kez --timeout 2").exits(3);
    assert_eq!(running.node_status("a")["state"], "catching_up");
    let status = running.psmr("status").output().unwrap().stdout;
    let status = String::from_utf8(status).unwrap();
    assert!(status.contains("old copy") && !status.contains("member replace"), "{status}");

    running.restart(&["b"]);
    load.verify(running);
    running.assert_healthy();
    running.kill(&["a", "b"]);
    running.restart(&["a"]);
    load.run(1);
    load.verify(running);
}

#[test]
fn a_copy_that_is_put_back_makes_a_bare_quorum_wait() {
    let in_new_files: fn(&Path, &Path) = copy_folder;
    let over_the_old_ones: fn(&Path, &Path) = |copy, folder| {
        for file in files(copy) {
            fs::copy(&file, folder.join(file.file_name().unwrap())).unwrap();
        }
    };
    for put_back in [in_new_files, over_the_old_ones] {
        let mut running = Running::start();
        let (folder, copy) = copy_while_c_is_down(&mut running);
        // Or else the segments that the copy lacks would give it away.
        let put_back = |_: &Running| {
            let is_new = |file: &&PathBuf| !copy.join(file.file_name().unwrap()).exists();
            files(&folder).iter().filter(is_new).for_each(|file| fs::remove_file(file).unwrap());
            put_back(&copy, &folder);
        };
        assert_waits_for_b(&mut running, put_back, "data folder is a copy");
    }
}

#[test]
fn logs_that_are_put_back_without_the_rest_of_their_folder_make_a_bare_quorum_wait() {
    let mut running = Running::start();
    let (folder, copy) = copy_while_c_is_down(&mut running);
    let put_back = |_: &Running| {
        let logs = |folder| {
            let is_log =
                |file: &PathBuf| file.file_name().unwrap().as_bytes().starts_with(b"stream-");
            files(folder).into_iter().filter(is_log)
        };
        logs(&folder).for_each(|file| fs::remove_file(file).unwrap());
        logs(&copy)
            .for_each(|file| fs::rename(&file, folder.join(file.file_name().unwrap())).unwrap());
    };
    assert_waits_for_b(&mut running, put_back, "is older than its data folder");
}

#[test]
fn an_offline_backup_tells_an_old_copy_from_the_folder_that_is_furthest_on() {
    let mut running = Running::start();
    running.kill(&["a"]);
    move_by_copying(&running, "a");
    running.psmr("kv insert key value --timeout 60").succeeds();
    running.kill(&["b", "c"]);
    let [old, new] = ["a", "b"].map(|name| {
        let said =
            running.psmr(&format!("backup {name}.psmr --offline --name {name}")).fails(0, "covers");
        let slots = said.split("covers ").nth(1).unwrap().split(' ').next().unwrap();
        (said.contains("is a copy"), slots.parse::<u64>().unwrap())
    });
    assert!(old.0 && !new.0 && old.1 < new.1, "{old:?} {new:?}");
}

#[test]
fn a_copy_from_when_a_node_was_alone_does_not_start_in_a_grown_cluster() {
    let mut running = Running::start_with(|options| options.nodes = 1);
    running.kill(&["a"]);
    move_by_copying(&running, "a");
    let node = |name, at| {
        format!("[[node]]\nname = '{name}'\naddress = '{}'\n", running.spare_address(at))
    };
    running.home.write("grown.toml", &[running.file(), node("b", 3), node("c", 4)].concat());
    running.home.psmr("node --config grown.toml --name a").fails(2, "only acceptor of stream");
    running.restart(&["a"]);
    running.psmr("kv insert key value --timeout 60").succeeds();
}

/// A snapshot keeps the identity of each file. So does the folder itself, while it is set aside and
/// the node runs on a copy.
#[test]
fn a_snapshot_that_is_rolled_back_shows_to_a_peer() {
    let mut running = Running::start();
    running.kill(&["a"]);
    let (folder, snapshot) = (running.folder("a"), running.folder("snapshot"));
    fs::rename(&folder, &snapshot).unwrap();
    copy_folder(&snapshot, &folder);
    running.restart(&["a"]);
    running.wait_ready();
    wait_until("c has stored that a has started again", || {
        latest_run(&running.folder("a")).is_some_and(|run| {
            let stored = fs::read(running.folder("c").join("history")).unwrap();
            stored.windows(run.len()).any(|bytes| bytes == run)
        })
    });
    let roll_back = |_: &Running| {
        fs::remove_dir_all(&folder).and_then(|()| fs::rename(&snapshot, &folder)).unwrap();
    };
    assert_waits_for_b(&mut running, roll_back, "node c has seen this node further on");
}

/// The number and the id of the second run in a folder's history, as they are encoded.
fn latest_run(folder: &Path) -> Option<Vec<u8>> {
    const PREAMBLE_LENGTH_AND_IDENTITY: usize = 24 + 4 + 24;
    let bytes = fs::read(folder.join("history")).ok()?;
    let mut numbers =
        bytes[PREAMBLE_LENGTH_AND_IDENTITY..].split_inclusive(|byte| byte & 0x80 == 0);
    // The format, the incarnation, a flag, the number of runs, and the three numbers of the first.
    Some([numbers.nth(7)?, numbers.next()?].concat())
}

#[test]
fn folders_can_move_to_other_disks_one_by_one_or_all_at_once() {
    for nodes in [1, 3] {
        let mut running = Running::start_with(|options| options.nodes = nodes);
        let (names, mut load) = (&NODES[..nodes], Load::new(&running));
        for moved in [&names[..1], names] {
            load.run(2);
            load.finish();
            running.kill(moved);
            moved.iter().for_each(|name| move_by_copying(&running, name));
            // Each stops once more before it has met the others.
            for name in moved {
                running.restart(&[name]);
                running.wait_for_log(name, "data folder is a copy");
                running.kill(&[name]);
            }
            running.restart(moved);
            load.verify(&running);
            running.assert_healthy();
        }
    }
}

#[test]
fn a_folder_that_is_renamed_counts_at_once() {
    let mut running = Running::start();
    running.psmr("kv insert key value").succeeds();
    running.kill(&NODES);
    fs::rename(running.folder("a"), running.folder("elsewhere")).unwrap();
    running.edit_file("name = \"a\"", "name = \"a\"\ndir = \"data/elsewhere\"");
    running.restart(&["a", "c"]);
    assert_eq!(running.psmr("kv read key --timeout 60").succeeds(), "value\n");
}
