//! Files that earlier releases wrote, which every later one must open.
//!
//! `tests/samples/VERSION` holds a one-node cluster's data folder, a backup, and what
//! `psmr kv range` lists for both. The samples of a version that has been released are never
//! regenerated: if this test fails on them, the code has to learn to read them. Until the release,
//!
//! ```sh
//! cargo test -p psmr --test processes -- --ignored write_the_samples
//! ```
//!
//! writes those of the current version anew.

use std::fs;
use std::path::{Path, PathBuf};

use psmr_bench::local::LocalOptions;

use crate::files::{copy_folder, files};
use crate::load::Load;
use crate::support::{Home, Run, Running, wait_until};

fn samples() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples")
}

/// The least `log_bytes` gives the smallest segments.
fn sample_cluster(options: &mut LocalOptions) {
    (options.nodes, options.workers) = (1, 2);
    options.extra_lines = vec!["log_bytes = '64KiB'".into(), "partitions = 16".into()];
}

fn everything(running: &Running) -> String {
    running.psmr("kv range").arg("").succeeds()
}

#[test]
fn the_stored_folders_and_backups_of_every_version_open() {
    let versions = files(&samples());
    assert!(versions.iter().any(|sample| sample.ends_with(env!("CARGO_PKG_VERSION"))));
    for sample in versions {
        let expected = fs::read_to_string(sample.join("contents.txt")).unwrap();
        let home = Home::new();
        copy_folder(&sample.join("folder"), &home.path().join("data/a"));
        let mut reopened = Running::start_in(home, sample_cluster);
        assert_eq!(everything(&reopened), expected);
        assert!(!reopened.local.log("a").contains("checkpoint"));
        reopened.assert_healthy();

        let restored = Running::start_with(sample_cluster);
        restored.psmr("restore").arg(sample.join("backup")).succeeds();
        assert_eq!(everything(&restored), expected);
    }
}

#[test]
#[ignore = "overwrites the samples of this version, which must not have been released"]
fn write_the_samples() {
    let mut running = Running::start_with(sample_cluster);
    let mut load = Load::new(&running);
    load.run(6);
    load.finish();
    wait_until("there is a checkpoint", || running.folder("a").join("checkpoint").exists());
    // These are too few for another checkpoint, so only the logs have them.
    load.run(1);
    load.finish();
    running.psmr("kv update key-00000001 updated").succeeds();
    running.psmr("kv delete key-00000002").succeeds();

    let sample = samples().join(env!("CARGO_PKG_VERSION"));
    let _ = fs::remove_dir_all(&sample);
    fs::create_dir_all(&sample).unwrap();
    fs::write(sample.join("contents.txt"), everything(&running)).unwrap();
    running.psmr("backup").arg(sample.join("backup")).succeeds();
    running.kill(&["a"]);
    copy_folder(&running.folder("a"), &sample.join("folder"));
}
