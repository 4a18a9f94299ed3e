//! The kernel's arguments, as those of commands.

use std::ffi::OsStr;
use std::time::UNIX_EPOCH;

use fuser::{
    FileType, INodeNo, LockType, Mode, OpenFlags, RenameFlags, SetAttr, TimeOrNow, XattrFlags,
};

use crate::coherence::{Lock, LockMode, LockOwner};
use crate::{
    Command, InodeId, Kind, NewEntry, NewTime, Owner, Position, RenameMode, Time, XattrMode,
};

impl From<INodeNo> for InodeId {
    fn from(number: INodeNo) -> Self {
        Self(number.0)
    }
}

/// The kernel has applied the umask to `mode`.
pub(super) fn new_entry(
    parent: INodeNo,
    name: &OsStr,
    mode: Mode,
    owner: fuser::Owner,
) -> NewEntry {
    let owner = Owner { user: owner.uid, group: owner.gid };
    NewEntry { directory: parent.into(), name: name.into(), permissions: mode.bits(), owner }
}

pub(super) fn kind_of(kind: FileType) -> Kind {
    match kind {
        FileType::RegularFile => Kind::File,
        FileType::Directory => Kind::Directory,
        FileType::Symlink => Kind::Symlink,
        FileType::NamedPipe => Kind::Fifo,
        FileType::Socket => Kind::Socket,
        FileType::CharDevice => Kind::CharacterDevice,
        FileType::BlockDevice => Kind::BlockDevice,
    }
}

/// The commands of one `setattr`, in their order.
pub(super) fn attribute_changes(inode: InodeId, changes: &SetAttr) -> Vec<Command> {
    let SetAttr { mode, uid: user, gid: group, size, atime, mtime, .. } = *changes;
    // A truncation sets the time by itself.
    let modified = mtime.filter(|&time| size.is_none() || time != TimeOrNow::Now).map(new_time);
    let accessed = atime.map(new_time);
    let commands = [
        mode.map(|mode| Command::Chmod { inode, permissions: mode.bits() }),
        user.or(group).map(|_| Command::Chown { inode, user, group }),
        size.map(|size| Command::Truncate { inode, size }),
        accessed.or(modified).map(|_| Command::Utimens { inode, accessed, modified }),
    ];
    commands.into_iter().flatten().collect()
}

pub(super) fn xattr_mode(flags: XattrFlags) -> Option<XattrMode> {
    match flags {
        XattrFlags::XATTR_CREATE => Some(XattrMode::Create),
        XattrFlags::XATTR_REPLACE => Some(XattrMode::Replace),
        _ => flags.is_empty().then_some(XattrMode::Any),
    }
}

pub(super) fn lock_owner(owner: fuser::LockOwner, is_flock: bool) -> LockOwner {
    LockOwner { mount: 0, number: owner.0, is_flock }
}

pub(super) fn lock(owner: LockOwner, kind: LockType, (first, last): (u64, u64), pid: u32) -> Lock {
    let mode = match kind {
        LockType::Read => LockMode::Shared,
        LockType::Write => LockMode::Exclusive,
        LockType::Unlock => LockMode::None,
    };
    Lock { owner, mode, first, last, pid }
}

pub(super) fn rename_mode(flags: RenameFlags) -> Option<RenameMode> {
    match flags {
        RenameFlags::RENAME_NOREPLACE => Some(RenameMode::NoReplace),
        RenameFlags::RENAME_EXCHANGE => Some(RenameMode::Exchange),
        _ => flags.is_empty().then_some(RenameMode::Replace),
    }
}

/// With `O_APPEND`, `offset` is only where this kernel last saw the file end.
pub(super) fn position(offset: u64, flags: OpenFlags) -> Position {
    if flags.0 & libc::O_APPEND != 0 { Position::End } else { Position::Offset(offset) }
}

fn new_time(time: TimeOrNow) -> NewTime {
    const SECOND: i128 = 1_000_000_000;
    let TimeOrNow::SpecificTime(time) = time else { return NewTime::Now };
    let since_epoch = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    let seconds = since_epoch.div_euclid(SECOND) as i64;
    NewTime::At(Time { seconds, nanoseconds: since_epoch.rem_euclid(SECOND) as u32 })
}
