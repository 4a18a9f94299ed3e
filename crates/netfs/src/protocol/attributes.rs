//! What `stat` tells of an inode.

use psmr_runtime::Key;
use serde::{Deserialize, Serialize};

/// An inode's number. No number is given out twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct InodeId(pub u64);

impl InodeId {
    /// The root directory.
    pub const ROOT: Self = Self(1);

    /// Its number decides its partition.
    pub(crate) fn key(self) -> Key {
        Key(self.0)
    }
}

/// What an inode is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A named pipe.
    Fifo,
    /// A Unix socket.
    Socket,
    /// A character device.
    CharacterDevice,
    /// A block device.
    BlockDevice,
}

/// A user and a group, by number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    /// The user's id.
    pub user: u32,
    /// The group's id.
    pub group: u32,
}

impl Owner {
    /// The superuser.
    pub const ROOT: Self = Self { user: 0, group: 0 };
}

/// A point in time, as in a `timespec`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time {
    /// Whole seconds since the Unix epoch.
    pub seconds: i64,
    /// Less than a second, which counts forwards also before the epoch.
    pub nanoseconds: u32,
}

impl Time {
    pub(crate) fn from_us(us: u64) -> Self {
        Self { seconds: (us / 1_000_000) as i64, nanoseconds: (us % 1_000_000) as u32 * 1000 }
    }
}

/// An inode's attributes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Attributes {
    /// Its number.
    pub inode: InodeId,
    /// What it is.
    pub kind: Kind,
    /// The low twelve bits of its mode.
    pub permissions: u16,
    /// Whose it is.
    pub owner: Owner,
    /// How many names it has, `.` and `..` included.
    pub links: u64,
    /// The length of a file or of a link's target, or what a directory's entries count.
    pub size: u64,
    /// How many [blocks](crate::limits::BLOCK_BYTES) of a file are stored.
    pub blocks: u64,
    /// The number of a device.
    pub device: u32,
    /// The `atime`. Reading does not change it.
    pub accessed: Time,
    /// The `mtime`.
    pub modified: Time,
    /// The `ctime`.
    pub changed: Time,
}

impl Attributes {
    /// Whether `caller`, who is in no other group, has all of the `rwx` bits in `mask`.
    pub(crate) fn permit(&self, caller: Owner, mask: u8) -> bool {
        let granted = if caller.user == 0 {
            let executable = self.kind == Kind::Directory || self.permissions & 0o111 != 0;
            0o6 | u16::from(executable)
        } else if caller.user == self.owner.user {
            self.permissions >> 6
        } else if caller.group == self.owner.group {
            self.permissions >> 3
        } else {
            self.permissions
        };
        u16::from(mask) & !(granted & 0o7) == 0
    }
}
