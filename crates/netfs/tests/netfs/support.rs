//! The service in this thread, and a cluster with mounts in this process.

use std::fs::{File, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use psmr_netfs::coherence::LockMode;
use psmr_netfs::{Command, Error, Mount, MountOptions, NetFs, Reply, Settings};
use psmr_runtime::{Client, ClientOptions, Cluster, Node, Standalone};
use tempfile::TempDir;

/// Only a test that fails waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A lock on so many `bytes` from `offset` on, or on all the rest for 0.
pub(crate) fn range_lock(mode: LockMode, offset: u64, bytes: u64) -> libc::flock {
    let kind = match mode {
        LockMode::None => libc::F_UNLCK,
        LockMode::Shared => libc::F_RDLCK,
        LockMode::Exclusive => libc::F_WRLCK,
    };
    let (l_start, l_len) = (offset as i64, bytes as i64);
    libc::flock { l_type: kind as i16, l_whence: libc::SEEK_SET as i16, l_start, l_len, l_pid: 0 }
}

/// One copy of the service, with a clock that moves only when it is told to.
pub(crate) struct Alone {
    pub(crate) service: Standalone<NetFs>,
    pub(crate) seconds: u64,
}

impl Alone {
    pub(crate) fn new(settings: Settings) -> Self {
        Self { service: Standalone::new(NetFs::new(settings), 4, 16), seconds: 2_000_000_000 }
    }

    pub(crate) fn ask<T: TryFrom<Reply>>(&mut self, command: Command) -> Result<T, Error> {
        let reply = self.service.execute_at(self.seconds * 1_000_000, command).unwrap()?;
        Ok(reply.into_value().expect("a reply of the type that the command promises"))
    }
}

/// Three memory nodes.
pub(crate) struct Nodes {
    pub(crate) cluster: Cluster,
    service: NetFs,
    _nodes: Vec<Node>,
}

/// The fields are dropped in this order: a folder cannot be removed while it is mounted.
pub(crate) struct Mounted {
    /// Behind a lock only so that threads can share the folder.
    _mount: Mutex<Mount>,
    folder: TempDir,
}

impl Nodes {
    /// Absent if this machine cannot mount, which only CI may not say.
    pub(crate) fn start(settings: Settings) -> Option<Self> {
        if let Err(error) = OpenOptions::new().read(true).write(true).open("/dev/fuse") {
            assert!(std::env::var("CI").as_deref() != Ok("true"), "/dev/fuse: {error}");
            // Past the harness, which would hide it.
            let _ = writeln!(std::io::stderr(), "skipped, for want of /dev/fuse: {error}");
            return None;
        }
        // An address in 127/8 that no other test has, so that no port is fought over.
        static CLUSTERS: AtomicU32 = AtomicU32::new(1);
        let [low, high, ..] = std::process::id().to_le_bytes();
        let host = format!("127.{}.{high}.{low}", CLUSTERS.fetch_add(1, Ordering::Relaxed));
        let mut text = "service = 'netfs'\nstorage = 'memory'\n".to_owned();
        for (name, port) in [("a", 7400), ("b", 7410), ("c", 7420)] {
            text += &format!("[[node]]\nname = '{name}'\naddress = '{host}:{port}'\n");
        }
        let cluster = Cluster::parse(&text, Path::new(".")).unwrap();
        let service = NetFs::new(settings);
        let nodes =
            ["a", "b", "c"].map(|name| Node::start(&cluster, name, service.clone()).unwrap());
        Some(Self { cluster, service, _nodes: nodes.into() })
    }

    pub(crate) fn mount(&self) -> Mounted {
        let folder = tempfile::tempdir().unwrap();
        let options = MountOptions::default().with_timeout(PATIENCE);
        let mount = Mount::prepare(&self.cluster, self.service.clone(), folder.path(), options);
        Mounted { _mount: mount.unwrap().start().unwrap().into(), folder }
    }

    pub(crate) fn client(&self) -> Client<NetFs> {
        let options = ClientOptions::default().with_timeout(PATIENCE);
        Client::connect(&self.cluster, self.service.clone(), options).unwrap()
    }
}

impl Mounted {
    /// Opens a file to read and write it, and makes it if need be.
    pub(crate) fn open(&self, name: &str) -> File {
        OpenOptions::new()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(self.join(name))
            .unwrap()
    }

    pub(crate) fn join(&self, path: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(path)
    }
}
