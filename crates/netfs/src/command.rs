//! What can be asked of the file system.

use serde::{Deserialize, Serialize};

use crate::{InodeId, Kind, Name, Owner, Packed, Time};

/// A call. It names inodes, not paths, so that it stays right while they are renamed.
///
/// Each does what the system call of its name does, and its text names the type of its
/// [`Reply`](crate::Reply). Permissions are the caller's business: a mount has its kernel check them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are the system calls' arguments")]
pub enum Command {
    /// Finds a name in a directory: `InodeId`.
    Lookup { directory: InodeId, name: Name },
    /// `Attributes`.
    Lstat { inode: InodeId },
    /// Whether `caller` has all of the `rwx` bits in `mask`: `()`.
    Access { inode: InodeId, caller: Owner, mask: u8 },
    /// Reads fewer bytes than asked only at the end of the file: `Packed`.
    Read { inode: InodeId, offset: u64, bytes: u32 },
    /// Lists at most `entries`, from offset 0 or the [`next`](crate::Entry::next) of an earlier
    /// one: `Listing`. It is empty at the end.
    Readdir { inode: InodeId, offset: u64, entries: u32 },
    /// `Name`.
    Readlink { inode: InodeId },
    /// Finds the first such region at or after `offset`: its offset, a `u64`.
    Seek { inode: InodeId, offset: u64, to: Region },
    /// `Space`.
    Statfs,

    /// Writes all of `data`, or nothing: the offset of its first byte, a `u64`. An `unprivileged`
    /// writer costs the file its set-user-ID and set-group-ID rights.
    Write { inode: InodeId, at: Position, data: Packed, unprivileged: bool },
    /// `Attributes`.
    Truncate { inode: InodeId, size: u64 },
    /// Turns a range into a hole, and keeps the size: `()`.
    Punch { inode: InodeId, offset: u64, bytes: u64 },
    /// `Attributes`.
    Chmod { inode: InodeId, permissions: u16 },
    /// `Attributes`.
    Chown { inode: InodeId, user: Option<u32>, group: Option<u32> },
    /// `Attributes`.
    Utimens { inode: InodeId, accessed: Option<NewTime>, modified: Option<NewTime> },

    /// Makes a file under a name that is free, and opens it: `Attributes`.
    Create(NewEntry, Handle),
    /// Makes anything but a directory or a symbolic link: `Attributes`.
    Mknod { entry: NewEntry, kind: Kind, device: u32 },
    /// `Attributes`.
    Mkdir(NewEntry),
    /// `Attributes`.
    Symlink { entry: NewEntry, target: Name },
    /// `Attributes`.
    Link { inode: InodeId, directory: InodeId, name: Name },
    /// `()`.
    Unlink { directory: InodeId, name: Name },
    /// `()`.
    Rmdir { directory: InodeId, name: Name },
    /// `()`.
    Rename(Rename),

    /// Keeps a file until the handle is released, also if it loses its names: `()`. Opening the same
    /// again changes nothing.
    Open(InodeId, Handle),
    /// As `Open`, for a directory.
    Opendir(InodeId, Handle),
    /// `()`, also if the handle is not open.
    Release(Handle),
    /// As `Release`.
    Releasedir(Handle),
    /// Keeps a mount's handles for another lease, and releases those of silent mounts: `Lease`.
    Renew { mount: u64 },
    /// Releases all of a mount's handles: `()`.
    Unmount { mount: u64 },

    /// Replaces the size limit, unless more is stored already: `()`.
    SetSizeLimit { bytes: u64 },
}

/// An open file or directory. Its client names it, and so can release one whose opening had an
/// unknown outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Handle {
    /// A random number that the client keeps for its lifetime.
    pub mount: u64,
    /// Tells it from the client's other handles.
    pub number: u64,
}

/// Where an inode is to be made, and for whom.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NewEntry {
    /// The directory that gets the entry.
    pub directory: InodeId,
    /// The entry's name.
    pub name: Name,
    /// The low twelve bits of the mode, after the umask.
    pub permissions: u16,
    /// The caller. A set-group-ID directory gives its own group instead.
    pub owner: Owner,
}

/// An entry's move, in one step.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rename {
    /// The directory that has the entry, and its name there.
    pub from: (InodeId, Name),
    /// The directory that gets it, and its name there.
    pub to: (InodeId, Name),
    /// What happens if that name is taken.
    pub mode: RenameMode,
}

/// The flags of `renameat2`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RenameMode {
    /// What has the new name loses it.
    Replace,
    /// The new name must be free.
    NoReplace,
    /// The two entries change places.
    Exchange,
}

/// Where a write goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Position {
    /// So many bytes into the file.
    Offset(u64),
    /// Wherever the file ends when the write runs.
    End,
}

/// A part of a sparse file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Region {
    /// Stored blocks.
    Data,
    /// A hole, or the end of the file.
    Hole,
}

/// What a time is set to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NewTime {
    /// The time of the command's batch.
    Now,
    /// This time.
    At(Time),
}
