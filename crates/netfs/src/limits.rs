//! The limits that users can meet, and what counts towards the size limit.

use std::time::Duration;

/// The longest name in a directory.
pub const NAME_BYTES_MAX: usize = 255;

/// The longest target of a symbolic link.
pub const TARGET_BYTES_MAX: usize = 4095;

/// The largest file, holes included.
pub const FILE_BYTES_MAX: u64 = i64::MAX as u64;

/// The most that one command reads or writes.
pub const TRANSFER_BYTES_MAX: usize = 1 << 20;

/// The most entries that one command lists.
pub const LISTING_ENTRIES_MAX: usize = 2048;

/// The most that one command allocates.
pub const ALLOCATION_BYTES_MAX: u64 = 16 << 20;

/// The longest value of an extended attribute, and the longest list of one inode's names for them.
pub const XATTR_BYTES_MAX: usize = 64 << 10;

/// The most [handles](crate::Handle), and the most that mounts hold open or cache in one partition.
pub const HANDLES_MAX: usize = 1 << 20;

/// A partition gives no further grants once mounts hold so many of its inodes open or cache them.
pub const GRANTS_MAX: usize = 1 << 18;

/// The most locks on one file.
pub const FILE_LOCKS_MAX: usize = 4096;

/// The most locks on the files of one partition.
pub const PARTITION_LOCKS_MAX: usize = 1 << 16;

/// About the most memory that a mount's cache takes.
pub const CACHE_BYTES_MAX: usize = 256 << 20;

/// A mount caches the contents of files up to this size.
pub const CACHED_FILE_BYTES_MAX: u32 = 128 << 10;

/// How long a call waits for a mount that does not answer a recall.
pub const RECALL_WAIT_MAX: Duration = Duration::from_secs(5);

/// The most mounts.
pub const MOUNTS_MAX: usize = 4096;

/// Files are stored, and counted, in blocks of this size.
pub const BLOCK_BYTES: u64 = 4096;

/// What an inode counts, besides its blocks, its entries or its target.
pub const INODE_BYTES: u64 = 256;

/// What a directory entry or an extended attribute counts, besides its name and its value.
pub const ENTRY_BYTES: u64 = 128;
