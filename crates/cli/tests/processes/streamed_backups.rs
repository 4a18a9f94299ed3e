//! Backups through standard output and input, and `psmr backup verify`.

use std::fs::{self, File};
use std::io::Read;
use std::thread;

use psmr_kvstore::Command;

use crate::support::{Run, Running};

/// A cluster with so many values of 100 KB.
fn holding(values: u8) -> Running {
    let running = Running::start_with(|options| options.nodes = 1);
    let client = running.client();
    for key in 0..values {
        client.call(Command::put([key], &vec![key; 100_000][..])).unwrap().unwrap();
    }
    running
}

fn everything(running: &Running) -> String {
    running.psmr("kv range").arg("").args(["--timeout", "60"]).succeeds()
}

#[test]
fn a_backup_is_piped_from_one_cluster_into_another() {
    let (source, copy) = (holding(30), Running::start());
    let mut backup = source.psmr("backup -").spawn().unwrap();
    copy.psmr("restore -").stdin(backup.stdout.take().unwrap()).succeeds();
    assert!(backup.wait().unwrap().success());
    assert!(everything(&source) == everything(&copy));
    copy.assert_replicas_agree();

    let mut unread = source.psmr("backup -").spawn().unwrap();
    drop(unread.stdout.take());
    let output = unread.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(3));
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("cannot write the backup: Broken pipe")
    );
    source.psmr("backup - --offline --name a").fails(2, "needs a file");
}

/// A node gives up a caller that reads nothing for 5 s.
#[test]
fn a_backup_outlasts_a_reader_that_stalls() {
    let source = holding(250);
    let mut backup = source.psmr("backup -").spawn().unwrap();
    let (mut output, mut bytes) = (backup.stdout.take().unwrap(), vec![0]);
    output.read_exact(&mut bytes).unwrap();
    thread::sleep(std::time::Duration::from_secs(7));
    output.read_to_end(&mut bytes).unwrap();
    assert!(backup.wait().unwrap().success());
    source.home.psmr("backup verify -").input(&bytes).succeeds();
}

#[test]
fn a_backup_that_is_damaged_or_cut_short_is_told_from_a_sound_one() {
    let source = holding(30);
    source.psmr("backup file").succeeds();
    let said = source.home.psmr("backup verify file").succeeds();
    assert!(
        said.starts_with("sound: 2.") && said.contains("`kv`") && said.contains("256 part"),
        "{said}"
    );
    let sound = fs::read(source.home.path().join("file")).unwrap();
    let mut flipped = sound.clone();
    flipped[2_500_000] ^= 1;
    let (short, twice) = (&sound[..sound.len() - 1], sound.repeat(2));
    let copy = Running::start();
    for (bytes, cause) in
        [(&[][..], "empty"), (&flipped, "damaged"), (short, "cut short"), (&twice, "damaged")]
    {
        source.home.psmr("backup verify -").input(bytes).fails(2, cause);
        copy.psmr("restore -").input(bytes).fails(2, cause);
    }
    copy.psmr("kv read key").fails(3, "being restored");
    copy.psmr("restore -").stdin(File::open(source.home.path().join("file")).unwrap()).succeeds();
    assert!(everything(&source) == everything(&copy));

    source.home.psmr("backup verify missing").fails(2, "cannot read missing");
    source.psmr("backup verify cluster.toml").fails(2, "the backup is of no use");
    source.psmr("backup other verify file").fails(2, "takes one file");
    source.psmr("backup").fails(2, "<FILE>");
}
