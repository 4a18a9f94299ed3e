//! The real disk.

use std::fs::{self, DirBuilder, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant, UNIX_EPOCH};

use crate::{Caching, Disk, Error, File};

/// How long the writes of a process that has ended may take.
const LATE_WRITE_WAIT: Duration = Duration::from_secs(30);
const LATE_WRITE_RETRY: Duration = Duration::from_millis(5);

/// A data folder, locked until this is dropped or the process ends.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    /// Holds the lock. A lock file could be deleted from under a running node.
    directory: fs::File,
    writable: bool,
}

impl Folder {
    /// Opens a folder for one node's sole use. A missing one is made, private to the user.
    pub fn open(path: impl AsRef<Path>) -> Result<Folder, Error> {
        let path = path.as_ref();
        create_durably(path).map_err(Error::io("create the data folder", path))?;
        Folder::lock(path, true)
    }

    /// Opens a stopped node's folder for reading only. No node can start on it meanwhile.
    pub fn open_existing(path: impl AsRef<Path>) -> Result<Folder, Error> {
        Folder::lock(path.as_ref(), false)
    }

    fn lock(path: &Path, writable: bool) -> Result<Folder, Error> {
        let directory = OpenOptions::new().read(true).custom_flags(libc::O_DIRECTORY).open(path);
        let directory = directory.map_err(Error::io("open the data folder", path))?;
        let folder = Folder { path: path.to_owned(), directory, writable };
        let locked = match writable {
            true => folder.directory.try_lock().and_then(|()| folder.wait_for_late_writes()),
            false => folder.directory.try_lock_shared(),
        };
        match locked {
            Ok(()) => Ok(folder),
            Err(TryLockError::WouldBlock) => Err(Error::InUse { path: path.to_owned() }),
            Err(TryLockError::Error(cause)) => Err(Error::io("lock the data folder", path)(cause)),
        }
    }

    /// A write in a ring can outlive its killed process, and must not land on what a successor has
    /// written. It keeps its file open, and with that the shared lock that is taken on opening one.
    fn wait_for_late_writes(&self) -> Result<(), TryLockError> {
        let deadline = Instant::now() + LATE_WRITE_WAIT;
        let names = self.list().map_err(TryLockError::Error)?;
        let files = names.iter().map(|name| self.path(name)).filter(|path| path.is_file());
        // What cannot be opened is reported if it is ever needed.
        for file in files.filter_map(|path| fs::File::open(path).ok()) {
            while let Err(error) = file.try_lock() {
                if !matches!(error, TryLockError::WouldBlock) || Instant::now() >= deadline {
                    return Err(error);
                }
                thread::sleep(LATE_WRITE_RETRY);
            }
        }
        Ok(())
    }

    fn path_to_change(&self, name: &str) -> io::Result<PathBuf> {
        if !self.writable {
            return Err(io::Error::other("the folder is open for reading only"));
        }
        Ok(self.path(name))
    }
}

/// Syncs the parent of each folder that it makes, or a loss of power could take the whole folder.
fn create_durably(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
    DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
    path.ancestors().skip(1).take(missing).try_for_each(|parent| fs::File::open(parent)?.sync_all())
}

fn open_file(path: &Path, options: &OpenOptions, caching: Caching) -> io::Result<Arc<dyn File>> {
    let file = match caching {
        Caching::Buffered => options.open(path),
        Caching::Direct => match options.clone().custom_flags(libc::O_DIRECT).open(path) {
            // The file system has no direct I/O.
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => options.open(path),
            result => result,
        },
    }?;
    file.lock_shared()?;
    Ok(Arc::new(OsFile(Arc::new(file))))
}

impl Disk for Folder {
    fn path(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            // A folder that is a mount point has a `lost+found`.
            if !entry.file_type()?.is_dir() {
                names.push(entry.file_name().to_string_lossy().into_owned());
            }
        }
        names.sort();
        Ok(names)
    }

    fn open(&self, name: &str, caching: Caching) -> io::Result<Arc<dyn File>> {
        open_file(&self.path(name), OpenOptions::new().read(true).write(self.writable), caching)
    }

    fn create(&self, name: &str, caching: Caching) -> io::Result<Arc<dyn File>> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(true).truncate(true).mode(0o600);
        open_file(&self.path_to_change(name)?, &options, caching)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path_to_change(from)?, self.path(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path_to_change(name)?)
    }

    fn sync_folder(&self) -> io::Result<()> {
        self.directory.sync_all()
    }
}

struct OsFile(Arc<fs::File>);

impl File for OsFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.write_all_at(bytes, offset)
    }

    fn len(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    /// A copy often gets the inode of the file that was deleted for it. Not every file system has
    /// times of birth, and a device's number can change with a reboot.
    fn identity(&self) -> io::Result<[u64; 3]> {
        let metadata = self.0.metadata()?;
        let birth = metadata.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let birth = birth.unwrap_or_default();
        Ok([metadata.ino(), birth.as_secs(), birth.subsec_nanos().into()])
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }

    fn os_file(&self) -> Option<Arc<fs::File>> {
        Some(self.0.clone())
    }
}
