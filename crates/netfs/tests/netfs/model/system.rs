//! The calls as system calls.

use std::fs::{self, DirBuilder, File, FileType, Metadata, OpenOptions, Permissions};
use std::io::{self, Write};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{
    DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, lchown, symlink,
};
use std::path::PathBuf;

use nix::fcntl::{
    AT_FDCWD, FallocateFlags, FcntlArg, OFlag, RenameFlags, fallocate, fcntl, renameat2,
};
use nix::sys::stat::{Mode, UtimensatFlags, umask, utimensat};
use nix::sys::time::TimeSpec;
use psmr_netfs::coherence::LockMode;
use psmr_netfs::{Kind, Owner, RenameMode, Time, XattrMode};
use rustix::fs::{
    FlockOperation, XattrFlags, fgetxattr, flistxattr, flock, fremovexattr, fsetxattr,
};

use super::call::{Call, FileSystem, SLOTS, Value};
use crate::support::range_lock;

pub(super) struct System {
    /// Ways to the same folder, which the changes take in turn. A look takes all, and so fills their caches.
    roots: Vec<PathBuf>,
    files: [Option<File>; SLOTS],
}

impl FileSystem for System {
    fn apply(&mut self, call: &Call) -> Result<Value, i32> {
        let ways = if call.only_looks() { self.roots.len() } else { 1 };
        let mut results = Vec::from_iter((0..ways).map(|_| {
            self.roots.rotate_left(1);
            self.on_paths(call).map_err(|error| error.raw_os_error().unwrap())
        }));
        assert!(results.iter().all(|it| *it == results[0]), "{call:?} gives {results:?}");
        results.remove(0)
    }
}

impl System {
    pub(super) fn new(roots: Vec<PathBuf>) -> Self {
        umask(Mode::empty());
        Self { roots, files: Default::default() }
    }

    fn on_paths(&mut self, call: &Call) -> io::Result<Value> {
        let at = |path| self.roots[0].join(path);
        let mut options = OpenOptions::new();
        options.read(true).write(true);
        match *call {
            Call::Mkdir(ref path, mode) => DirBuilder::new().mode(mode.into()).create(at(path))?,
            Call::Mkfifo(ref path, mode) => {
                nix::unistd::mkfifo(&at(path), Mode::from_bits_truncate(mode.into()))?;
            }
            Call::Symlink(ref path, ref target) => symlink(target, at(path))?,
            Call::Link(ref from, ref to) => fs::hard_link(at(from), at(to))?,
            Call::Unlink(ref path) => fs::remove_file(at(path))?,
            Call::Rmdir(ref path) => fs::remove_dir(at(path))?,
            Call::Rename(ref from, ref to, mode) => {
                let flags = match mode {
                    RenameMode::Replace => RenameFlags::empty(),
                    RenameMode::NoReplace => RenameFlags::RENAME_NOREPLACE,
                    RenameMode::Exchange => RenameFlags::RENAME_EXCHANGE,
                    _ => panic!("the model lacks {mode:?}"),
                };
                // As `mv` does. Within a rename, the kernel cannot learn that another mount has moved a directory.
                let _ = [from, to].map(|path| at(path).symlink_metadata());
                renameat2(AT_FDCWD, &at(from), AT_FDCWD, &at(to), flags)?;
            }
            Call::Lstat(ref path) => return Ok(stat(&at(path).symlink_metadata()?)),
            Call::Readlink(ref path) => {
                return Ok(Value::Bytes(at(path).read_link()?.into_os_string().into_vec()));
            }
            Call::List(ref path) => {
                let pair = |entry: fs::DirEntry| Ok((entry.file_name(), kind(entry.file_type()?)));
                let entries = at(path).read_dir()?.map(|entry| entry.and_then(pair));
                return Ok(Value::listing(entries.collect::<io::Result<_>>()?));
            }
            Call::Cat(ref path) if at(path).metadata()?.is_file() => {
                return Ok(Value::Bytes(fs::read(at(path))?));
            }
            Call::Cat(_) => {}
            Call::Chmod(ref path, mode) => {
                fs::set_permissions(at(path), Permissions::from_mode(mode.into()))?;
            }
            Call::Lchown(ref path, user, group) => lchown(at(path), user, group)?,
            Call::Lutimens(ref path, time) => {
                let time = TimeSpec::new(time.seconds, time.nanoseconds.into());
                let flags = UtimensatFlags::NoFollowSymlink;
                utimensat(AT_FDCWD, &at(path), &TimeSpec::UTIME_OMIT, &time, flags)?;
            }
            Call::Create(slot, ref path, mode) => {
                self.put(slot, Some(options.create_new(true).mode(mode.into()).open(at(path))?))?;
            }
            Call::Open(slot, ref path) => {
                let file = options.open(at(path))?;
                self.put(slot, file.metadata()?.is_file().then_some(file))?;
            }
            Call::Close(slot) => self.put(slot, None)?,
            _ => return self.on_files(call),
        }
        Ok(Value::Done)
    }

