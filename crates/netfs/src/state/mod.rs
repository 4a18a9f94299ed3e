//! The replicated state: inodes in the partitions, and what spans them in the shared value.
//!
//! Every collection is ordered and copy-on-write, so that freezing the state copies nothing, and
//! equal contents encode equally.

mod claims;
mod contents;
mod directory;
mod first_version;
mod handles;
mod inode;
mod locks;
mod mailboxes;
mod xattrs;

use std::collections::BTreeMap;

use imbl::{OrdMap, Vector};
use psmr_runtime::{Abort, Allowance, Key, Service, State};
use serde::{Deserialize, Deserializer, Serialize};

use crate::coherence::LockOwner;
use crate::{Attributes, Error, InodeId, Owner, Settings, Time};
use claims::Claims;
pub(crate) use contents::Contents;
pub(crate) use directory::{Child, Directory};
pub(crate) use first_version::first_version;
use handles::Handles;
pub(crate) use inode::{Body, Inode};
use locks::LockTable;
use mailboxes::Mailboxes;
pub(crate) use xattrs::Xattrs;

/// The state that only a command of all groups changes.
#[derive(Clone, Serialize, Deserialize)]
pub struct Shared {
    /// Here and not in the settings, so that it changes at one point of every replica's order.
    pub(crate) size_limit: u64,
    /// How many inodes have been dealt out to the partitions in turn.
    pub(crate) inodes_made: u64,
    pub(crate) handles: Handles,
    /// Inodes that lately lost their last name to a rename, oldest first. Each has a hold.
    pub(crate) replaced: Vector<(Time, InodeId)>,
    pub(crate) mailboxes: Mailboxes,
    /// Those who had locks on a file when it lost a mapping. Some may have released them since.
    #[serde(deserialize_with = "read_map")]
    pub(crate) misled: OrdMap<(LockOwner, InodeId), ()>,
}

impl Shared {
    pub(crate) fn new(size_limit: u64) -> Self {
        let (inodes_made, handles, replaced, mailboxes, misled) = Default::default();
        Self { size_limit, inodes_made, handles, replaced, mailboxes, misled }
    }
}

/// The inodes of one partition.
#[derive(Clone, Serialize, Deserialize)]
pub struct Partition {
    pub(crate) allowance: Allowance,
    #[serde(deserialize_with = "read_map")]
    pub(crate) inodes: OrdMap<InodeId, Inode>,
    /// The greatest number that it has given an inode out of turn.
    last_number: u64,
    pub(crate) claims: Claims,
    pub(crate) locks: LockTable,
    pub(crate) xattrs: Xattrs,
}

impl Partition {
    pub(crate) fn new(index: usize, partitions: usize, size_limit: u64) -> Self {
        let mut inodes = OrdMap::new();
        if InodeId::ROOT.key().partition(partitions) == index {
            // As in tmpfs, whoever mounts it first can write to it.
            let body = Body::Directory(Box::new(Directory::new(InodeId::ROOT)));
            inodes.insert(InodeId::ROOT, Inode::new(body, 0o1777, Owner::ROOT, Time::default()));
        }
        Self::of(Allowance::new(size_limit, partitions), inodes)
    }

    fn of(allowance: Allowance, inodes: OrdMap<InodeId, Inode>) -> Self {
        let (last_number, claims, locks, xattrs) = Default::default();
        Self { allowance, inodes, last_number, claims, locks, xattrs }
    }
}

/// Why a command ended early.
pub(crate) enum Failure {
    /// For the client.
    Refused(Error),
    /// For the runtime.
    Aborted(Abort),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<Abort> for Failure {
    fn from(abort: Abort) -> Self {
        Self::Aborted(abort)
    }
}

pub(crate) type FsResult<T> = Result<T, Failure>;

/// A service with this state.
pub(crate) trait FsService: Service<Shared = Shared, Partition = Partition> {}

/// The file system as one command sees it. All changes to inodes go through here, so that what is
/// booked cannot drift from what is stored.
pub(crate) struct Fs<'a, 's, S: FsService> {
    pub(crate) state: &'a mut State<'s, S>,
    pub(crate) settings: Settings,
    /// A key in the partition that takes a new inode. Without one, the partitions take turns.
    pub(crate) home: Option<Key>,
}

impl<'a, 's, S: FsService> Fs<'a, 's, S> {
    pub(crate) fn new(state: &'a mut State<'s, S>, settings: Settings) -> Self {
        Self { state, settings, home: None }
    }

