//! Taking locks, and refusing them to those who may rely on a mapping that is lost.

use std::ops::RangeBounds;

use crate::coherence::{Level, Lock, LockMode, LockOwner};
use crate::state::{Fs, FsResult, FsService};
use crate::{Error, InodeId, Reply};

impl<S: FsService> Fs<'_, '_, S> {
    pub(super) fn lock(&mut self, id: InodeId, lock: Lock, joins: bool) -> FsResult<Reply> {
        if !lock.is_valid() {
            return Err(Error::Invalid.into());
        }
        if lock.mode != LockMode::None {
            self.inode(id)?;
            // What the last holder has written to a mapping must be here, or known as lost, before the next starts.
            let holders = self.holders(Some(lock.owner.mount), &[id], Level::Mapped)?;
            if let Some(ticket) = self.post(holders, false)? {
                return Ok(ticket.into());
            }
        }
        if lock.mode == LockMode::Exclusive {
            self.check_unmisled(lock.owner)?;
        }
        Ok(self.state.partition_mut(id.key())?.locks.set(id, lock, joins)?.into())
    }

    pub(super) fn note_lost_mapping(&mut self, id: InodeId) -> FsResult<()> {
        let owners = self.state.partition_mut(id.key())?.locks.note_lost_mapping(id);
        self.state.shared_mut()?.misled.extend(owners.into_iter().map(|owner| ((owner, id), ())));
        Ok(())
    }

    /// Such an owner could change other files by what is left of the mapping. The last connection to close
    /// a SQLite database would remove its log, with the rows that the index lacks.
    fn check_unmisled(&mut self, owner: LockOwner) -> FsResult<()> {
        let its = (owner, InodeId(0))..=(owner, InodeId(u64::MAX));
        let has_any = |fs: &Self| fs.state.shared().misled.range(its.clone()).next().is_some();
        if has_any(self) {
            self.state.widen()?;
            self.forget_undeceived(its.clone())?;
        }
        if has_any(self) { Err(Error::MappingLost.into()) } else { Ok(()) }
    }

    /// Forgets the misled in this `range` who have released their locks.
    pub(super) fn forget_undeceived(
        &mut self,
        range: impl RangeBounds<(LockOwner, InodeId)>,
    ) -> FsResult<()> {
        for (&(owner, id), ()) in self.state.shared().misled.clone().range(range) {
            if !self.state.partition(id.key())?.locks.is_misled(owner, id) {
                self.state.shared_mut()?.misled.remove(&(owner, id));
            }
        }
        Ok(())
    }
}
