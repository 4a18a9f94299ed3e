//! The kernel's requests, each as a task.
//!
//! What is left out gets `ENOSYS`, after which the kernel does without. It takes `fsync` as done, which it is
//! once every write has its reply.

use std::ffi::OsStr;
use std::io;
use std::path::Path;

use fuser::{
    CopyFileRangeFlags, Errno, FallocateFlags, FileHandle, FileType, Filesystem, FopenFlags,
    INodeNo, InitFlags, KernelConfig, LockOwner, LockType, Mode, OpenFlags, Owner, RenameFlags,
    ReplyAttr, ReplyCopyFileRange, ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty,
    ReplyEntry, ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request,
    RequestId, SecurityContext, SetAttr, Whence, WriteFlags, XattrFlags,
};

use super::arguments::{
    attribute_changes, kind_of, lock, lock_owner, new_entry, position, rename_mode, xattr_mode,
};
use super::frontend::Frontend;
use super::handles::OpenFile;
use super::node::Usage;
use super::tell::DIRECT;
use crate::limits::{FILE_BYTES_MAX, TRANSFER_BYTES_MAX};
use crate::{Command, InodeId, Name, Packed, Position, Region, Rename};

/// How many requests the kernel keeps in flight that no program is blocked in.
const BACKGROUND_REQUESTS_MAX: u16 = 256;

/// What the kernel's shortest directory entry takes, with its attributes.
const DIRENT_BYTES_MIN: usize = 160;

