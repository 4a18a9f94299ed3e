//! The kernel's requests, as commands.
//!
//! What is left out gets `ENOSYS`, after which the kernel does without: it keeps locks by itself,
//! and it takes `flush` and `fsync` as done, which they are once every write has its reply.

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite,
    Request, TimeOrNow, WriteFlags,
};

use super::answer::Answer;
use super::arguments::{kind_of, new_entry, new_time, position, rename_mode};
use super::handles::Opened;
use super::remote::Remote;
use super::task;
use crate::limits::TRANSFER_BYTES_MAX;
use crate::{Command, InodeId, Name, Packed, Position, Region, Rename, Reply};

/// How many requests the kernel keeps in flight that no program is blocked in.
const BACKGROUND_REQUESTS_MAX: u16 = 256;

/// What the kernel's shortest directory entry takes.
const DIRENT_BYTES_MIN: usize = 32;

pub(super) struct Frontend(pub(super) Arc<Remote>);

impl Frontend {
    /// Answers a request with the outcome of `call`, which goes on while the next ones are read.
    fn serve<T, F>(&self, reply: impl Answer<T>, call: impl FnOnce(Arc<Remote>) -> F)
    where
        F: Future<Output = Result<T, Errno>> + Send + 'static,
    {
        let call = call(self.0.clone());
        task::spawn(async { reply.answer(call.await) });
    }

    /// Answers a request with the reply to one command.
    fn forward<T: TryFrom<Reply> + 'static>(&self, reply: impl Answer<T>, command: Command) {
        self.serve(reply, |remote| async move { remote.ask(command).await });
    }

    fn close(&self, handle: FileHandle, opened: Opened, reply: ReplyEmpty) {
        let remote = self.0.clone();
        task::spawn(async move { remote.release(handle.0, opened).await });
        reply.ok();
    }
}

impl Filesystem for Frontend {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_AUTO_INVAL_DATA
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        let accepted = config.add_capabilities(wanted & config.capabilities()).is_ok()
            && config.set_max_write(TRANSFER_BYTES_MAX as u32).is_ok()
            && config.set_max_background(BACKGROUND_REQUESTS_MAX).is_ok();
        accepted.then_some(()).ok_or(io::ErrorKind::Unsupported.into())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.into();
        self.serve(reply, |remote| async move { remote.lookup(parent.into(), name).await });
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.forward(reply, Command::Lstat { inode: inode.into() });
    }

    fn setattr(
        &self,
        _: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        user: Option<u32>,
        group: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _changed: Option<SystemTime>,
        _: Option<FileHandle>,
        _created: Option<SystemTime>,
        _renamed: Option<SystemTime>,
        _backed_up: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _unprivileged: bool,
        reply: ReplyAttr,
    ) {
        let inode = inode.into();
        // A truncation sets the time by itself, and so stays in its file's group.
        let modified = modified.filter(|&time| size.is_none() || time != TimeOrNow::Now);
        let (accessed, modified) = (accessed.map(new_time), modified.map(new_time));
        let commands = [
            mode.map(|mode| Command::Chmod { inode, permissions: mode as u16 }),
            user.or(group).map(|_| Command::Chown { inode, user, group }),
            size.map(|size| Command::Truncate { inode, size }),
            accessed.or(modified).map(|_| Command::Utimens { inode, accessed, modified }),
        ];
        let commands = commands.into_iter().flatten().collect();
        self.serve(reply, |remote| async move { remote.change(inode, commands).await });
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        self.forward::<Name>(reply, Command::Readlink { inode: inode.into() });
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let Some(kind) = kind_of(mode) else { return reply.error(Errno::EINVAL) };
        let entry = new_entry(parent, name, mode, owner);
        self.forward(reply, Command::Mknod { entry, kind, device });
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.forward(reply, Command::Mkdir(new_entry(parent, name, mode, owner)));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.forward(reply, Command::Unlink { directory: parent.into(), name: name.into() });
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.forward(reply, Command::Rmdir { directory: parent.into(), name: name.into() });
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let entry = new_entry(parent, name, 0o777, owner);
        self.forward(reply, Command::Symlink { entry, target: target.into() });
    }

    fn rename(
        &self,
        _: &Request,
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
        self.forward(reply, Command::Rename(Rename { from, to, mode }));
    }

    fn link(&self, _: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (inode, directory) = (inode.into(), parent.into());
        self.forward(reply, Command::Link { inode, directory, name: name.into() });
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        flags: i32,
        _unprivileged: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let entry = new_entry(parent, name, mode, owner);
        self.serve(reply, |remote| async move { remote.create(entry, flags).await });
    }

    fn open(&self, _: &Request, inode: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.serve(reply, |remote| async move { remote.open(inode.into(), Opened::File).await });
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.forward::<Packed>(reply, Command::Read { inode: inode.into(), offset, bytes });
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        write_flags: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (at, bytes) = (position(offset, write_flags, flags), data.len() as u32);
        let unprivileged = write_flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let write =
            Command::Write { inode: inode.into(), at, data: Packed::new(data), unprivileged };
        self.serve(reply, |remote| async move { remote.ask::<u64>(write).await.map(|_| bytes) });
    }

    fn copy_file_range(
        &self,
        _: &Request,
        source: INodeNo,
        _: FileHandle,
        source_offset: u64,
        target: INodeNo,
        _: FileHandle,
        target_offset: u64,
        bytes: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        // Left to itself, the kernel would copy through its page cache.
        let from = (source.into(), source_offset);
        let to = (target.into(), Position::Offset(target_offset));
        self.serve(reply, |remote| async move { remote.copy(from, to, bytes).await });
    }

    fn fallocate(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        if mode != libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE {
            return reply.error(Errno::EOPNOTSUPP);
        }
        self.forward(reply, Command::Punch { inode: inode.into(), offset, bytes });
    }

    fn lseek(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let to = match whence {
            libc::SEEK_DATA => Region::Data,
            libc::SEEK_HOLE => Region::Hole,
            _ => return reply.error(Errno::EINVAL),
        };
        self.forward(reply, Command::Seek { inode: inode.into(), offset: offset as u64, to });
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _flush: bool,
        reply: ReplyEmpty,
    ) {
        self.close(handle, Opened::File, reply);
    }

    fn opendir(&self, _: &Request, inode: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let inode = InodeId::from(inode);
        self.serve(reply, |remote| async move { remote.open(inode, Opened::Directory).await });
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectory,
    ) {
        let entries = (reply.remaining_capacity() / DIRENT_BYTES_MIN).max(1) as u32;
        self.forward(reply, Command::Readdir { inode: inode.into(), offset, entries });
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.close(handle, Opened::Directory, reply);
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.forward(reply, Command::Statfs);
    }
}
