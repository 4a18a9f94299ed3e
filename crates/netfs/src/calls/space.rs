//! The size limit.

use psmr_runtime::Allowance;

use crate::state::{Fs, FsResult, FsService};
use crate::{Error, InodeId, Space};

impl<S: FsService> Fs<'_, '_, S> {
    /// Refuses unless `inodes` may grow by `bytes` in all.
    ///
    /// It may widen the command, so it comes before any change.
    pub(super) fn make_room(&mut self, inodes: &[InodeId], bytes: u64) -> FsResult<()> {
        for id in inodes {
            if self.state.partition(id.key())?.allowance.room() < bytes {
                return self.make_room_anywhere(bytes);
            }
        }
        Ok(())
    }

    #[cold]
    fn make_room_anywhere(&mut self, bytes: u64) -> FsResult<()> {
        self.state.widen()?;
        if self.space()?.free_bytes < bytes {
            self.forget_replaced_while(|_, _| true)?;
        }
        let free = self.space()?.free_bytes.checked_sub(bytes).ok_or(Error::NoSpace)?;
        Ok(Allowance::redistribute(self.state, free, |partition| &mut partition.allowance)?)
    }

    pub(super) fn set_size_limit(&mut self, bytes: u64) -> FsResult<()> {
        let Space { total_bytes, free_bytes, .. } = self.statfs()?;
        if bytes < total_bytes.saturating_sub(free_bytes) {
            return Err(Error::NoSpace.into());
        }
        self.forget_replaced_while(|_, _| true)?;
        self.state.shared_mut()?.size_limit = bytes;
        self.make_room_anywhere(0)
    }

    /// Counts as free the replaced inodes that nobody has open, since they give way on demand.
    pub(super) fn statfs(&self) -> FsResult<Space> {
        let mut space = self.space()?;
        for &(_, id) in &self.state.shared().replaced {
            let inode = self.inode(id)?;
            if inode.holds == 1 {
                space.free_bytes = space.free_bytes.saturating_add(inode.footprint());
                space.inodes = space.inodes.saturating_sub(1);
            }
        }
        Ok(space)
    }

    fn space(&self) -> FsResult<Space> {
        let total_bytes = self.state.shared().size_limit;
        let mut space = Space { total_bytes, free_bytes: total_bytes, inodes: 0 };
        for key in self.state.partition_keys() {
            let partition = self.state.partition(key)?;
            space.free_bytes = space.free_bytes.saturating_sub(partition.allowance.used());
            space.inodes += partition.inodes.len() as u64;
        }
        Ok(space)
    }
}