    pub(crate) fn now(&self) -> FsResult<Time> {
        Ok(Time::from_us(self.state.time_us()?))
    }

    pub(crate) fn inode(&self, id: InodeId) -> FsResult<&Inode> {
        Ok(self.state.partition(id.key())?.inodes.get(&id).ok_or(Error::Stale)?)
    }

    pub(crate) fn attributes(&self, id: InodeId) -> FsResult<Attributes> {
        Ok(self.inode(id)?.attributes(id))
    }

    /// Gives `inode` the next number.
    pub(crate) fn insert(&mut self, inode: Inode) -> FsResult<InodeId> {
        let id = self.next_id()?;
        if self.home.is_none() {
            let made = &mut self.state.shared_mut()?.inodes_made;
            *made = made.saturating_add(1);
        }
        let is_out_of_turn = id.0 > self.last_in_turn();
        let partition = self.state.partition_mut(id.key())?;
        if is_out_of_turn {
            partition.last_number = id.0;
        }
        partition.allowance.book(inode.footprint() as i64);
        partition.inodes.insert(id, inode);
        Ok(id)
    }

    /// The number that [`insert`](Self::insert) will give: the least of its partition that is surely new.
    pub(crate) fn next_id(&self) -> FsResult<InodeId> {
        let home = self.home.unwrap_or(Key(self.last_in_turn().saturating_add(1)));
        let last = self.state.partition(home)?.last_number.max(self.last_in_turn());
        let next = last.saturating_add(1);
        let further = Key(home.0.wrapping_sub(next)).partition(self.state.partition_count());
        Ok(InodeId(next.checked_add(further as u64).ok_or(Error::NoSpace)?))
    }

    fn last_in_turn(&self) -> u64 {
        self.state.shared().inodes_made.saturating_add(InodeId::ROOT.0)
    }

    /// Changes an inode, books the difference, and removes the inode if nothing keeps it any more.
    pub(crate) fn update<T>(
        &mut self,
        id: InodeId,
        change: impl FnOnce(&mut Inode) -> Result<T, Error>,
    ) -> FsResult<T> {
        let partition = self.state.partition_mut(id.key())?;
        let inode = partition.inodes.get_mut(&id).ok_or(Error::Stale)?;
        let before = inode.footprint();
        let result = change(inode);
        let mut after = inode.footprint();
        if inode.links == 0 && inode.holds == 0 {
            partition.inodes.remove(&id);
            partition.locks.remove_file(id);
            partition.allowance.book(partition.xattrs.remove_inode(id));
            after = 0;
        }
        partition.allowance.book(after.wrapping_sub(before) as i64);
        Ok(result?)
    }
}

/// `OrdMap` itself would first allocate for whatever length the bytes claim.
fn read_map<'de, D, K, V>(deserializer: D) -> Result<OrdMap<K, V>, D::Error>
where
    D: Deserializer<'de>,
    K: Deserialize<'de> + Ord + Clone,
    V: Deserialize<'de> + Clone,
{
    Ok(BTreeMap::<K, V>::deserialize(deserializer)?.into_iter().collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_map_that_claims_a_huge_length_does_not_decode() {
        // Zeros stand for empty fields, so some offset puts the length in each map's place.
        for offset in 0..12 {
            let mut bytes = vec![0; offset];
            bytes.extend(postcard::to_stdvec(&(1_u64 << 50)).unwrap());
            let _ = postcard::from_bytes::<Directory>(&bytes);
            let _ = postcard::from_bytes::<Partition>(&bytes);
            let _ = postcard::from_bytes::<Mailboxes>(&bytes);
            assert_eq!(postcard::from_bytes::<Contents>(&bytes).is_ok(), offset > 1);
            assert_eq!(postcard::from_bytes::<Handles>(&bytes).is_ok(), offset > 3);
        }
    }
}
