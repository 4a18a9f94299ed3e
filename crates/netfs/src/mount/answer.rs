//! Replies as the kernel takes them. None lets it keep anything, since another mount may change it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyWrite,
};

use crate::limits::{BLOCK_BYTES, ENTRY_BYTES, INODE_BYTES, NAME_BYTES_MAX};
use crate::{Attributes, Handle, Kind, Listing, Name, Packed, Space, Time};

/// How long the kernel may trust a name or an attribute.
const NO_TIME: &Duration = &Duration::ZERO;

/// Inode numbers are never reused.
const GENERATION: Generation = Generation(0);

/// Reads and writes go past the page cache, and writes to one file need not wait for each other.
const UNCACHED: FopenFlags =
    FopenFlags::FOPEN_DIRECT_IO.union(FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES);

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
    |reply: ReplyEntry, found: Attributes| reply.entry(NO_TIME, &stat(found), GENERATION);
    |reply: ReplyAttr, found: Attributes| reply.attr(NO_TIME, &stat(found));
    |reply: ReplyOpen, handle: Handle| reply.opened(FileHandle(handle.number), UNCACHED);
    |reply: ReplyCreate, (made, handle): (Attributes, Handle)| {
        reply.created(NO_TIME, &stat(made), GENERATION, FileHandle(handle.number), UNCACHED);
    };
    |reply: ReplyData, target: Name| reply.data(target.as_os_str().as_encoded_bytes());
    |reply: ReplyData, data: Packed| match data.unpack() {
        Ok(data) => reply.data(&data),
        Err(_) => reply.error(Errno::EIO),
    };
    |reply: ReplyWrite, bytes: u32| reply.written(bytes);
    |reply: ReplyLseek, offset: u64| reply.offset(offset as i64);
    |reply: ReplyDirectory, listing: Listing| list(reply, &listing);
    |reply: ReplyStatfs, space: Space| statfs(reply, space);
}

fn list(mut reply: ReplyDirectory, listing: &Listing) {
    let Ok(entries) = listing.entries() else { return reply.error(Errno::EIO) };
    for entry in entries {
        let (inode, name) = (INodeNo(entry.inode.0), entry.name.as_os_str());
        if reply.add(inode, entry.next, file_type(entry.kind), name) {
            break;
        }
    }
    reply.ok();
}

fn statfs(reply: ReplyStatfs, space: Space) {
    let (blocks, free) = (space.total_bytes / BLOCK_BYTES, space.free_bytes / BLOCK_BYTES);
    let free_inodes = space.free_bytes / (INODE_BYTES + ENTRY_BYTES);
    let (inodes, block_bytes) = (space.inodes + free_inodes, BLOCK_BYTES as u32);
    let name_bytes = NAME_BYTES_MAX as u32;
    reply.statfs(blocks, free, free, inodes, free_inodes, block_bytes, name_bytes, block_bytes);
}

fn stat(attributes: Attributes) -> FileAttr {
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

fn file_type(kind: Kind) -> FileType {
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
