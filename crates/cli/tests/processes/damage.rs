//! Files that rot, vanish or go back in time.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use psmr_runtime::Storage;

use crate::files::{copy_folder, files_named, flip_bit, with_changed_piece};
use crate::load::{self, Load};
use crate::support::{Home, Run, Running, wait_until};

/// Writes on a and b alone, and leaves no node running.
fn write_without_c(running: &mut Running, rounds: u64) -> Load {
    let mut load = Load::new(running);
    running.kill(&["c"]);
    load.run(rounds);
    load.finish();
    running.kill(&["a", "b"]);
    load
}

/// Checks that b and c, once `b_is` so, give no answer, and that all is there when a is back.
fn assert_waits_for_a(running: &mut Running, load: &mut Load, b_is: &str) {
    running.restart(&["b", "c"]);
    running.wait_for_state("b", b_is);
    running.psmr("kv range key kez --timeout 2").exits(3);

    running.restart(&["a"]);
    load.verify(running);
    running.assert_healthy();

    running.kill(&["a"]);
    load.run(5);
    load.verify(running);
}

#[test]
fn a_flipped_bit_in_one_log_makes_a_bare_quorum_wait() {
    for (log, text) in [("stream-1.", "value-"), ("stream-all.", "counter")] {
        let mut running = Running::start();
        let mut load = write_without_c(&mut running, 50);
        flip_bit(&files_named(&running.folder("b"), log), text);
        assert_waits_for_a(&mut running, &mut load, "catching_up");
        running.wait_for_log("b", log);
    }
}

#[test]
fn a_flipped_bit_in_a_checkpoint_makes_a_bare_quorum_wait() {
    let mut running = Running::with_small_logs(Storage::Disk);
    let first_segments = ["stream-0", "stream-1", "stream-all"]
        .map(|log| running.folder("b").join(format!("{log}.0000000001.log")));
    let mut load = Load::new(&running);
    running.kill(&["c"]);
    // Or else b would simply execute its logs from their start.
    load.during(|| {
        wait_until("b has trimmed", || !first_segments.iter().any(|file| file.exists()))
    });
    load.finish();
    running.kill(&["a", "b"]);

    flip_bit(&[running.folder("b").join("checkpoint")], "value-");
    assert_waits_for_a(&mut running, &mut load, "catching_up");
    running.wait_for_log("b", "checkpoint is damaged");
}

#[test]
fn a_page_that_the_disk_cannot_read_is_repaired() {
    let home = Home::new();
    let library = home.path().join("unreadable.so");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/processes/unreadable.c");
    Command::new("cc").args(["-shared", "-fPIC", source, "-o"]).arg(&library).succeeds();

    for (file, page, warning) in [
        ("stream-0.0000000001.log", 2, "stream-0.0000000001.log, from byte 8192"),
        ("stream-1.0000000001.log", 0, "stream-1.0000000001.log, from byte 0"),
        ("identity", 0, "identity had rotted, and is repaired"),
    ] {
        let mut running = Running::start();
        let mut load = write_without_c(&mut running, 5);
        let inode = running.folder("b").join(file).metadata().unwrap().ino();
        let mut node = running.psmr("node --name b");
        node.env("LD_PRELOAD", &library).env("BAD_INODE", inode.to_string());
        node.env("BAD_OFFSET", (page * 4096).to_string());
        running.adopt_guest("b", node);
        running.restart(&["a", "c"]);
        running.wait_for_log("b", warning);
        ["b", "c"].iter().for_each(|name| running.wait_for_state(name, "member"));
        running.kill(&["a"]);
        load.verify(&running);
    }
}

#[test]
fn a_deleted_folder_makes_a_bare_quorum_wait() {
    let mut running = Running::start();
    let mut load = write_without_c(&mut running, 50);
    running.local.wipe("b").unwrap();
    assert_waits_for_a(&mut running, &mut load, "stranger");
}

#[test]
fn a_lone_node_with_a_rotted_log_refuses_to_start_and_can_be_salvaged() {
    let mut running = Running::start_with(|options| (options.nodes, options.workers) = (1, 1));
    let mut load = Load::new(&running);
    for _ in 0..4 {
        load.run(1);
        load.finish();
    }
    running.kill(&["a"]);
    flip_bit(&files_named(&running.folder("a"), "stream-0."), &load::value(32));
    running.psmr("node --name a").fails(2, "no other acceptor to repair it from");

    running.psmr("backup file --offline --name a").fails(0, "what followed is missing");
    running.local.wipe("a").unwrap();
    running.restart(&["a"]);
    running.psmr("restore file").succeeds();
    assert!(running.psmr("kv range key kez").succeeds().starts_with(&load::listing(16)));
}

#[test]
fn a_file_from_before_the_last_checkpoint_is_repaired_or_refused() {
    let mut running = Running::with_small_logs(Storage::Disk);
    let (folder, old) = (running.folder("b"), running.folder("old"));
    let mut load = Load::new(&running);
    for (prefix, verdict) in [
        ("checkpoint", None),
        ("identity", None),
        ("stream-1.0", None),
        ("stream-all.0", None),
        ("stream-1.state", Some("stream-1.state has been put back to an older state")),
    ] {
        pass_checkpoint(&running, &mut load);
        running.kill(&["b"]);
        copy_folder(&folder, &old);
        running.restart(&["b"]);
        pass_checkpoint(&running, &mut load);
        running.kill(&["b"]);
        let file = files_named(&old, prefix).pop().unwrap();
        fs::copy(&file, folder.join(file.file_name().unwrap())).unwrap();

        if let Some(cause) = verdict {
            running.psmr("node --name b").fails(2, cause);
            running.local.wipe("b").unwrap();
        }
        running.restart(&["b"]);
        load.verify(&running);
        running.assert_healthy();
    }
}

/// Runs the load until node b has a new checkpoint.
fn pass_checkpoint(running: &Running, load: &mut Load) {
    let read = || fs::read(running.folder("b").join("checkpoint")).ok();
    let before = read();
    load.during(|| wait_until("b has a new checkpoint", || read() != before));
}

/// As faulty memory would: the value changes before its checksum is taken. It needs small logs.
pub(crate) fn change_state_of_b(running: &mut Running) {
    running.psmr("kv insert canary yellow").succeeds();
    let mut load = Load::new(running);
    let path = running.folder("b").join("checkpoint");
    pass_checkpoint(running, &mut load);
    load.finish();
    running.assert_healthy();
    running.kill(&["b"]);

    let changed = with_changed_piece(&path, "yellow", |piece, offset| piece[offset] = b'm');
    fs::write(&path, changed).unwrap();

    running.restart(&["b"]);
    running.wait_ready();
}

#[test]
fn check_finds_a_replica_whose_state_has_changed_by_itself() {
    let mut running = Running::with_small_logs(Storage::Disk);
    change_state_of_b(&mut running);
    running.psmr("check").fails(1, "the replicas differ");

    running.local.wipe("b").unwrap();
    running.restart(&["b"]);
    running.assert_healthy();
}
