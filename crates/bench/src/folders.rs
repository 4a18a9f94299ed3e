//! What can be seen of local nodes' data folders from outside.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, SystemTime};

use psmr_local::{Context, Error};
use psmr_runtime::Cluster;

/// Each look takes processor time from the nodes. Checkpoints that come faster count as one.
const LOOK_EVERY: Duration = Duration::from_millis(50);

const ABANDONED_AFTER: Duration = Duration::from_secs(10);

const CHECKPOINT: &str = "checkpoint";
const UNFINISHED_CHECKPOINT: &str = "checkpoint.tmp";

/// One folder, since the watch began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    /// The most that its files took on the disk together.
    pub(crate) bytes_peak: u64,
    pub(crate) checkpoints: u64,
}

/// Keeps looking at each node's folder, until it and its clones are dropped.
#[derive(Clone, Debug)]
pub(crate) struct FolderWatch(Arc<Mutex<Vec<Folder>>>);

#[derive(Debug)]
struct Folder {
    path: PathBuf,
    usage: Usage,
    checkpointed_at: Option<SystemTime>,
}

impl FolderWatch {
    pub(crate) fn start(cluster: &Cluster) -> Result<FolderWatch, Error> {
        let folders = cluster.nodes.iter().map(|node| Folder::new(&node.dir));
        let watch = FolderWatch(Arc::new(Mutex::new(folders.collect())));
        let folders = Arc::downgrade(&watch.0);
        let look = move || {
            while folders.upgrade().map(|folders| FolderWatch(folders).usage()).is_some() {
                thread::sleep(LOOK_EVERY);
            }
        };
        thread::Builder::new().name("folders".into()).spawn(look).trying_to("start a thread")?;
        Ok(watch)
    }

    /// By node, up to this moment.
    pub(crate) fn usage(&self) -> Vec<Usage> {
        self.folders().iter_mut().map(Folder::look).collect()
    }

    /// The checkpoints of all nodes together.
    pub(crate) fn checkpoints(&self) -> u64 {
        self.usage().iter().map(|usage| usage.checkpoints).sum()
    }

    /// Whether a checkpoint is being written. One that a dead node has left unfinished grows old.
    pub(crate) fn is_checkpointing(&self) -> bool {
        let age = |folder: &Folder| {
            let written =
                folder.path.join(UNFINISHED_CHECKPOINT).metadata().ok()?.modified().ok()?;
            Some(written.elapsed().unwrap_or_default())
        };
        self.folders().iter().filter_map(age).any(|age| age < ABANDONED_AFTER)
    }

    fn folders(&self) -> MutexGuard<'_, Vec<Folder>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Folder {
    fn new(path: &Path) -> Folder {
        Folder { path: path.to_owned(), usage: Usage::default(), checkpointed_at: None }
    }

    /// Files come and go meanwhile, and so may the folder. What is gone takes no room.
    fn look(&mut self) -> Usage {
        let mut bytes = 0;
        for entry in fs::read_dir(&self.path).into_iter().flatten().flatten() {
            let Ok(file) = entry.metadata() else { continue };
            bytes += file.blocks() * 512;
            if entry.file_name() == CHECKPOINT && file.modified().ok() != self.checkpointed_at {
                self.checkpointed_at = file.modified().ok();
                self.usage.checkpoints += 1;
            }
        }
        self.usage.bytes_peak = self.usage.bytes_peak.max(bytes);
        self.usage
    }
}
