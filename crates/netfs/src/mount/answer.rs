//! Replies as the kernel takes them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, INodeNo, LockType, ReplyCopyFileRange,
    ReplyData, ReplyEmpty, ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr,
};

use super::handles::OpenFile;
use super::reads::Data;
use crate::coherence::{Lock, LockMode};
use crate::limits::{BLOCK_BYTES, ENTRY_BYTES, INODE_BYTES, NAME_BYTES_MAX};
use crate::state::{Body, Inode};
use crate::{Attributes, InodeId, Kind, Owner, Space, Time};

/// The `st_blksize`, by which programs size their buffers. Each call costs a round trip.
const PREFERRED_TRANSFER_BYTES: u32 = 128 << 10;

/// A request that waits for a `T`.
pub(super) trait Answer<T>: Send + 'static {
    fn answer(self, result: Result<T, Errno>);
}

/// Implements [`Answer`], given what each kind of request does with its value.
macro_rules! answers {
    ($(|$reply:ident: $request:ty, $value:tt: $type:ty| $body:expr;)*) => {$(
        impl Answer<$type> for $request {
            fn answer(self, result: Result<$type, Errno>) {
                let $reply = self;
                match result {
                    Ok($value) => $body,
                    Err(errno) => $reply.error(errno),
                }
            }
        }
    )*};
}

answers! {
    |reply: ReplyEmpty, (): ()| reply.ok();
    |reply: ReplyOpen, (file, flags): (OpenFile, FopenFlags)| reply.opened(FileHandle(file.0), flags);
    |reply: ReplyData, data: Data| give_data(reply, &data);
    |reply: ReplyWrite, bytes: u32| reply.written(bytes);
    |reply: ReplyCopyFileRange, bytes: u64| reply.copied(bytes);
    |reply: ReplyLseek, offset: u64| reply.offset(offset);
    |reply: ReplyStatfs, space: Space| statfs(reply, space);
    |reply: ReplyLock, found: Option<Lock>| give_conflict(reply, found);
    |reply: ReplyXattr, (value, room): (Vec<u8>, u32)| match room {
        0 => reply.size(value.len() as u32),
        _ if value.len() > room as usize => reply.error(Errno::ERANGE),
        _ => reply.data(&value),
    };
}

fn give_data(reply: ReplyData, data: &Data) {
    match *data {
        Data::Packed(ref packed) => match packed.unpack() {
            Ok(data) => reply.data(&data),
            Err(_) => reply.error(Errno::EIO),
        },
        Data::Part { ref all, offset, bytes } => {
            let rest = all.get(offset as usize..).unwrap_or_default();
            reply.data(&rest[..rest.len().min(bytes as usize)]);
        }
    }
}

fn give_conflict(reply: ReplyLock, found: Option<Lock>) {
    let Some(Lock { first, last, mode, pid, .. }) = found else {
        return reply.locked(0, 0, LockType::Unlock, 0);
    };
    reply.locked(
        first,
        last,
        if mode == LockMode::Shared { LockType::Read } else { LockType::Write },
        pid,
    );
}

fn statfs(reply: ReplyStatfs, space: Space) {
    let (blocks, free) = (space.total_bytes / BLOCK_BYTES, space.free_bytes / BLOCK_BYTES);
    let free_inodes = space.free_bytes / (INODE_BYTES + ENTRY_BYTES);
    let (inodes, block_bytes) = (space.inodes + free_inodes, BLOCK_BYTES as u32);
    let name_bytes = NAME_BYTES_MAX as u32;
    reply.statfs(blocks, free, free, inodes, free_inodes, block_bytes, name_bytes, block_bytes);
}

/// The inode number 0 says that a name does not exist, in a way that the kernel can keep.
pub(super) fn no_file() -> FileAttr {
    let empty = Inode::new(Body::File(Default::default()), 0, Owner::ROOT, Time::default());
    file_attr(empty.attributes(InodeId(0)))
}

pub(super) fn file_attr(attributes: Attributes) -> FileAttr {
    FileAttr {
        ino: INodeNo(attributes.inode.0),
        size: attributes.size,
        blocks: attributes.blocks * (BLOCK_BYTES / 512),
        atime: system_time(attributes.accessed),
        mtime: system_time(attributes.modified),
        ctime: system_time(attributes.changed),
        crtime: UNIX_EPOCH,
        kind: file_type(attributes.kind),
        perm: attributes.permissions,
        nlink: attributes.links.try_into().unwrap_or(u32::MAX),
        uid: attributes.owner.user,
        gid: attributes.owner.group,
        rdev: attributes.device,
        blksize: PREFERRED_TRANSFER_BYTES,
        flags: 0,
    }
}

pub(super) fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharacterDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

fn system_time(time: Time) -> SystemTime {
    let seconds = Duration::from_secs(time.seconds.unsigned_abs());
    let whole = if time.seconds < 0 { UNIX_EPOCH - seconds } else { UNIX_EPOCH + seconds };
    whole.checked_add(Duration::from_nanos(time.nanoseconds.into())).unwrap_or(whole)
}
