//! The calls as commands, with this file in the kernel's place: it only walks the paths.

use std::path::Path;

use psmr_netfs::coherence::{Lock, LockMode, LockOwner, Request};
use psmr_netfs::limits::FILE_BYTES_MAX;
use psmr_netfs::{
    Attributes, Command, Handle, InodeId, Kind, Listing, Name, NewEntry, NewTime, Packed, Position,
    Rename, Reply, Settings,
};

use super::call::{Call, FileSystem, SLOTS, Value, me};
use crate::support::Alone;

pub(super) struct Direct {
    fs: Alone,
    files: [Option<(InodeId, Handle)>; SLOTS],
    handles: u64,
}

impl FileSystem for Direct {
    fn apply(&mut self, call: &Call) -> Result<Value, i32> {
        match *call {
            Call::Lstat(ref path) => self.walk(path).map(stat),
            Call::Fstat(slot) => self.ask(Command::Lstat { inode: self.file(slot)? }).map(stat),
            Call::Readlink(ref path) => {
                let inode = self.walk(path)?.inode;
                let target: Name = self.ask(Command::Readlink { inode })?;
                Ok(Value::Bytes(target.as_os_str().as_encoded_bytes().into()))
            }
            Call::List(ref path) => self.list(path),
            Call::Read(slot, offset, bytes) => {
                self.bytes(Command::Read { inode: self.file(slot)?, offset, bytes })
            }
            Call::Cat(ref path) => match self.follow(path)? {
                Attributes { kind: Kind::File, inode, .. } => {
                    self.bytes(Command::Read { inode, offset: 0, bytes: 1 << 20 })
                }
                _ => Ok(Value::Done),
            },
            Call::Getxattr(slot, ref name) => {
                self.bytes(Command::Getxattr { inode: self.file(slot)?, name: name.into() })
            }
            Call::Listxattr(slot) => {
                let names: Vec<Name> = self.ask(Command::Listxattr { inode: self.file(slot)? })?;
                Ok(Value::names(names.iter().map(|name| name.as_os_str().as_encoded_bytes())))
            }
            Call::Flock(slot, mode) => self.lock(slot, true, mode, 0, 0),
            Call::LockRange(slot, mode, offset, bytes) => {
                self.lock(slot, false, mode, offset, bytes)
            }
            Call::TestRange(slot, mode, offset, bytes) => {
                let test =
                    Request::TestLock(self.file(slot)?, lock(slot, false, mode, offset, bytes));
                Ok(Value::Flag(self.ask::<Option<Lock>>(Command::Mounted(1, test))?.is_some()))
            }
            Call::Create(slot, ref path, mode) => {
                let (entry, handle) = (self.entry(path, mode)?, self.new_handle());
                let made: Attributes = self.ask(Command::Create(entry, handle))?;
                self.put(slot, Some((made.inode, handle)))
            }
            Call::Open(slot, ref path) => {
                let (found, handle) = (self.follow(path)?, self.new_handle());
                self.ask::<()>(Command::Open(found.inode, handle))?;
                self.put(slot, Some((found.inode, handle)))?;
                if found.kind == Kind::File { Ok(Value::Done) } else { self.put(slot, None) }
            }
            Call::Close(slot) => self.put(slot, None),
            _ => {
                let command = self.command(call)?;
                self.ask::<Reply>(command).map(|_| Value::Done)
            }
        }
    }
}

impl Direct {
    pub(super) fn new() -> Self {
        Self { fs: Alone::new(Settings::default()), files: Default::default(), handles: 0 }
    }

    /// The one command of a call that gives nothing back.
    fn command(&mut self, call: &Call) -> Result<Command, i32> {
        Ok(match *call {
            Call::Mkdir(ref path, mode) => Command::Mkdir(self.entry(path, mode)?),
            Call::Mkfifo(ref path, mode) => {
                Command::Mknod { entry: self.entry(path, mode)?, kind: Kind::Fifo, device: 0 }
            }
            Call::Symlink(ref path, ref target) => {
                // The kernel looks at the target before it walks the path.
                let fits = (1..4096).contains(&target.len());
                let entry = self.entry(if fits { path } else { Path::new("a") }, 0)?;
                Command::Symlink { entry, target: target.into() }
            }
            Call::Link(ref from, ref to) => {
                let (inode, (directory, name)) = (self.walk(from)?.inode, self.place(to)?);
                Command::Link { inode, directory, name }
            }
            Call::Unlink(ref path) => {
                self.place(path).map(|(directory, name)| Command::Unlink { directory, name })?
            }
            Call::Rmdir(ref path) => {
                self.place(path).map(|(directory, name)| Command::Rmdir { directory, name })?
            }
            Call::Rename(ref from, ref to, mode) => {
                if self.follow(from.parent().unwrap())?.kind != Kind::Directory {
                    return Err(libc::ENOTDIR);
                }
                Command::Rename(Rename::new(self.place(from)?, self.place(to)?, mode))
            }
            Call::Chmod(ref path, permissions) => {
                Command::Chmod { inode: self.follow(path)?.inode, permissions }
            }
            Call::Lchown(ref path, user, group) => {
                Command::Chown { inode: self.walk(path)?.inode, user, group }
            }
            Call::Lutimens(ref path, time) => {
                let (inode, modified) = (self.walk(path)?.inode, Some(NewTime::At(time)));
                Command::Utimens { inode, accessed: None, modified }
            }
            _ => return self.file_command(call),
        })
    }

