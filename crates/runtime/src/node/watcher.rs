//! The watcher's thread, which looks at the files that others change: certificates, and the disk.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use crate::context::{Findings, NodeContext};
use crate::security::{RELOAD_INTERVAL, Reloader};
use crate::service::Service;
use crate::wire::DiskUse;

/// The unit in which a file's blocks are counted.
const BLOCK_BYTES: u64 = 512;

/// `folder` is the node's, if it uses one.
pub(super) fn run_watcher<S: Service>(
    context: &NodeContext<S>,
    mut reloader: Reloader,
    folder: Option<&Path>,
    stop: &AtomicBool,
) {
    let start = Instant::now();
    while !stop.load(Relaxed) {
        reloader.reload(start.elapsed());
        reloader.remind(start.elapsed());
        let unusable_files = reloader.errors.iter().map(ToString::to_string).collect();
        context.set_findings(Findings { disk: folder.and_then(disk_use), unusable_files });
        std::thread::park_timeout(RELOAD_INTERVAL);
    }
}

fn disk_use(folder: &Path) -> Option<DiskUse> {
    let disk = nix::sys::statvfs::statvfs(folder).ok()?;
    let files = folder.read_dir().ok()?.filter_map(|file| file.ok()?.metadata().ok());
    // Some file systems, such as ramfs, tell no size.
    (disk.blocks() > 0).then(|| DiskUse {
        folder_bytes: files.map(|file| file.blocks() * BLOCK_BYTES).sum(),
        free_bytes: disk.blocks_available().saturating_mul(disk.fragment_size()),
        size_bytes: disk.blocks().saturating_mul(disk.fragment_size()),
    })
}
