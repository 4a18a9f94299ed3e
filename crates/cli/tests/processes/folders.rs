//! Data folders: whose they are, and how large they get.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use psmr_kvstore::Command;
use psmr_local::Role;
use psmr_runtime::Storage;
use psmr_storage::{Disk, Folder, read_value, write_value};

use crate::files::{copy_folder, files, with_format_version};
use crate::support::{Run, Running, SMALL_LOG_BYTES, small_logs, wait_until};

fn contents(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let lasting = files(folder).into_iter().filter(|file| file.extension() != Some("tmp".as_ref()));
    lasting.map(|file| (file.clone(), fs::read(file).unwrap())).collect()
}

/// Checks that node a does not start with this cluster `file`, and leaves its folder as it is.
#[track_caller]
fn assert_refused(running: &Running, file: &str, cause: &str) {
    let before = contents(&running.folder("a"));
    running.home.write("attempt.toml", file);
    running.psmr("node --name a --config attempt.toml").fails(2, cause);
    assert!(contents(&running.folder("a")) == before, "the folder has changed");
}

#[test]
fn a_folder_serves_one_process_at_a_time() {
    let mut running = Running::start();
    let elsewhere = running.file().replace(&running.address("a"), &running.spare_address(0));
    running.home.write("other.toml", &elsewhere);
    for words in ["node --name a --config other.toml", "backup file --offline --name a"] {
        running.psmr(words).fails(2, "data/a is in use by another process");
    }
    running.assert_healthy();
}

#[test]
fn a_folder_that_does_not_fit_the_cluster_file_is_refused_by_name() {
    let mut running = Running::start();
    running.psmr("kv insert key value").succeeds();
    running.kill(&["a", "b"]);
    let file = running.file();
    for (wrong, cause) in [
        (format!("name = 'other'\n{file}"), r#"belongs to the cluster "psmr", not "other""#),
        (file.replace("workers = 2", "workers = 3"), "workers = 2, not 3"),
        (
            file.replace("\"disk\"", "'memory'"),
            r#"holds a node's data, but with `storage = "memory"`"#,
        ),
        (format!("partitions = 16\n{file}"), r#"partitions is "256" there"#),
        (format!("{file}[kv]\nlayout = 'shared'\n"), "layout = partitioned"),
        (file.replace("\"a\"", "'a'\nrole = 'acceptor'"), "a replica, and is now only an"),
    ] {
        assert_refused(&running, &wrong, cause);
    }
    copy_folder(&running.folder("a"), &running.folder("own"));
    let state = |stream| running.folder("a").join(format!("stream-{stream}.state"));
    fs::copy(state("0"), state("all")).unwrap();
    assert_refused(&running, &file, "stream-all.state belongs to another node, cluster or stream");
    copy_folder(&running.folder("b"), &running.folder("a"));
    assert_refused(&running, &file, r#"belongs to node "b", not "a""#);
    fs::copy(running.folder("own").join("identity"), running.folder("a").join("identity")).unwrap();
    assert_refused(&running, &file, "state belongs to another node, cluster or stream");
    fs::remove_file(running.folder("a").join("identity")).unwrap();
    assert_refused(&running, &file, "`identity` is missing");

    copy_folder(&running.folder("own"), &running.folder("a"));
    running.restart(&["a", "b"]);
    running.assert_healthy();
    assert_eq!(running.psmr("kv read key").succeeds(), "value\n");
}

#[test]
fn a_folder_of_another_cluster_with_the_same_names_stops_its_node() {
    let mut other = Running::start();
    other.psmr("kv insert key theirs").succeeds();
    other.kill(&["a", "b", "c"]);
    let mut running = Running::start();
    running.psmr("kv insert key ours").succeeds();
    running.kill(&["a"]);
    copy_folder(&other.folder("a"), &running.folder("a"));

    running.restart(&["a"]);
    assert_eq!(running.wait_for_exit().name, "a");
    running.wait_for_log("a", "belongs to another cluster than nodes b, c");
    assert_eq!(running.psmr("kv read key --timeout 60").succeeds(), "ours\n");
}

#[test]
fn a_folder_of_a_newer_format_is_refused_by_name() {
    let mut running = Running::with_small_logs(Storage::Disk);
    let checkpoint = running.folder("a").join("checkpoint");
    overwrite(&running, 4 * SMALL_LOG_BYTES);
    wait_until("there is a checkpoint", || checkpoint.exists());
    running.kill(&["a"]);
    let (file, folder) = (running.file(), running.folder("a"));

    for name in ["identity", "stream-all.state", "checkpoint"] {
        let original = fs::read(folder.join(name)).unwrap();
        fs::write(folder.join(name), with_format_version(original.clone(), 2)).unwrap();
        running.psmr("node --name a").fails(2, &format!("{name} has format version 2"));
        fs::write(folder.join(name), original).unwrap();
    }

    // In a copy, because a child that another test is starting could hold the lock for a moment.
    let copy = running.folder("copy");
    copy_folder(&folder, &copy);
    let disk: Arc<dyn Disk> = Arc::new(Folder::open(&copy).unwrap());
    let mut identity = read_value(&disk, "identity").unwrap().unwrap();
    identity[0] = 99;
    write_value(&disk, "identity", &identity).unwrap();
    copy_folder(&copy, &folder);
    assert_refused(&running, &file, "it has format 99");
}

#[test]
fn disk_use_stays_bounded_also_on_an_acceptor_and_while_a_node_is_down() {
    let mut running = Running::start_with(|options| {
        options.roles = vec![Role::Acceptor];
        small_logs(options);
    });
    let size = |folder: PathBuf| -> u64 {
        files(&folder).iter().filter_map(|file| Some(file.metadata().ok()?.len())).sum()
    };
    for nodes in [&["a", "b", "c"][..], &["a", "b"]] {
        overwrite(&running, 40 * SMALL_LOG_BYTES);
        for &name in nodes {
            wait_until("the logs are trimmed", || {
                size(running.folder(name)) < 16 * SMALL_LOG_BYTES
            });
        }
        running.kill(&["c"]);
    }
    running.restart(&["c"]);
    running.assert_healthy();
}

/// Logs so many `bytes`, in every stream, and leaves the state as small as it was.
fn overwrite(running: &Running, bytes: u64) {
    const KEYS: u64 = 16;
    const VALUE: &[u8] = &[b'v'; 4096];
    let client = running.client();
    for _ in 0..bytes / KEYS / VALUE.len() as u64 {
        let inserts = (0..KEYS).map(|key| Command::insert(key.to_string(), VALUE));
        let range = Command::Range { from: VALUE.into(), to: None, limit: 1 };
        let calls: Vec<_> = inserts.chain([range]).map(|command| client.submit(command)).collect();
        calls.into_iter().for_each(|call| drop(call.wait().unwrap()));
    }
}
