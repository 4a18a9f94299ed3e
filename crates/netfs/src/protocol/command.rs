//! What can be asked of the file system.

use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};

use crate::coherence::Request;
use crate::{InodeId, Kind, Name, Owner, Packed, Time};

/// A call. It names inodes, not paths, so that it stays right while they are renamed.
///
/// Each does what the system call of its name does, and its text names the type of its
/// [`Reply`](crate::Reply). Permissions are the caller's business: a mount has its kernel check them.
///
/// A command that a program sends by itself does not wait for mounts. Those that cache what it has changed
/// see the change a moment later, and it does not see what they have only written to a mapping.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Command {
    /// Finds a name in a directory: `InodeId`.
    Lookup {
        /// The directory.
        directory: InodeId,
        /// The name in it.
        name: Name,
    },
    /// `Attributes`.
    Lstat {
        /// The inode.
        inode: InodeId,
    },
    /// Whether `caller` has all of the `rwx` bits in `mask`: `()`.
    Access {
        /// The inode.
        inode: InodeId,
        /// Who asks.
        caller: Owner,
        /// 4 to read, 2 to write, 1 to execute.
        mask: u8,
    },
    /// Reads fewer bytes than asked only at the end of the file: `Packed`.
    Read {
        /// The inode.
        inode: InodeId,
        /// Where to start.
        offset: u64,
        /// How many.
        bytes: u32,
    },
    /// Lists at most `entries`, from offset 0 or the [`next`](crate::Entry::next) of an earlier
    /// one: `Listing`. It is empty at the end.
    Readdir {
        /// The inode.
        inode: InodeId,
        /// Where to start.
        offset: u64,
        /// The most to list.
        entries: u32,
    },
    /// `Name`.
    Readlink {
        /// The inode.
        inode: InodeId,
    },
    /// Finds the first such region at or after `offset`: its offset, a `u64`.
    Seek {
        /// The inode.
        inode: InodeId,
        /// Where to start.
        offset: u64,
        /// What to look for.
        to: Region,
    },
    /// `Space`.
    Statfs,

    /// Writes all of `data`, or nothing: the offset of its first byte, a `u64`. An `unprivileged`
    /// writer costs the file its set-user-ID and set-group-ID rights.
    Write {
        /// The inode.
        inode: InodeId,
        /// Where in the file.
        at: Position,
        /// What to write.
        data: Packed,
        /// Whether the writer lacks `CAP_FSETID`.
        unprivileged: bool,
    },
    /// `Attributes`.
    Truncate {
        /// The inode.
        inode: InodeId,
        /// The new size.
        size: u64,
    },
    /// Turns a range into a hole, and keeps the size: `()`.
    Punch {
        /// The inode.
        inode: InodeId,
        /// Where to start.
        offset: u64,
        /// How many.
        bytes: u64,
    },
    /// `Attributes`.
    Chmod {
        /// The inode.
        inode: InodeId,
        /// The low twelve bits of the mode.
        permissions: u16,
    },
    /// `Attributes`.
    Chown {
        /// The inode.
        inode: InodeId,
        /// The new user, if any.
        user: Option<u32>,
        /// The new group, if any.
        group: Option<u32>,
    },
    /// `Attributes`.
    Utimens {
        /// The inode.
        inode: InodeId,
        /// The new time of access, if any.
        accessed: Option<NewTime>,
        /// The new time of modification, if any.
        modified: Option<NewTime>,
    },

    /// Makes a file under a name that is free, and opens it: `Attributes`.
    Create(NewEntry, Handle),
    /// Makes anything but a directory or a symbolic link: `Attributes`.
    Mknod {
        /// Where, and for whom.
        entry: NewEntry,
        /// What to make.
        kind: Kind,
        /// The number of a device.
        device: u32,
    },
    /// `Attributes`.
    Mkdir(NewEntry),
    /// `Attributes`.
    Symlink {
        /// Where, and for whom.
        entry: NewEntry,
        /// What the link points to.
        target: Name,
    },
    /// `Attributes`.
    Link {
        /// The inode.
        inode: InodeId,
        /// The directory.
        directory: InodeId,
        /// The name in it.
        name: Name,
    },
    /// `()`.
    Unlink {
        /// The directory.
        directory: InodeId,
        /// The name in it.
        name: Name,
    },
    /// `()`.
    Rmdir {
        /// The directory.
        directory: InodeId,
        /// The name in it.
        name: Name,
    },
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
    Renew {
        /// As in [`Handle::mount`].
        mount: u64,
    },
    /// Releases all of a mount's handles: `()`.
    Unmount {
        /// As in [`Handle::mount`].
        mount: u64,
    },

    /// Replaces the size limit, unless more is stored already: `()`.
    SetSizeLimit {
        /// The new limit.
        bytes: u64,
    },

    /// Stores blocks for a range, so that no write to it lacks space: `()`.
    Allocate {
        /// The inode.
        inode: InodeId,
        /// Where to start.
        offset: u64,
        /// How many, up to [`ALLOCATION_BYTES_MAX`](crate::limits::ALLOCATION_BYTES_MAX).
        bytes: u64,
        /// Whether the file's size stays, even if the range ends after it.
        keeps_size: bool,
        /// Whether the range's data turns to zeros.
        zeroes: bool,
    },
    /// The value of an extended attribute: `Packed`.
    Getxattr {
        /// The inode.
        inode: InodeId,
        /// The attribute's name.
        name: Name,
    },
    /// The names of an inode's extended attributes, in byte order: `Vec<Name>`.
    Listxattr {
        /// The inode.
        inode: InodeId,
    },
    /// `()`.
    Setxattr {
        /// The inode.
        inode: InodeId,
        /// The attribute's name, which starts with `user.`, `trusted.` or `security.`.
        name: Name,
        /// Its value.
        value: Packed,
        /// Whether it must exist already.
        mode: XattrMode,
    },
    /// `()`.
    Removexattr {
        /// The inode.
        inode: InodeId,
        /// The attribute's name.
        name: Name,
    },

    /// A request of the mount with this number, which must have a lease.
    #[doc(hidden)]
    Mounted(u64, Request),
}