    /// A mount hears of the last `close` only after it has returned, so the locks go first.
    fn put(&mut self, slot: usize, file: Option<File>) -> io::Result<()> {
        if let Some(old) = std::mem::replace(&mut self.files[slot], file) {
            flock(&old, FlockOperation::Unlock)?;
            fcntl(&old, FcntlArg::F_OFD_SETLK(&range_lock(LockMode::None, 0, 0)))?;
        }
        Ok(())
    }

    fn on_files(&self, call: &Call) -> io::Result<Value> {
        let file = |slot: usize| self.files[slot].as_ref().ok_or(nix::Error::EBADF);
        match *call {
            Call::Fstat(slot) => return Ok(stat(&file(slot)?.metadata()?)),
            Call::Read(slot, offset, bytes) => {
                let mut data = vec![0; bytes as usize];
                let read = file(slot)?.read_at(&mut data, offset)?;
                return Ok(Value::Bytes(data[..read].to_vec()));
            }
            Call::Write(slot, Some(offset), ref data) => file(slot)?.write_all_at(data, offset)?,
            Call::Write(slot, None, ref data) => {
                fcntl(file(slot)?, FcntlArg::F_SETFL(OFlag::O_APPEND))?;
                file(slot)?.write_all(data)?;
                fcntl(file(slot)?, FcntlArg::F_SETFL(OFlag::empty()))?;
            }
            Call::Truncate(slot, size) => file(slot)?.set_len(size)?,
            Call::Punch(slot, offset, bytes) => {
                let mode =
                    FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
                fallocate(file(slot)?, mode, offset as i64, bytes as i64)?;
            }
            Call::Allocate(slot, offset, bytes, keeps_size) => {
                let mut mode = FallocateFlags::empty();
                mode.set(FallocateFlags::FALLOC_FL_KEEP_SIZE, keeps_size);
                fallocate(file(slot)?, mode, offset as i64, bytes as i64)?;
                // tmpfs sets the time only if it has added a block.
                file(slot)?.set_modified(std::time::SystemTime::now())?;
            }
            Call::Flock(slot, mode) => flock(
                file(slot)?,
                match mode {
                    LockMode::None => FlockOperation::Unlock,
                    LockMode::Shared => FlockOperation::NonBlockingLockShared,
                    LockMode::Exclusive => FlockOperation::NonBlockingLockExclusive,
                },
            )?,
            Call::LockRange(slot, mode, offset, bytes) => {
                fcntl(file(slot)?, FcntlArg::F_OFD_SETLK(&range_lock(mode, offset, bytes)))?;
            }
            Call::TestRange(slot, mode, offset, bytes) => {
                let mut lock = range_lock(mode, offset, bytes);
                fcntl(file(slot)?, FcntlArg::F_OFD_GETLK(&mut lock))?;
                return Ok(Value::Flag(i32::from(lock.l_type) != libc::F_UNLCK));
            }
            _ => return self.on_xattrs(call),
        }
        Ok(Value::Done)
    }

    fn on_xattrs(&self, call: &Call) -> io::Result<Value> {
        let file = |slot: usize| self.files[slot].as_ref().ok_or(nix::Error::EBADF);
        let mut buffer = [0; 1000];
        match *call {
            Call::Setxattr(slot, ref name, ref value, mode) => {
                let mut flags = XattrFlags::empty();
                flags.set(XattrFlags::CREATE, mode == XattrMode::Create);
                flags.set(XattrFlags::REPLACE, mode == XattrMode::Replace);
                fsetxattr(file(slot)?, name, value, flags)?;
            }
            Call::Getxattr(slot, ref name) => {
                let bytes = fgetxattr(file(slot)?, name, &mut buffer)?;
                return Ok(Value::Bytes(buffer[..bytes].into()));
            }
            Call::Listxattr(slot) => {
                let bytes = flistxattr(file(slot)?, &mut buffer)?;
                let names = buffer[..bytes].split(|&byte| byte == 0);
                return Ok(Value::names(
                    names.filter(|it| !it.is_empty() && !it.starts_with(b"security.")),
                ));
            }
            Call::Removexattr(slot, ref name) => fremovexattr(file(slot)?, name)?,
            _ => unreachable!("{call:?} takes a path"),
        }
        Ok(Value::Done)
    }
}

fn stat(found: &Metadata) -> Value {
    let (mode, owner) =
        (found.mode() as u16 & 0o7777, Owner { user: found.uid(), group: found.gid() });
    let mtime = Time { seconds: found.mtime(), nanoseconds: found.mtime_nsec() as u32 };
    Value::stat(kind(found.file_type()), mode, owner, found.nlink(), found.size(), mtime)
}

fn kind(file_type: FileType) -> Kind {
    match file_type {
        _ if file_type.is_file() => Kind::File,
        _ if file_type.is_dir() => Kind::Directory,
        _ if file_type.is_symlink() => Kind::Symlink,
        _ => Kind::Fifo,
    }
}
