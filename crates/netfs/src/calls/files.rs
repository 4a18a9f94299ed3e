//! The calls on one inode.

use super::tree::{PERMISSIONS, SET_GROUP_ID};
use crate::limits::{
    ALLOCATION_BYTES_MAX, BLOCK_BYTES, FILE_BYTES_MAX, LISTING_ENTRIES_MAX, TRANSFER_BYTES_MAX,
};
use crate::state::{Body, Fs, FsResult, FsService, Inode};
use crate::{Attributes, Error, InodeId, Listing, Name, NewTime, Owner, Packed, Position, Region};

const SET_USER_ID: u16 = 0o4000;
const GROUP_EXECUTES: u16 = 0o010;

impl<S: FsService> Fs<'_, '_, S> {
    pub(super) fn access(&self, id: InodeId, caller: Owner, mask: u8) -> FsResult<()> {
        if self.attributes(id)?.permit(caller, mask) { Ok(()) } else { Err(Error::Denied.into()) }
    }

    pub(super) fn read(&self, id: InodeId, offset: u64, bytes: u32) -> FsResult<Packed> {
        if bytes as usize > TRANSFER_BYTES_MAX {
            return Err(Error::Invalid.into());
        }
        Ok(Packed::new(&self.inode(id)?.contents()?.read(offset, bytes.into())))
    }

    pub(super) fn readdir(&self, id: InodeId, offset: u64, entries: u32) -> FsResult<Listing> {
        let listed = self.inode(id)?.directory()?.list(id, offset);
        Ok(Listing::new(&Vec::from_iter(listed.take(LISTING_ENTRIES_MAX.min(entries as usize)))))
    }

    pub(super) fn readlink(&self, id: InodeId) -> FsResult<Name> {
        match &self.inode(id)?.body {
            Body::Symlink(target) => Ok(target.clone()),
            _ => Err(Error::Invalid.into()),
        }
    }

    pub(super) fn seek(&self, id: InodeId, offset: u64, to: Region) -> FsResult<u64> {
        Ok(self.inode(id)?.contents()?.seek(offset, to).ok_or(Error::PastEnd)?)
    }

    pub(super) fn write(
        &mut self,
        id: InodeId,
        at: Position,
        data: &[u8],
        unprivileged: bool,
    ) -> FsResult<u64> {
        let contents = self.inode(id)?.contents()?;
        let offset = match at {
            Position::Offset(offset) => offset,
            Position::End => contents.size(),
        };
        if data.is_empty() {
            return Ok(offset);
        }
        let growth = contents.missing_blocks(offset..end_of(offset, data.len() as u64)?);
        self.make_room(&[id], growth * BLOCK_BYTES)?;
        let now = self.now()?;
        self.drop_capabilities(id)?;
        self.update(id, |inode| {
            inode.contents_mut()?.write(offset, data);
            inode.touch(now);
            if unprivileged {
                // Unless its group may execute the file, the set-group-ID bit grants nothing.
                let as_group = inode.permissions & GROUP_EXECUTES != 0;
                inode.permissions &= !(SET_USER_ID | if as_group { SET_GROUP_ID } else { 0 });
            }
            Ok(offset)
        })
    }

    pub(super) fn truncate(&mut self, id: InodeId, size: u64) -> FsResult<Attributes> {
        let (size, now) = (end_of(0, size)?, self.now()?);
        self.update(id, |inode| {
            inode.contents_mut()?.truncate(size);
            inode.touch(now);
            Ok(inode.attributes(id))
        })
    }

    pub(super) fn punch(&mut self, id: InodeId, offset: u64, bytes: u64) -> FsResult<()> {
        let (end, now) = (end_of(offset, bytes)?, self.now()?);
        self.update(id, |inode| {
            inode.contents_mut()?.punch(offset..end);
            inode.touch(now);
            Ok(())
        })
    }

    pub(super) fn allocate(
        &mut self,
        id: InodeId,
        offset: u64,
        bytes: u64,
        keeps_size: bool,
        zeroes: bool,
    ) -> FsResult<()> {
        if !(1..=ALLOCATION_BYTES_MAX).contains(&bytes) {
            return Err(Error::Invalid.into());
        }
        let (end, now) = (end_of(offset, bytes)?, self.now()?);
        let growth = self.inode(id)?.contents()?.missing_blocks(offset..end);
        self.make_room(&[id], growth * BLOCK_BYTES)?;
        self.update(id, |inode| {
            let contents = inode.contents_mut()?;
            if zeroes {
                contents.punch(offset..end);
            }
            contents.allocate(offset..end);
            if !keeps_size && end > contents.size() {
                contents.truncate(end);
            }
            inode.touch(now);
            Ok(())
        })
    }

    pub(super) fn chmod(&mut self, id: InodeId, permissions: u16) -> FsResult<Attributes> {
        self.change(id, |inode| inode.permissions = permissions & PERMISSIONS)
    }

    pub(super) fn chown(
        &mut self,
        id: InodeId,
        user: Option<u32>,
        group: Option<u32>,
    ) -> FsResult<Attributes> {
        self.change(id, |Inode { owner, .. }| {
            *owner = Owner { user: user.unwrap_or(owner.user), group: group.unwrap_or(owner.group) }
        })
    }

    pub(super) fn utimens(
        &mut self,
        id: InodeId,
        accessed: Option<NewTime>,
        modified: Option<NewTime>,
    ) -> FsResult<Attributes> {
        let now = self.now()?;
        let resolve = |time: NewTime| match time {
            NewTime::Now => Ok(now),
            NewTime::At(time) if time.nanoseconds < 1_000_000_000 => Ok(time),
            NewTime::At(_) => Err(Error::Invalid),
        };
        let accessed = accessed.map(resolve).transpose()?;
        let modified = modified.map(resolve).transpose()?;
        self.change(id, |inode| {
            inode.accessed = accessed.unwrap_or(inode.accessed);
            inode.modified = modified.unwrap_or(inode.modified);
        })
    }

    /// Changes an inode's attributes, and with them its `ctime`.
    pub(super) fn change(
        &mut self,
        id: InodeId,
        change: impl FnOnce(&mut Inode),
    ) -> FsResult<Attributes> {
        let now = self.now()?;
        self.update(id, |inode| {
            change(inode);
            inode.changed = now;
            Ok(inode.attributes(id))
        })
    }
}

fn end_of(offset: u64, bytes: u64) -> Result<u64, Error> {
    offset.checked_add(bytes).filter(|&end| end <= FILE_BYTES_MAX).ok_or(Error::FileTooLarge)
}
