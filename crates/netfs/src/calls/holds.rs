//! What keeps an inode that has no name: a handle, or having been replaced a moment ago. And the leases
//! on which handles, claims and locks depend.

use crate::coherence::Level;
use crate::state::{Child, Fs, FsResult, FsService};
use crate::{Error, Handle, InodeId, Kind, Lease, Time};

/// How many replaced inodes are kept, and until the first renewal after how long.
const REPLACED_MAX: usize = 1024;
const REPLACED_SECONDS: i64 = 10;

impl<S: FsService> Fs<'_, '_, S> {
    pub(super) fn open(&mut self, id: InodeId, handle: Handle, expected: Kind) -> FsResult<()> {
        match (self.inode(id)?.kind(), expected) {
            (Kind::Directory, Kind::File) => return Err(Error::IsDirectory.into()),
            (Kind::Directory, _) | (_, Kind::File) => {}
            _ => return Err(Error::NotDirectory.into()),
        }
        if self.state.shared().handles.get(handle) == Some(id) {
            return Ok(());
        }
        self.check_new_handle(handle)?;
        self.state.shared_mut()?.handles.insert(handle, id)?;
        self.hold(id, 1)
    }

    pub(super) fn check_new_handle(&self, handle: Handle) -> FsResult<()> {
        let handles = &self.state.shared().handles;
        match handles.get(handle) {
            Some(_) => Err(Error::Invalid.into()),
            None => Ok(handles.check_room(handle.mount)?),
        }
    }

    pub(super) fn release(&mut self, handle: Handle) -> FsResult<()> {
        let held = self.state.shared_mut()?.handles.remove(handle);
        held.map_or(Ok(()), |id| self.hold(id, -1))
    }

    pub(super) fn renew(&mut self, mount: u64) -> FsResult<Lease> {
        self.expire()?;
        Ok(self.state.shared_mut()?.handles.renew(mount)?)
    }

    /// Unlike [`renew`](Self::renew), it starts no lease, so a mount's number stands for one lease.
    pub(super) fn extend_lease(&mut self, mount: u64) -> FsResult<()> {
        self.expire()?;
        self.check_lease(mount)?;
        self.state.shared_mut()?.handles.renew(mount)?;
        Ok(())
    }

    pub(super) fn check_lease(&self, mount: u64) -> FsResult<()> {
        let has_lease = self.state.shared().handles.has_lease(mount);
        if has_lease { Ok(()) } else { Err(Error::LeaseEnded.into()) }
    }

    /// Ends the leases of silent mounts, and lets go of inodes that were replaced long ago.
    fn expire(&mut self) -> FsResult<()> {
        let (now_us, lease_us) = (self.state.time_us()?, self.settings.lease().as_micros() as u64);
        for silent in self.state.shared_mut()?.handles.tick(now_us, lease_us) {
            self.unmount(silent)?;
        }
        let too_old = self.now()?.seconds - REPLACED_SECONDS;
        self.forget_replaced_while(|_, since| since.seconds < too_old)
    }

    pub(super) fn unmount(&mut self, mount: u64) -> FsResult<()> {
        // A lost mapping is noted only on a file that has locks.
        self.drop_claims(mount, Level::Kept)?;
        for key in self.state.partition_keys() {
            for id in Vec::from_iter(self.state.partition(key)?.locks.locked_by(mount)) {
                self.state.partition_mut(key)?.locks.remove_mount(id, mount);
            }
        }
        self.forget_undeceived(..)?;
        let handles = self.state.shared_mut()?.handles.evict(mount);
        handles.into_iter().try_for_each(|handle| self.release(handle))
    }

    /// Keeps `child` for a while if a rename is about to take its last name.
    ///
    /// A mount opens a path with one command to look it up and another to open what it found. A
    /// rename between the two must not fail it, since the name never ceased to exist.
    pub(super) fn keep_replaced(&mut self, child: Child) -> FsResult<()> {
        if !child.is_directory() && self.inode(child.inode)?.links > 1 {
            return Ok(());
        }
        let now = self.now()?;
        self.hold(child.inode, 1)?;
        self.state.shared_mut()?.replaced.push_back((now, child.inode));
        self.forget_replaced_while(|count, _| count > REPLACED_MAX)
    }

    /// Lets the oldest replaced inode go while `condition` holds for their count and its time.
    pub(super) fn forget_replaced_while(
        &mut self,
        condition: impl Fn(usize, Time) -> bool,
    ) -> FsResult<()> {
        loop {
            let replaced = &mut self.state.shared_mut()?.replaced;
            let oldest = replaced.front().filter(|(since, _)| condition(replaced.len(), *since));
            let Some(&(_, id)) = oldest else { return Ok(()) };
            replaced.pop_front();
            self.hold(id, -1)?;
        }
    }

    pub(super) fn hold(&mut self, id: InodeId, change: i32) -> FsResult<()> {
        self.update(id, |inode| {
            inode.holds = inode.holds.saturating_add_signed(change);
            Ok(())
        })
    }
}
