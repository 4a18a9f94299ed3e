//! What each command does.
//!
//! Every change has one shape: look, refuse what is wrong, make room, and only then change an inode.
//! So a command that is refused, or has to run again in all groups, has changed nothing.

mod changes;
mod claims;
mod files;
mod holds;
mod locks;
mod rename;
mod requests;
mod space;
mod tree;
mod xattrs;

use crate::protocol::Effect;
use crate::state::{Fs, FsResult, FsService};
use crate::{Command, Kind, Reply, XattrMode};

impl<S: FsService> Fs<'_, '_, S> {
    pub(crate) fn execute(&mut self, command: Command) -> FsResult<Reply> {
        match command.effect() {
            Effect::Inode | Effect::Tree => self.change_unasked(command),
            Effect::None | Effect::Tables => self.call(command),
        }
    }

    /// Runs `command` without regard to what mounts cache.
    fn call(&mut self, command: Command) -> FsResult<Reply> {
        use Command::*;
        Ok(match command {
            Lookup { directory, name } => self.existing(directory, &name)?.inode.into(),
            Lstat { inode } => self.attributes(inode)?.into(),
            Access { inode, caller, mask } => self.access(inode, caller, mask)?.into(),
            Read { inode, offset, bytes } => self.read(inode, offset, bytes)?.into(),
            Readdir { inode, offset, entries } => self.readdir(inode, offset, entries)?.into(),
            Readlink { inode } => self.readlink(inode)?.into(),
            Seek { inode, offset, to } => self.seek(inode, offset, to)?.into(),
            Statfs => self.statfs()?.into(),

            Write { inode, at, data, unprivileged } => {
                self.write(inode, at, &data.unpack()?, unprivileged)?.into()
            }
            Truncate { inode, size } => self.truncate(inode, size)?.into(),
            Punch { inode, offset, bytes } => self.punch(inode, offset, bytes)?.into(),
            Chmod { inode, permissions } => self.chmod(inode, permissions)?.into(),
            Chown { inode, user, group } => self.chown(inode, user, group)?.into(),
            Utimens { inode, accessed, modified } => {
                self.utimens(inode, accessed, modified)?.into()
            }

            Create(entry, handle) => self.create(&entry, handle)?.into(),
            Mknod { entry, kind, device } => self.mknod(&entry, kind, device)?.into(),
            Mkdir(entry) => self.mkdir(&entry)?.into(),
            Symlink { entry, target } => self.symlink(entry, target)?.into(),
            Link { inode, directory, name } => self.link(inode, directory, &name)?.into(),
            Unlink { directory, name } => self.unlink(directory, &name)?.into(),
            Rmdir { directory, name } => self.rmdir(directory, &name)?.into(),
            Rename(rename) => self.rename(&rename)?.into(),

            Open(inode, handle) => self.open(inode, handle, Kind::File)?.into(),
            Opendir(inode, handle) => self.open(inode, handle, Kind::Directory)?.into(),
            Release(handle) | Releasedir(handle) => self.release(handle)?.into(),
            Renew { mount } => self.renew(mount)?.into(),
            Unmount { mount } => self.unmount(mount)?.into(),

            SetSizeLimit { bytes } => self.set_size_limit(bytes)?.into(),

            Allocate { inode, offset, bytes, keeps_size, zeroes } => {
                self.allocate(inode, offset, bytes, keeps_size, zeroes)?.into()
            }
            Getxattr { inode, name } => self.getxattr(inode, &name)?.into(),
            Listxattr { inode } => self.listxattr(inode)?.into(),
            Setxattr { inode, name, value, mode } => {
                self.setxattr(inode, &name, Some(&value.unpack()?), mode)?.into()
            }
            Removexattr { inode, name } => {
                self.setxattr(inode, &name, None, XattrMode::Replace)?.into()
            }

            Mounted(mount, request) => self.serve(mount, request)?,
        })
    }
}
