//! Files that releases wrote, which every later one must open.
//!
//! `tests/samples/write` has a release write `tests/samples/RELEASE`. Those are never written again:
//! if a test fails on them, the code has to learn to read them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use psmr_kvstore::Error;
use psmr_local::{LocalOptions, RedisPorts};
use psmr_runtime::{Error::NotDone, Reason};
use psmr_storage::snapshot::Decoder;

use crate::files::{copy_folder, files};
use crate::netfs::can_run;
use crate::support::{Home, NODES, PROGRAM, Run, Running, installed};

/// The manifest, the shared value and two groups' sessions come before the partitions.
const FIRST_PARTITION: usize = 4;

fn samples() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples")
}

/// One kind of cluster, as one release wrote it.
struct Sample {
    folder: PathBuf,
    is_netfs: bool,
}

impl Sample {
    fn of_every_release(kind: &str) -> Vec<Self> {
        let releases = files(&samples()).into_iter().filter(|path| path.is_dir());
        releases.map(|it| Self { folder: it.join(kind), is_netfs: kind == "netfs" }).collect()
    }

    fn text(&self, name: &str) -> String {
        fs::read_to_string(self.folder.join(name)).unwrap()
    }

    fn start_in(&self, home: Home) -> Running {
        Running::start_in(home, |options| {
            options.redis = (!self.is_netfs).then_some(RedisPorts::Any);
            options.extra_lines = vec!["partitions = 16".into(), self.text("settings.toml")];
        })
    }

    fn unpack(&self) -> Home {
        let (home, archive) = (Home::new(), self.folder.join("data.tar.gz"));
        Command::new("tar").arg("xzf").arg(archive).current_dir(home.path()).succeeds();
        home
    }

    #[track_caller]
    fn assert_contents(&self, running: &Running) {
        let mut list = Command::new(samples().join("list"));
        list.arg(PROGRAM).arg(running.local.config());
        let _mounted = self.is_netfs.then(|| running.mount("mount"));
        match &running.local.cluster().nodes[0].redis {
            Some(address) => list.arg(address.port().to_string()),
            None => list.arg(running.home.path().join("mount")),
        };
        assert_eq!(list.succeeds(), self.text("contents.txt"));
        running.assert_replicas_agree();
    }

    fn opens(&self) {
        let home = self.unpack();
        let stored = |name: &str, file: &str| home.path().join("data").join(name).join(file);
        let [a, b, c] = NODES.map(|name| pieces(&stored(name, "checkpoint")).swap_remove(0));
        assert!(a != b && b != c && a != c, "the checkpoints are of different slots");
        let identity = fs::read(stored("a", "identity")).unwrap();
        let mut running = self.start_in(home);
        running.assert_replicas_agree();

        // Until the upgrade it stores just what the release did, which shows what no command does.
        running.psmr("backup again").succeeds();
        let [ours, theirs] = [running.home.path().join("again"), self.folder.join("backup")];
        let [ours, theirs] = [ours, theirs].map(|path| pieces(&path));
        assert!(ours[1] == theirs[1] && ours[FIRST_PARTITION..] == theirs[FIRST_PARTITION..]);
        if self.is_netfs {
            running.psmr("mount .").fails(2, "run `psmr upgrade` first");
        } else {
            self.assert_contents(&running);
        }
        assert_eq!(fs::read(running.folder("a").join("identity")).unwrap(), identity);
        for name in NODES {
            let log = running.local.log(name);
            assert!(!log.contains("checkpoint") && !log.contains("snapshot"), "{log}");
        }

        if let Some(address) = &running.local.cluster().nodes[0].redis {
            assert_later_commands_are_refused(address.port());
            assert_later_sizes_are_refused(&running, address.port());
        }
        assert!(running.psmr("status").succeeds().contains("Run `psmr upgrade`"));
        assert!(running.psmr("upgrade").succeeds().starts_with("upgraded from version 1"));
        assert!(running.psmr("upgrade").succeeds().starts_with("nothing was changed"));
        assert!(running.status()["next_step"].is_null());
        assert_ne!(fs::read(running.folder("a").join("identity")).unwrap(), identity);
        running.kill(&NODES);
        running.restart(&NODES);
        running.wait_ready();
        self.assert_contents(&running);
    }

    fn restores(&self) {
        let home = self.unpack();
        let running = self.start_in(Home::new());
        running.psmr("restore").arg(self.folder.join("backup")).succeeds();
        self.assert_contents(&running);

        // This node has the longest log to replay.
        home.write("cluster.toml", &running.file());
        home.psmr("backup offline --offline --name c --config cluster.toml").succeeds();
        let running = self.start_in(Home::new());
        running.psmr("restore").arg(home.path().join("offline")).succeeds();
        self.assert_contents(&running);
    }
}

