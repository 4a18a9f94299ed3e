//! Extended attributes.

use crate::limits::XATTR_BYTES_MAX;
use crate::state::{Fs, FsResult, FsService, Xattrs};
use crate::{Error, InodeId, Name, Packed, XattrMode};

/// Gives a program rights, as the set-user-ID bit does.
const CAPABILITIES: &str = "security.capability";

impl<S: FsService> Fs<'_, '_, S> {
    pub(super) fn getxattr(&self, id: InodeId, name: &Name) -> FsResult<Packed> {
        name.check_as_xattr()?;
        Ok(Packed::new(self.xattrs(id)?.get(id, name).ok_or(Error::NoXattr)?))
    }

    pub(super) fn listxattr(&self, id: InodeId) -> FsResult<Vec<Name>> {
        Ok(self.xattrs(id)?.names(id).cloned().collect())
    }

    /// Without a `value`, it removes the attribute.
    pub(super) fn setxattr(
        &mut self,
        id: InodeId,
        name: &Name,
        value: Option<&[u8]>,
        mode: XattrMode,
    ) -> FsResult<()> {
        name.check_as_xattr()?;
        let xattrs = self.xattrs(id)?;
        let old = xattrs.get(id, name);
        let listed = || xattrs.names(id).chain([name]).map(|name| name.len() + 1).sum::<u64>();
        match (old, mode) {
            _ if value.is_some_and(|it| it.len() > XATTR_BYTES_MAX) => Err(Error::XattrTooLong),
            (Some(_), XattrMode::Create) => Err(Error::Exists),
            (None, XattrMode::Replace) => Err(Error::NoXattr),
            (None, _) if listed() > XATTR_BYTES_MAX as u64 => Err(Error::NoSpace),
            _ => Ok(()),
        }?;
        let growth = Xattrs::footprint(name, value).saturating_sub(Xattrs::footprint(name, old));
        self.make_room(&[id], growth)?;
        self.change(id, |_| {})?;
        self.store_xattr(id, name, value)
    }

    /// A program whose code has been written to loses its capabilities.
    pub(super) fn drop_capabilities(&mut self, id: InodeId) -> FsResult<()> {
        if self.state.partition(id.key())?.xattrs.names(id).next().is_none() {
            return Ok(());
        }
        self.store_xattr(id, &CAPABILITIES.into(), None)
    }

    fn store_xattr(&mut self, id: InodeId, name: &Name, value: Option<&[u8]>) -> FsResult<()> {
        let partition = self.state.partition_mut(id.key())?;
        partition.allowance.book(partition.xattrs.set(id, name, value));
        Ok(())
    }

    /// Those of the partition in which `id` exists.
    fn xattrs(&self, id: InodeId) -> FsResult<&Xattrs> {
        self.inode(id)?;
        Ok(&self.state.partition(id.key())?.xattrs)
    }
}
