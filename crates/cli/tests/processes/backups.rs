//! Backups, and the clusters that are filled from them.

use std::fs;
use std::path::Path;

use psmr_kvstore::Command;
use psmr_local::Role;
use psmr_runtime::Storage;

use crate::files::{files, with_changed_piece, with_format_version};
use crate::load::{Load, assert_holds, key, value};
use crate::support::{NODES, Run, Running, small_logs, wait_until};

fn restored(backup: &Path, workers: usize, storage: Storage) -> Running {
    let running = Running::start_with(|options| {
        (options.workers, options.storage) = (workers, storage);
        small_logs(options);
    });
    running.psmr("restore").arg(backup).succeeds();
    running
}

fn everything(running: &Running) -> String {
    running.psmr("kv range").arg("").args(["--timeout", "60"]).succeeds()
}

#[test]
fn a_backup_under_load_is_one_cut_and_fits_any_number_of_workers() {
    let mut running = Running::with_small_logs(Storage::Disk);
    let mut load = Load::new(&running);
    load.run(100);
    let before = load.finish();
    load.during(|| running.psmr("backup file").succeeds());
    load.verify(&running);
    running.kill(&NODES);

    let backup = running.home.path().join("file");
    let copies = [(1, Storage::Memory), (3, Storage::Disk)].map(|(workers, storage)| {
        let mut copy = restored(&backup, workers, storage);
        copy.assert_healthy();
        everything(&copy)
    });
    assert!(copies[0] == copies[1]);
    let (counters, keys): (Vec<_>, Vec<_>) =
        copies[0].lines().partition(|line| line.starts_with("counter"));
    assert!(
        (0..before).all(|step| keys[step as usize] == format!("{}\t{}", key(step), value(step)))
    );
    assert_eq!(counters.len(), 32);
    for pair in counters.chunks(2) {
        assert_eq!(pair[0].replace("left", "right"), pair[1], "half of a transaction is in it");
    }
}

#[test]
fn the_papers_one_tree_is_backed_up_too() {
    let start = |workers| {
        Running::start_with(|options| {
            (options.workers, options.roles) = (workers, vec![Role::Acceptor]);
            options.extra_lines = vec!["kv.layout = 'shared'".into()];
        })
    };
    let mut source = start(3);
    let mut load = Load::new(&source);
    source.kill(&["c"]);
    load.run(20);
    let steps = load.finish();
    source.psmr("backup online").succeeds();
    source.kill(&NODES);
    source.psmr("backup offline --offline --name a").fails(2, "only an acceptor");
    source.psmr("backup offline --offline --name b").succeeds();

    for (file, workers) in [("online", 2), ("offline", 1)] {
        let copy = start(workers);
        copy.psmr("restore").arg(source.home.path().join(file)).succeeds();
        assert_holds(&copy, steps);
    }
}

#[test]
fn a_large_restore_is_durable_and_outlasts_a_coordinator() {
    let source = Running::start_with(|options| options.nodes = 1);
    let client = source.client();
    let values: Vec<Vec<u8>> = (0..24).map(|byte| vec![byte; 700_000]).collect();
    for (number, value) in values.iter().enumerate() {
        client.call(Command::insert(number.to_string(), value.as_slice())).unwrap().unwrap();
    }
    source.psmr("backup file").succeeds();

    let mut copy = Running::start();
    let victim = copy.coordinator(2);
    let mut restore = copy.psmr("restore").arg(source.home.path().join("file")).spawn().unwrap();
    wait_until("the restore is under way", || {
        copy.status()["streams"][2]["decided"].as_u64() > Some(2)
    });
    copy.kill(&[&victim]);
    assert!(restore.wait().unwrap().success());

    copy.kill(&NODES);
    copy.restart(&NODES);
    copy.assert_healthy();
    for (number, value) in values.iter().enumerate() {
        assert!(copy.psmr(&format!("kv read --raw {number}")).exits(0).stdout == *value);
    }
}