impl Command {
    /// The inodes that it names: for a change to the tree, the directories.
    #[inline]
    pub(crate) fn inodes(&self) -> ArrayVec<InodeId, 2> {
        use Command::*;
        let one = |inode: InodeId| ArrayVec::from_iter([inode]);
        match *self {
            Lookup { directory: inode, .. }
            | Lstat { inode }
            | Access { inode, .. }
            | Read { inode, .. }
            | Readdir { inode, .. }
            | Readlink { inode }
            | Seek { inode, .. }
            | Write { inode, .. }
            | Truncate { inode, .. }
            | Punch { inode, .. }
            | Chmod { inode, .. }
            | Chown { inode, .. }
            | Utimens { inode, .. }
            | Unlink { directory: inode, .. }
            | Rmdir { directory: inode, .. }
            | Open(inode, _)
            | Opendir(inode, _)
            | Allocate { inode, .. }
            | Getxattr { inode, .. }
            | Listxattr { inode }
            | Setxattr { inode, .. }
            | Removexattr { inode, .. } => one(inode),
            Create(ref entry, _)
            | Mknod { ref entry, .. }
            | Mkdir(ref entry)
            | Symlink { ref entry, .. } => one(entry.directory),
            Link { inode, directory, .. } => [inode, directory].into(),
            Rename(ref rename) if rename.from.0 == rename.to.0 => one(rename.to.0),
            Rename(ref rename) => [rename.from.0, rename.to.0].into(),
            Statfs | Release(_) | Releasedir(_) | Renew { .. } | Unmount { .. } => ArrayVec::new(),
            SetSizeLimit { .. } | Mounted(..) => ArrayVec::new(),
        }
    }

    #[inline]
    pub(crate) fn effect(&self) -> Effect {
        use Command::*;
        match self {
            Lookup { .. } | Lstat { .. } | Access { .. } | Read { .. } | Readdir { .. } => {
                Effect::None
            }
            Readlink { .. } | Seek { .. } | Statfs | Getxattr { .. } | Listxattr { .. } => {
                Effect::None
            }
            Write { .. } | Truncate { .. } | Punch { .. } | Chmod { .. } | Chown { .. } => {
                Effect::Inode
            }
            Utimens { .. } | Allocate { .. } | Setxattr { .. } | Removexattr { .. } => {
                Effect::Inode
            }
            Create(..) | Mknod { .. } | Mkdir(_) | Symlink { .. } | Link { .. } => Effect::Tree,
            Unlink { .. } | Rmdir { .. } | Rename(_) => Effect::Tree,
            Open(..) | Opendir(..) | Release(_) | Releasedir(_) | Renew { .. } => Effect::Tables,
            Unmount { .. } | SetSizeLimit { .. } | Mounted(..) => Effect::Tables,
        }
    }
}

/// What a command changes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    None,
    Inode,
    /// Names, and the inodes that gain or lose them.
    Tree,
    /// Nothing that a mount caches: handles, leases or the size limit.
    Tables,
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
#[non_exhaustive]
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

impl NewEntry {
    /// The entry `name` in `directory`.
    pub fn new(directory: InodeId, name: Name, permissions: u16, owner: Owner) -> Self {
        Self { directory, name, permissions, owner }
    }
}

/// An entry's move, in one step.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rename {
    /// The directory that has the entry, and its name there.
    pub from: (InodeId, Name),
    /// The directory that gets it, and its name there.
    pub to: (InodeId, Name),
    /// What happens if that name is taken.
    pub mode: RenameMode,
}

impl Rename {
    /// A move between two places, each a directory and a name in it.
    pub fn new(from: (InodeId, Name), to: (InodeId, Name), mode: RenameMode) -> Self {
        Self { from, to, mode }
    }
}

/// The flags of `renameat2`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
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
#[non_exhaustive]
pub enum Position {
    /// So many bytes into the file.
    Offset(u64),
    /// Wherever the file ends when the write runs.
    End,
}

/// A part of a sparse file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Region {
    /// Stored blocks.
    Data,
    /// A hole, or the end of the file.
    Hole,
}

/// What a time is set to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum NewTime {
    /// The time of the command's batch.
    Now,
    /// This time.
    At(Time),
}

/// The flags of `setxattr`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum XattrMode {
    /// The attribute may exist or not.
    Any,
    /// It must not exist.
    Create,
    /// It must exist.
    Replace,
}
