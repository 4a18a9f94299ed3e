//! The table of open files, and the leases of the mounts that hold them.

use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use crate::limits::{HANDLES_MAX, MOUNTS_MAX};
use crate::{Error, Handle, InodeId, Lease};

/// The mount of every open handle has a lease.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Handles {
    #[serde(deserialize_with = "super::read_map")]
    open: OrdMap<Handle, InodeId>,
    #[serde(deserialize_with = "super::read_map")]
    holders: OrdMap<u64, Leaseholder>,
    leases_given: u64,
    /// Leases run on this clock. It follows the log's time, but all but stops while no mount is
    /// heard: a cluster that was down must not take that for the death of its mounts.
    clock_us: u64,
    /// The log's time when the clock last moved.
    ticked_us: u64,
}

#[derive(Clone, Serialize, Deserialize)]
struct Leaseholder {
    lease: Lease,
    renewed_us: u64,
}

impl Handles {
    pub(crate) fn get(&self, handle: Handle) -> Option<InodeId> {
        self.open.get(&handle).copied()
    }

    pub(crate) fn has_lease(&self, mount: u64) -> bool {
        self.holders.contains_key(&mount)
    }

    /// Refuses unless there is room for another handle of `mount`.
    pub(crate) fn check_room(&self, mount: u64) -> Result<(), Error> {
        if self.open.len() >= HANDLES_MAX {
            return Err(Error::TooManyOpen);
        }
        self.check_lease_room(mount)
    }

    pub(crate) fn insert(&mut self, handle: Handle, inode: InodeId) -> Result<(), Error> {
        self.renew(handle.mount)?;
        self.open.insert(handle, inode);
        Ok(())
    }

    pub(crate) fn remove(&mut self, handle: Handle) -> Option<InodeId> {
        self.open.remove(&handle)
    }

    pub(crate) fn renew(&mut self, mount: u64) -> Result<Lease, Error> {
        self.check_lease_room(mount)?;
        let holder = self.holders.entry(mount).or_insert_with(|| {
            self.leases_given = self.leases_given.saturating_add(1);
            Leaseholder { lease: Lease(self.leases_given), renewed_us: 0 }
        });
        holder.renewed_us = self.clock_us;
        Ok(holder.lease)
    }

    /// Moves the clock, and returns the mounts whose leases have run out.
    pub(crate) fn tick(&mut self, now_us: u64, lease_us: u64) -> Vec<u64> {
        let passed_us = now_us.saturating_sub(self.ticked_us).min(lease_us / 4);
        self.clock_us = self.clock_us.saturating_add(passed_us);
        self.ticked_us = now_us;
        let is_silent =
            |holder: &Leaseholder| self.clock_us.saturating_sub(holder.renewed_us) > lease_us;
        self.holders.iter().filter(|(_, holder)| is_silent(holder)).map(|(&id, _)| id).collect()
    }

    /// Ends the lease of `mount`, and returns the handles that are now to be released.
    pub(crate) fn evict(&mut self, mount: u64) -> Vec<Handle> {
        self.holders.remove(&mount);
        let [first, last] = [0, u64::MAX].map(|number| Handle { mount, number });
        self.open.range(first..=last).map(|(&handle, _)| handle).collect()
    }

    fn check_lease_room(&self, mount: u64) -> Result<(), Error> {
        let fits = self.holders.len() < MOUNTS_MAX || self.holders.contains_key(&mount);
        if fits { Ok(()) } else { Err(Error::TooManyOpen) }
    }
}