    fn file_command(&self, call: &Call) -> Result<Command, i32> {
        Ok(match *call {
            Call::Write(slot, offset, ref data) => {
                let (at, data) =
                    (offset.map_or(Position::End, Position::Offset), Packed::new(data));
                Command::Write { inode: self.file(slot)?, at, data, unprivileged: false }
            }
            Call::Truncate(slot, size) => Command::Truncate { inode: self.file(slot)?, size },
            Call::Punch(slot, offset, bytes) => {
                Command::Punch { inode: self.file(slot)?, offset, bytes }
            }
            Call::Allocate(slot, offset, bytes, keeps_size) => Command::Allocate {
                inode: self.file(slot)?,
                offset,
                bytes,
                keeps_size,
                zeroes: false,
            },
            Call::Setxattr(slot, ref name, ref value, mode) => Command::Setxattr {
                inode: self.file(slot)?,
                name: name.into(),
                value: Packed::new(value),
                mode,
            },
            Call::Removexattr(slot, ref name) => {
                Command::Removexattr { inode: self.file(slot)?, name: name.into() }
            }
            _ => unreachable!("{call:?} is more than that"),
        })
    }

    fn ask<T: TryFrom<Reply>>(&mut self, command: Command) -> Result<T, i32> {
        self.fs.ask(command).map_err(|error| error.errno())
    }

    fn bytes(&mut self, command: Command) -> Result<Value, i32> {
        Ok(Value::Bytes(self.ask::<Packed>(command)?.unpack().unwrap().into()))
    }

    fn lock(
        &mut self,
        slot: usize,
        is_flock: bool,
        mode: LockMode,
        offset: u64,
        bytes: u64,
    ) -> Result<Value, i32> {
        let request = Request::Lock(self.file(slot)?, lock(slot, is_flock, mode, offset, bytes));
        let conflict: Option<Lock> = self.ask(Command::Mounted(1, request))?;
        conflict.map_or(Ok(Value::Done), |_| Err(libc::EAGAIN))
    }

    fn walk(&mut self, path: &Path) -> Result<Attributes, i32> {
        let mut inode = InodeId::ROOT;
        if path.file_name().is_some() {
            let (directory, name) = self.place(path)?;
            inode = self.ask(Command::Lookup { directory, name })?;
        }
        self.ask(Command::Lstat { inode })
    }

    /// Every symbolic link leads nowhere.
    fn follow(&mut self, path: &Path) -> Result<Attributes, i32> {
        Some(self.walk(path)?).filter(|found| found.kind != Kind::Symlink).ok_or(libc::ENOENT)
    }

    fn place(&mut self, path: &Path) -> Result<(InodeId, Name), i32> {
        Ok((self.follow(path.parent().unwrap())?.inode, path.file_name().unwrap().into()))
    }

    fn entry(&mut self, path: &Path, permissions: u16) -> Result<NewEntry, i32> {
        let (directory, name) = self.place(path)?;
        Ok(NewEntry::new(directory, name, permissions, me()))
    }

    /// Asks for few entries at a time.
    fn list(&mut self, path: &Path) -> Result<Value, i32> {
        let (inode, handle) = (self.follow(path)?.inode, self.new_handle());
        self.ask::<()>(Command::Opendir(inode, handle))?;
        let (mut all, mut offset) = (Vec::new(), 0);
        loop {
            let listing: Listing = self.ask(Command::Readdir { inode, offset, entries: 3 })?;
            let entries = listing.entries().unwrap();
            let Some(last) = entries.last() else { break };
            offset = last.next;
            all.extend(entries);
        }
        self.ask::<()>(Command::Releasedir(handle))?;
        let parent = self.walk(path.parent().unwrap_or(path))?.inode;
        let dots: Vec<_> = all.drain(..2).map(|dot| (dot.name, dot.inode)).collect();
        assert_eq!(dots, [(".".into(), inode), ("..".into(), parent)]);
        Ok(Value::listing(all.iter().map(|e| (e.name.as_os_str().into(), e.kind)).collect()))
    }

    fn new_handle(&mut self) -> Handle {
        self.handles += 1;
        Handle { mount: 1, number: self.handles }
    }

    fn file(&self, slot: usize) -> Result<InodeId, i32> {
        self.files[slot].map(|(inode, _)| inode).ok_or(libc::EBADF)
    }

    fn put(&mut self, slot: usize, file: Option<(InodeId, Handle)>) -> Result<Value, i32> {
        if let Some((_, handle)) = self.files[slot] {
            self.lock(slot, true, LockMode::None, 0, 0)?;
            self.lock(slot, false, LockMode::None, 0, 0)?;
            self.ask::<()>(Command::Release(handle))?;
        }
        self.files[slot] = file;
        Ok(Value::Done)
    }
}

fn stat(found: Attributes) -> Value {
    Value::stat(found.kind, found.permissions, found.owner, found.links, found.size, found.modified)
}

fn lock(slot: usize, is_flock: bool, mode: LockMode, first: u64, bytes: u64) -> Lock {
    let last = if bytes == 0 { FILE_BYTES_MAX } else { first + bytes - 1 };
    Lock { owner: LockOwner { mount: 0, number: slot as u64, is_flock }, mode, first, last, pid: 0 }
}
