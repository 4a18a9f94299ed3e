//! The limits that users can meet, and what counts towards the size limit.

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

/// The most open files and directories of all mounts together.
pub const HANDLES_MAX: usize = 1 << 20;

/// The most mounts.
pub const MOUNTS_MAX: usize = 4096;

/// Files are stored, and counted, in blocks of this size.
pub const BLOCK_BYTES: u64 = 4096;

/// What an inode counts, besides its blocks, its entries or its target.
pub const INODE_BYTES: u64 = 256;

/// What a directory entry counts, besides its name.
pub const ENTRY_BYTES: u64 = 128;
