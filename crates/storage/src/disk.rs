//! The blocking interface to one data folder.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

/// A folder of files with flat names. Every call may block.
///
/// A change of names is durable only after [`sync_folder`](Self::sync_folder).
pub trait Disk: Send + Sync {
    /// What to call a file in messages.
    fn path(&self, name: &str) -> PathBuf;

    /// The names of the files, sorted.
    fn list(&self) -> io::Result<Vec<String>>;

    /// Opens a file, or fails with [`io::ErrorKind::NotFound`].
    fn open(&self, name: &str, caching: Caching) -> io::Result<Arc<dyn File>>;

    /// Makes an empty file, in place of any of that name.
    fn create(&self, name: &str, caching: Caching) -> io::Result<Arc<dyn File>>;

    /// Renames a file atomically, in place of any that is called `to`.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    /// Removes a file, or fails with [`io::ErrorKind::NotFound`].
    fn remove(&self, name: &str) -> io::Result<()>;

    /// Makes the creations, renames and removals so far durable.
    fn sync_folder(&self) -> io::Result<()>;
}

/// An open file. Every call but [`os_file`](Self::os_file) may block.
#[expect(clippy::len_without_is_empty, reason = "as with `std::fs::Metadata`")]
pub trait File: Send + Sync {
    /// Fills all of `buffer`, or fails.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Writes all of `bytes`, or fails. A gap before `offset` reads as zeros.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// The length in bytes.
    fn len(&self) -> io::Result<u64>;

    /// Stays the same when the file is renamed or its volume is rolled back, and differs in a copy.
    fn identity(&self) -> io::Result<[u64; 3]>;

    /// Makes the writes so far durable.
    fn sync(&self) -> io::Result<()>;

    /// The operating system's file, for writing through a ring. A simulated file has none.
    fn os_file(&self) -> Option<Arc<std::fs::File>>;
}

/// Whether a file's reads and writes go through the page cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caching {
    /// They do, and may have any size.
    Buffered,
    /// They go around it where the file system allows that. Offsets, lengths and the addresses of
    /// buffers must be multiples of 4096.
    Direct,
}