#[test]
fn a_damaged_backup_is_refused_before_anything_is_sent() {
    let source = Running::start_with(|options| options.nodes = 1);
    source.psmr("kv insert key value").succeeds();
    source.psmr("backup file").succeeds();
    let sound = fs::read(source.home.path().join("file")).unwrap();
    let mut flipped = sound.clone();
    flipped[sound.len() / 2] ^= 1;

    let copy = Running::start_with(|options| options.nodes = 1);
    for (bytes, cause) in [
        (flipped, "damaged"),
        (sound[..sound.len() / 2].to_vec(), "cut short"),
        (sound[..sound.len() - 1].to_vec(), "cut short"),
        (Vec::new(), "it is empty"),
        (sound[..5].to_vec(), "cut short"),
        ([b"q", &sound[1..]].concat(), "damaged"),
        (b"REDIS0011\xff".to_vec(), "not a psmr backup or checkpoint: it is an RDB file"),
        ([sound.as_slice(), b"more"].concat(), "damaged"),
        (source.file().into_bytes(), "not a psmr backup"),
        (with_format_version(sound.clone(), 2), "format version 2"),
    ] {
        fs::write(copy.home.path().join("file"), bytes).unwrap();
        copy.psmr("restore file").fails(2, cause);
        copy.psmr("kv read key").fails(1, "no such key");
    }
    copy.psmr("restore missing").fails(2, "No such file");
    copy.psmr("restore data").fails(2, "must be a regular file");
    copy.psmr("restore").arg(source.home.path().join("file")).succeeds();
    assert_eq!(copy.psmr("kv read key").succeeds(), "value\n");
}

#[test]
fn a_cluster_whose_restore_broke_off_serves_nothing_until_one_is_finished() {
    let source = Running::start_with(|options| options.nodes = 1);
    source.psmr("kv insert key unreadable").succeeds();
    source.psmr("backup file").succeeds();
    let (sound, copy) = (source.home.path().join("file"), Running::start());
    let broken = with_changed_piece(&sound, "unreadable", |piece, _| piece.clear());
    fs::write(copy.home.path().join("broken"), broken).unwrap();

    copy.psmr("restore broken").fails(1, "does not decode");
    copy.psmr("kv read key").fails(3, "being restored");
    copy.psmr("kv insert other value").fails(3, "being restored");
    copy.psmr("backup file").fails(1, "restore is not finished");

    copy.psmr("restore").arg(sound).succeeds();
    assert_eq!(everything(&copy), "key\tunreadable\n");
}

#[test]
fn neither_a_backup_nor_a_restore_overwrites_anything() {
    let source = Running::start_with(|options| options.nodes = 1);
    source.psmr("kv insert key old").succeeds();
    source.psmr("backup file").succeeds();
    source.psmr("kv update key new").succeeds();
    let before = files(source.home.path());
    source.psmr("backup file").fails(2, "exists already");
    source
        .psmr("backup missing/file")
        .fails(2, "cannot write missing/file: there is no folder missing");
    source.psmr("restore file").fails(1, "has been written to");
    assert_eq!(source.psmr("kv read key").succeeds(), "new\n");
    assert_eq!(files(source.home.path()), before);

    let other = Running::start_with(|options| {
        (options.nodes, options.extra_lines) = (1, vec!["partitions = 16".into()]);
    });
    other.psmr("restore").arg(source.home.path().join("file")).fails(1, "partitions is \"256\"");
}

#[test]
fn after_a_lost_quorum_the_survivors_folder_gives_a_backup() {
    for rounds in [2, 100] {
        let mut running = Running::with_small_logs(Storage::Disk);
        let mut load = Load::new(&running);
        // Every acknowledgement now needs the survivor's vote.
        running.local.wipe("c").unwrap();
        load.run(rounds);
        let steps = load.finish();
        running.local.wipe("b").unwrap();
        running.kill(&["a"]);

        running.psmr("backup file --offline --name b").fails(2, "data/b");
        running.psmr("backup file --offline --name a").fails(0, "warning: commands that the other");
        running.local.wipe("a").unwrap();
        running.restart(&NODES);
        running.psmr("restore file").succeeds();
        assert_holds(&running, steps);
        running.assert_healthy();
    }
}

#[test]
fn a_backup_without_a_quorum_says_so_and_leaves_no_file() {
    let mut running = Running::start();
    running.kill(&["b", "c"]);
    let message = running.psmr("backup file --timeout 2").fails(3, "quorum");
    assert!(message.contains("node b at") && message.contains("node c at"), "{message}");
    assert!(!running.home.path().join("file").exists());
}
