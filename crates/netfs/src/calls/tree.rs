//! The calls that add and remove names.

use crate::state::{Body, Child, Contents, Directory, Fs, FsResult, FsService, Inode};
use crate::{Attributes, Error, Handle, InodeId, Kind, Name, NewEntry};

/// The bits of a mode that do not give its kind.
pub(super) const PERMISSIONS: u16 = 0o7777;
pub(super) const SET_GROUP_ID: u16 = 0o2000;

impl<S: FsService> Fs<'_, '_, S> {
    pub(super) fn create(&mut self, entry: &NewEntry, handle: Handle) -> FsResult<Attributes> {
        self.check_new_handle(handle)?;
        let made = self.make(entry, Body::File(Contents::default()))?;
        self.open(made.inode, handle, Kind::File)?;
        Ok(made)
    }

    pub(super) fn mknod(
        &mut self,
        entry: &NewEntry,
        kind: Kind,
        device: u32,
    ) -> FsResult<Attributes> {
        let body = match kind {
            Kind::Directory | Kind::Symlink => return Err(Error::Invalid.into()),
            Kind::File => Body::File(Contents::default()),
            Kind::Fifo | Kind::Socket => Body::Special { kind, device: 0 },
            Kind::CharacterDevice | Kind::BlockDevice => Body::Special { kind, device },
        };
        self.make(entry, body)
    }

    pub(super) fn mkdir(&mut self, entry: &NewEntry) -> FsResult<Attributes> {
        self.make(entry, Body::Directory(Box::new(Directory::new(entry.directory))))
    }

    pub(super) fn symlink(&mut self, entry: NewEntry, target: Name) -> FsResult<Attributes> {
        target.check_as_target()?;
        self.make(&NewEntry { permissions: 0o777, ..entry }, Body::Symlink(target))
    }

    pub(super) fn link(
        &mut self,
        id: InodeId,
        directory: InodeId,
        name: &Name,
    ) -> FsResult<Attributes> {
        let Attributes { kind, links, .. } = self.attributes(id)?;
        self.check_free(directory, name)?;
        if kind == Kind::Directory {
            return Err(Error::LinkToDirectory.into());
        }
        if links == 0 {
            return Err(Error::NotFound.into());
        }
        self.make_room(&[directory], Directory::entry_bytes(name))?;
        self.set_entry(directory, name, Some(Child { inode: id, kind }))?;
        self.change(id, |inode| inode.links = inode.links.saturating_add(1))
    }

    pub(super) fn unlink(&mut self, directory: InodeId, name: &Name) -> FsResult<()> {
        self.remove(directory, name, false)
    }

    pub(super) fn rmdir(&mut self, directory: InodeId, name: &Name) -> FsResult<()> {
        self.remove(directory, name, true)
    }

    fn make(&mut self, entry: &NewEntry, body: Body) -> FsResult<Attributes> {
        let NewEntry { directory, ref name, permissions, owner } = *entry;
        self.check_free(directory, name)?;
        let mut inode = Inode::new(body, permissions & PERMISSIONS, owner, self.now()?);
        let (parent, kind) = (self.inode(directory)?, inode.kind());
        if parent.permissions & SET_GROUP_ID != 0 {
            inode.owner.group = parent.owner.group;
            inode.permissions |= if kind == Kind::Directory { SET_GROUP_ID } else { 0 };
        }
        let bytes = inode.footprint().saturating_add(Directory::entry_bytes(name));
        self.make_room(&[directory, self.next_id()?], bytes)?;
        let id = self.insert(inode)?;
        self.set_entry(directory, name, Some(Child { inode: id, kind }))?;
        self.attributes(id)
    }

    fn remove(&mut self, directory: InodeId, name: &Name, as_directory: bool) -> FsResult<()> {
        let child = self.existing(directory, name)?;
        self.check_removable(child, as_directory)?;
        self.set_entry(directory, name, None)?;
        self.drop_link(child)
    }

    /// What `name` names in a directory that still has a name itself.
    pub(super) fn find(&self, directory: InodeId, name: &Name) -> FsResult<Option<Child>> {
        let inode = self.inode(directory)?;
        let entries = inode.directory()?;
        if inode.links == 0 {
            return Err(Error::NotFound.into());
        }
        name.check_as_entry()?;
        Ok(entries.get(name))
    }

    pub(super) fn existing(&self, directory: InodeId, name: &Name) -> FsResult<Child> {
        Ok(self.find(directory, name)?.ok_or(Error::NotFound)?)
    }

    fn check_free(&self, directory: InodeId, name: &Name) -> FsResult<()> {
        self.find(directory, name)?.map_or(Ok(()), |_| Err(Error::Exists.into()))
    }

    pub(super) fn check_removable(&self, child: Child, as_directory: bool) -> FsResult<()> {
        match (child.is_directory(), as_directory) {
            (true, false) => Err(Error::IsDirectory.into()),
            (false, true) => Err(Error::NotDirectory.into()),
            (true, true) if !self.inode(child.inode)?.directory()?.is_empty() => {
                Err(Error::NotEmpty.into())
            }
            _ => Ok(()),
        }
    }

    /// Makes `name` name `child`, or nothing, and counts the `..` of a directory that comes or goes.
    pub(super) fn set_entry(
        &mut self,
        directory: InodeId,
        name: &Name,
        child: Option<Child>,
    ) -> FsResult<()> {
        let now = self.now()?;
        let dot_dot = |child: Option<Child>| u64::from(child.is_some_and(Child::is_directory));
        self.update(directory, |inode| {
            let old = inode.directory_mut()?.set(name, child);
            inode.links = inode.links.saturating_add(dot_dot(child)).saturating_sub(dot_dot(old));
            inode.touch(now);
            Ok(())
        })
    }

    /// Tells `child` that it has lost a name. A directory loses its `.` with it.
    pub(super) fn drop_link(&mut self, child: Child) -> FsResult<()> {
        let lost = if child.is_directory() { 2 } else { 1 };
        self.change(child.inode, |inode| inode.links = inode.links.saturating_sub(lost)).map(drop)
    }
}