#[test]
fn before_the_upgrade_a_node_is_removed_unrevoked_and_a_client_cannot_set_the_limit() {
    let sample = Sample { folder: samples().join("0.1.0/partitioned"), is_netfs: false };
    let mut running = Running::start_in(sample.unpack(), |options| {
        options.tls = true;
        options.extra_lines = vec!["partitions = 16".into(), sample.text("settings.toml")];
    });
    let before = running.psmr("limit --timeout 60").succeeds();
    running.psmr("limit 77GiB --identity tls/client.pem --timeout 60").fails(3, "not done");
    assert_eq!(running.psmr("limit --timeout 60").succeeds(), before);

    running.kill(&["c"]);
    let output = running.psmr("member remove c").exits(0);
    assert_eq!(output.stdout, b"node c is removed, and can be stopped\n");
    assert!(String::from_utf8_lossy(&output.stderr).contains("run `psmr cert revoke node c`"));
    running.psmr("cert revoke node c").fails(1, "run `psmr upgrade` first");
    running.psmr("upgrade").succeeds();
    running.psmr("cert revoke node c").succeeds();
    assert_eq!(running.status()["revoked"][0], "node c");
}

fn pieces(snapshot: &Path) -> Vec<Vec<u8>> {
    let mut decoder = Decoder::new();
    decoder.feed(&fs::read(snapshot).unwrap());
    std::iter::from_fn(|| decoder.next_piece().unwrap()).collect()
}

fn assert_later_commands_are_refused(port: u16) {
    let run = |words: &str| {
        Command::new("redis-cli").args(["-p", &port.to_string()]).args(words.split(' ')).succeeds()
    };
    for words in ["publish c 1", "blpop q 0", "move k 1", "config set notify-keyspace-events KA"] {
        let reply = run(words);
        assert!(
            reply.starts_with("ERR not done") && reply.contains("upgraded"),
            "{words}: {reply}"
        );
    }
    assert!(run("select 1").starts_with("ERR DB index is out of range"));
    assert_eq!(run("info keyspace").trim(), "");
}

/// The release must be able to take its folders back.
fn assert_later_sizes_are_refused(running: &Running, port: u16) {
    let put = |bytes: usize| running.client().call(psmr_kvstore::Command::put("k", vec![0; bytes]));
    assert_eq!(put(3 << 20), Ok(Err(Error::ValueTooLong { len: 3 << 20, limit: 2 << 20 })));
    assert_eq!(put(5 << 20), Err(NotDone(Reason::Malformed)));
    let cli = |words: &str| {
        let mut command = Command::new("redis-cli");
        command.args(["-p", &port.to_string()]).args(words.split(' '));
        command
    };
    assert!(cli("setrange k 2097152 x").succeeds().contains("exceeds maximum allowed size"));
    assert!(cli("-x setnx k").input(&vec![0; 3 << 20]).succeeds().contains("upgraded"));
}

fn every_release_opens(kind: &str) {
    let samples = Sample::of_every_release(kind);
    assert!(!samples.is_empty());
    for sample in samples {
        sample.opens();
        sample.restores();
    }
}

#[test]
fn the_partitioned_store_of_every_release_opens() {
    installed("redis-cli").inspect(|_| every_release_opens("partitioned"));
}

#[test]
fn the_shared_store_of_every_release_opens() {
    installed("redis-cli").inspect(|_| every_release_opens("shared"));
}

#[test]
fn the_file_system_of_every_release_opens() {
    if can_run(&[]) {
        every_release_opens("netfs");
    }
}

#[test]
fn a_lone_node_of_the_first_release_opens() {
    let alone = |options: &mut LocalOptions| {
        options.nodes = 1;
        options.extra_lines = vec!["log_bytes = '64KiB'".into(), "partitions = 16".into()];
    };
    let (sample, home) = (samples().join("0.1.0/one-node"), Home::new());
    let everything = |running: &Running| running.psmr("kv range").arg("").succeeds();
    let expected = fs::read_to_string(sample.join("contents.txt")).unwrap();
    copy_folder(&sample.join("folder"), &home.path().join("data/a"));
    let mut reopened = Running::start_in(home, alone);
    assert_eq!(everything(&reopened), expected);
    assert!(!reopened.local.log("a").contains("checkpoint"));
    reopened.assert_healthy();

    let restored = Running::start_with(alone);
    restored.psmr("restore").arg(sample.join("backup")).succeeds();
    assert_eq!(everything(&restored), expected);
}
