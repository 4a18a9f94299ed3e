//! Temporary folders for the data of a run.

use std::path::{self, Path};
use std::{env, fs};

use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use psmr_local::{Context, Error};
use tempfile::TempDir;

/// A new folder in `parent`, or else among the system's temporary files.
pub(crate) fn folder(parent: Option<&Path>) -> Result<TempDir, Error> {
    let parent = parent.map_or_else(env::temp_dir, Path::to_owned);
    fs::create_dir_all(&parent)
        .and_then(|()| TempDir::with_prefix_in("psmr-bench-", path::absolute(&parent)?))
        .trying_to(format_args!("make a folder in {}", parent.display()))
}

/// Many systems keep their temporary files in memory, where a sync costs nothing.
pub(crate) fn warn_unless_on_disk(dir: &Path) {
    if statfs(dir).is_ok_and(|found| found.filesystem_type() == TMPFS_MAGIC) {
        let dir = dir.display();
        tracing::warn!("{dir} is on tmpfs, so the figures are not a disk's; choose another --dir");
    }
}
