//! The kernel's arguments, as those of commands.

use std::ffi::OsStr;
use std::time::UNIX_EPOCH;

use fuser::{INodeNo, OpenFlags, RenameFlags, TimeOrNow, WriteFlags};

use crate::{InodeId, Kind, NewEntry, NewTime, Owner, Position, RenameMode, Time};

impl From<INodeNo> for InodeId {
    fn from(number: INodeNo) -> Self {
        Self(number.0)
    }
}

/// The kernel has applied the umask to `mode`.
pub(super) fn new_entry(parent: INodeNo, name: &OsStr, mode: u32, owner: fuser::Owner) -> NewEntry {
    let owner = Owner { user: owner.uid, group: owner.gid };
    NewEntry { directory: parent.into(), name: name.into(), permissions: mode as u16, owner }
}

/// What `mknod` is to make.
pub(super) fn kind_of(mode: u32) -> Option<Kind> {
    match mode & libc::S_IFMT {
        libc::S_IFREG => Some(Kind::File),
        libc::S_IFIFO => Some(Kind::Fifo),
        libc::S_IFSOCK => Some(Kind::Socket),
        libc::S_IFCHR => Some(Kind::CharacterDevice),
        libc::S_IFBLK => Some(Kind::BlockDevice),
        _ => None,
    }
}

pub(super) fn rename_mode(flags: RenameFlags) -> Option<RenameMode> {
    match flags {
        RenameFlags::RENAME_NOREPLACE => Some(RenameMode::NoReplace),
        RenameFlags::RENAME_EXCHANGE => Some(RenameMode::Exchange),
        _ => flags.is_empty().then_some(RenameMode::Replace),
    }
}

/// With `O_APPEND`, `offset` is only where this kernel last saw the file end. A mapped page goes back
/// to its place, whatever the flags of the handle that it borrows.
pub(super) fn position(offset: u64, write_flags: WriteFlags, flags: OpenFlags) -> Position {
    let is_mapped = write_flags.contains(WriteFlags::FUSE_WRITE_CACHE);
    let appends = flags.0 & libc::O_APPEND != 0 && !is_mapped;
    if appends { Position::End } else { Position::Offset(offset) }
}

pub(super) fn new_time(time: TimeOrNow) -> NewTime {
    const SECOND: i128 = 1_000_000_000;
    let TimeOrNow::SpecificTime(time) = time else { return NewTime::Now };
    let since_epoch = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    let seconds = since_epoch.div_euclid(SECOND) as i64;
    NewTime::At(Time { seconds, nanoseconds: since_epoch.rem_euclid(SECOND) as u32 })
}