impl Filesystem for Frontend {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let needed = InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_FLOCK_LOCKS
            | InitFlags::FUSE_DO_READDIRPLUS;
        let wanted = InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_EXPLICIT_INVAL_DATA
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        let accepted = config.add_capabilities(needed | wanted & config.capabilities()).is_ok()
            && config.set_max_write(TRANSFER_BYTES_MAX as u32).is_ok()
            && config.set_max_background(BACKGROUND_REQUESTS_MAX).is_ok();
        accepted.then_some(()).ok_or(io::ErrorKind::Unsupported.into())
    }

    /// Only the wait for a lock is cut short. Any other request ends by itself.
    fn interrupt(&self, _: &Request, number: RequestId) -> Result<(), Errno> {
        self.0.announce(|local| local.locks.interrupt(number.0));
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (directory, name) = (parent.into(), Name::from(name));
        self.run(request, |call| async move {
            match call.remote.lookup(directory, &name).await {
                Ok(found) => call.tell(|it| it.entry(reply, directory, &name, found)),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn getattr(&self, request: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.attributes(request, reply, |remote| async move { remote.stat(inode.into()).await });
    }

    fn setattr(
        &self,
        request: &Request,
        inode: INodeNo,
        changes: SetAttr,
        _: Option<FileHandle>,
        _unprivileged: bool,
        reply: ReplyAttr,
    ) {
        let commands = attribute_changes(inode.into(), &changes);
        self.attributes(request, reply, |remote| async move {
            remote.change_attributes(inode.into(), commands).await
        });
    }

    fn readlink(&self, request: &Request, inode: INodeNo, reply: ReplyData) {
        self.serve(request, reply, |remote| async move { remote.readlink(inode.into()).await });
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        kind: FileType,
        mode: Mode,
        _umask: Mode,
        device: u32,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyEntry,
    ) {
        let (entry, kind) = (new_entry(parent, name, mode, owner), kind_of(kind));
        self.add_name(request, parent, name, Command::Mknod { entry, kind, device }, reply);
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: Mode,
        _umask: Mode,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyEntry,
    ) {
        self.add_name(
            request,
            parent,
            name,
            Command::Mkdir(new_entry(parent, name, mode, owner)),
            reply,
        );
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyEntry,
    ) {
        let (entry, target) = (new_entry(parent, name, Mode::empty(), owner), target.into());
        self.add_name(request, parent, name, Command::Symlink { entry, target }, reply);
    }

    fn link(
        &self,
        request: &Request,
        inode: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let link =
            Command::Link { inode: inode.into(), directory: parent.into(), name: name.into() };
        self.add_name(request, parent, name, link, reply);
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (directory, name) = (parent.into(), Name::from(name));
        let unlink = Command::Unlink { directory, name: name.clone() };
        self.serve(request, reply, |remote| async move {
            remote.remove_name(directory, &name, unlink).await
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (directory, name) = (parent.into(), Name::from(name));
        let rmdir = Command::Rmdir { directory, name: name.clone() };
        self.serve(request, reply, |remote| async move {
            remote.remove_name(directory, &name, rmdir).await
        });
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let Some(mode) = rename_mode(flags) else { return reply.error(Errno::EINVAL) };
        let (from, to) = ((parent.into(), name.into()), (new_parent.into(), new_name.into()));
        self.serve(request, reply, |remote| async move {
            remote.rename(Rename { from, to, mode }).await
        });
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: Mode,
        _umask: Mode,
        flags: OpenFlags,
        _unprivileged: bool,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyCreate,
    ) {
        let entry = new_entry(parent, name, mode, owner);
        self.run(request, |call| async move {
            match call.remote.create(&entry, flags.0).await {
                Ok(opened) => {
                    call.tell(|it| it.created(reply, entry.directory, &entry.name, opened))
                }
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn open(&self, request: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let (inode, usage) = (inode.into(), Usage::of(flags.0));
        self.serve(request, reply, |remote| async move {
            Ok((remote.open(inode, usage).await?, DIRECT))
        });
    }

    fn read(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: u32,
        _: OpenFlags,
        reader: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let (inode, fills_cache) = (inode.into(), OpenFile(handle.0).usage() != Usage::Mappable);
        // What the kernel reads into its page cache is nobody's.
        if reader.is_none() {
            self.run(request, |call| async move {
                call.remote.page_in(inode, offset, bytes, call.thread, reply).await
            });
        } else {
            self.serve(request, reply, |remote| async move {
                remote.read(inode, offset, bytes, fills_cache).await
            });
        }
    }

    fn write(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        write_flags: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (inode, bytes, data) = (inode.into(), data.len() as u32, Packed::new(data));
        self.serve(request, reply, |remote| async move {
            if write_flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
                remote.write_pages(inode, offset, data).await?;
            } else {
                let unprivileged = write_flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
                let write =
                    Command::Write { inode, at: position(offset, flags), data, unprivileged };
                remote.write(write, offset + u64::from(bytes)).await?;
            }
            Ok(bytes)
        });
    }

    fn copy_file_range(
        &self,
        request: &Request,
        source: INodeNo,
        _: FileHandle,
        source_offset: u64,
        target: INodeNo,
        _: FileHandle,
        target_offset: u64,
        bytes: u64,
        _: CopyFileRangeFlags,
        reply: ReplyCopyFileRange,
    ) {
        // Left to itself, the kernel would copy through its page cache.
        let from = (source.into(), source_offset);
        let to = (target.into(), Position::Offset(target_offset));
        self.serve(request, reply, |remote| async move { remote.copy(from, to, bytes).await });
    }

    fn fallocate(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: u64,
        mode: FallocateFlags,
        reply: ReplyEmpty,
    ) {
        let inode = InodeId::from(inode);
        if mode.contains(FallocateFlags::FALLOC_FL_PUNCH_HOLE) {
            return self.change(request, Command::Punch { inode, offset, bytes }, reply);
        }
        let keeps_size = mode.contains(FallocateFlags::FALLOC_FL_KEEP_SIZE);
        let zeroes = mode.contains(FallocateFlags::FALLOC_FL_ZERO_RANGE);
        let range = offset..offset.saturating_add(bytes);
        self.serve(request, reply, |remote| async move {
            remote.allocate(inode, range, keeps_size, zeroes).await
        });
    }

    fn lseek(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        whence: Whence,
        reply: ReplyLseek,
    ) {
        let to = if whence == Whence::Data { Region::Data } else { Region::Hole };
        let seek = Command::Seek { inode: inode.into(), offset, to };
        self.serve(request, reply, |remote| async move { remote.query(seek).await });
    }

    fn flush(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        process: LockOwner,
        reply: ReplyEmpty,
    ) {
        self.serve(request, reply, |remote| async move {
            remote.unlock_process(inode.into(), lock_owner(process, false)).await;
            Ok(())
        });
    }

    fn release(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _flush: bool,
        reply: ReplyEmpty,
    ) {
        self.0.unlock_handle(inode.into(), handle.0);
        self.0.close(inode.into(), OpenFile(handle.0));
        reply.ok();
    }

    fn opendir(&self, request: &Request, inode: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.serve(request, reply, |remote| async move {
            Ok((remote.open(inode.into(), Usage::Sizeless).await?, FopenFlags::empty()))
        });
    }

    fn readdirplus(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let (directory, entries) =
            (inode.into(), (reply.remaining_capacity() / DIRENT_BYTES_MIN).max(1));
        self.run(request, |call| async move {
            match call.remote.list(directory, offset, entries as u32).await {
                Ok(listed) => call.tell(|it| it.listing(reply, directory, &listed)),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn releasedir(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.0.close(inode.into(), OpenFile(handle.0));
        reply.ok();
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.serve(request, reply, |remote| async move { remote.statfs().await });
    }

    fn getxattr(
        &self,
        request: &Request,
        inode: INodeNo,
        name: &OsStr,
        room: u32,
        reply: ReplyXattr,
    ) {
        let name = name.into();
        self.serve(request, reply, |remote| async move {
            Ok((remote.getxattr(inode.into(), name).await?.unpack()?.into_owned(), room))
        });
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        let is_root = request.uid() == Some(0);
        self.serve(request, reply, |remote| async move {
            let names = remote.listxattr(inode.into()).await?;
            let shown = names
                .iter()
                .map(Name::as_bytes)
                .filter(|it| is_root || !it.starts_with(b"trusted."));
            Ok((shown.flat_map(|name| [name, b"\0"]).flatten().copied().collect(), room))
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        inode: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: XattrFlags,
        _position: u32,
        _unprivileged: bool,
        reply: ReplyEmpty,
    ) {
        let Some(mode) = xattr_mode(flags) else { return reply.error(Errno::EINVAL) };
        let (inode, name, value) = (inode.into(), name.into(), Packed::new(value));
        self.change(request, Command::Setxattr { inode, name, value, mode }, reply);
    }

    fn removexattr(&self, request: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.change(
            request,
            Command::Removexattr { inode: inode.into(), name: name.into() },
            reply,
        );
    }

    fn getlk(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: LockType,
        reply: ReplyLock,
    ) {
        let wanted = lock(lock_owner(owner, false), kind, (first, last), 0);
        self.serve(request, reply, |remote| async move {
            remote.test_lock(inode.into(), handle.0, wanted).await
        });
    }

    fn setlk(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: LockType,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let wanted = lock(lock_owner(owner, false), kind, (first, last), pid);
        self.lock(request, (inode.into(), handle.0), wanted, waits, reply);
    }

    fn flock(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        kind: LockType,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let wanted = lock(lock_owner(owner, true), kind, (0, FILE_BYTES_MAX), pid);
        self.lock(request, (inode.into(), handle.0), wanted, waits, reply);
    }
}
