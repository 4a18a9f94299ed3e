//! How client commands find a running `psmr dev` cluster.
//!
//! Each `psmr dev` keeps a file that names its cluster file in a folder private to the user, and
//! holds a lock on it. The lock ends with the process, so a stale file misleads nobody.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{env, process};

use nix::unistd::geteuid;

const EXTENSION: &str = "running";

/// Makes a cluster known to this user's client commands, until it is dropped.
pub(crate) struct Announcement {
    path: PathBuf,
    _locked: File,
}

impl Announcement {
    pub(crate) fn new(cluster_file: &Path) -> io::Result<Announcement> {
        // The name is given last, so that a client never sees a file that is unlocked or half written.
        let draft = user_folder()?.join(format!("{}.draft", process::id()));
        let path = draft.with_extension(EXTENSION);
        let mut file = File::create(&draft)?;
        file.lock()?;
        file.write_all(fs::canonicalize(cluster_file)?.as_os_str().as_bytes())?;
        fs::rename(draft, &path)?;
        Ok(Announcement { path, _locked: file })
    }
}

impl Drop for Announcement {
    fn drop(&mut self) {
        // A file that stays behind is unlocked, and so ignored.
        let _ = fs::remove_file(&self.path);
    }
}

/// The cluster files of this user's running `psmr dev` clusters, the newest first.
pub(crate) fn running_clusters() -> io::Result<Vec<PathBuf>> {
    let mut running = Vec::new();
    for entry in fs::read_dir(user_folder()?)? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == EXTENSION) {
            running.extend(read_announcement(&path));
        }
    }
    running.sort();
    Ok(running.into_iter().rev().map(|(_, cluster_file)| cluster_file).collect())
}

/// When a cluster started and where its file is, unless it has stopped.
fn read_announcement(path: &Path) -> Option<(SystemTime, PathBuf)> {
    let file = File::open(path).ok()?;
    let Err(TryLockError::WouldBlock) = file.try_lock_shared() else { return None };
    let started = file.metadata().ok()?.modified().ok()?;
    Some((started, OsString::from_vec(fs::read(path).ok()?).into()))
}

/// A folder that only this user can write to, which is created if need be.
pub(crate) fn user_folder() -> io::Result<PathBuf> {
    let user = geteuid().as_raw();
    let variable = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    // After `su` or `sudo`, HOME may still be someone else's.
    let home = variable("HOME").filter(|home| home.metadata().is_ok_and(|home| home.uid() == user));
    let folder = match variable("XDG_STATE_HOME").or(home.map(|home| home.join(".local/state"))) {
        Some(state) => state.join("psmr"),
        None => env::temp_dir().join(format!("psmr-{user}")),
    };
    let failure = |cause: &dyn std::fmt::Display| {
        io::Error::other(format!("cannot use the folder {}: {cause}", folder.display()))
    };
    let metadata = (DirBuilder::new().recursive(true).mode(0o700).create(&folder))
        .and_then(|()| folder.symlink_metadata())
        .map_err(|error| failure(&error))?;
    if !metadata.is_dir() || metadata.uid() != user || metadata.mode() & 0o022 != 0 {
        return Err(failure(&"it must be a real folder that only you can write to"));
    }
    Ok(folder)
}
