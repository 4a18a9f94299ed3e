//! The replicated state: inodes in the partitions, and what spans them in the shared value.
//!
//! Every collection is ordered and copy-on-write, so that freezing the state copies nothing, and
//! equal contents encode equally.

mod contents;
mod directory;
mod handles;
mod inode;

use std::collections::BTreeMap;

use imbl::{OrdMap, Vector};
use psmr_runtime::{Abort, Allowance, Service, State};
use serde::{Deserialize, Deserializer, Serialize};

use crate::{Attributes, Error, InodeId, Owner, Settings, Time};
pub(crate) use contents::Contents;
pub(crate) use directory::{Child, Directory};
use handles::Handles;
pub(crate) use inode::{Body, Inode};

/// The state that only a command of all groups changes.
#[derive(Clone, Serialize, Deserialize)]
pub struct Shared {
    /// Here and not in the settings, so that it changes at one point of every replica's order.
    pub(crate) size_limit: u64,
    /// How many inodes have been made, the root aside.
    pub(crate) inodes_made: u64,
    pub(crate) handles: Handles,
    /// Inodes that lately lost their last name to a rename, oldest first. Each has a hold.
    pub(crate) replaced: Vector<(Time, InodeId)>,
}

impl Shared {
    pub(crate) fn new(size_limit: u64) -> Self {
        let (inodes_made, handles, replaced) = Default::default();
        Self { size_limit, inodes_made, handles, replaced }
    }
}

/// The inodes of one partition.
#[derive(Clone, Serialize, Deserialize)]
pub struct Partition {
    pub(crate) allowance: Allowance,
    #[serde(deserialize_with = "read_map")]
    pub(crate) inodes: OrdMap<InodeId, Inode>,
}

impl Partition {
    pub(crate) fn new(index: usize, partitions: usize, size_limit: u64) -> Self {
        let mut inodes = OrdMap::new();
        if InodeId::ROOT.key().partition(partitions) == index {
            // As in tmpfs, whoever mounts it first can write to it.
            let body = Body::Directory(Box::new(Directory::new(InodeId::ROOT)));
            inodes.insert(InodeId::ROOT, Inode::new(body, 0o1777, Owner::ROOT, Time::default()));
        }
        Self { allowance: Allowance::new(size_limit, partitions), inodes }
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
}

impl<'a, 's, S: FsService> Fs<'a, 's, S> {
    pub(crate) fn new(state: &'a mut State<'s, S>, settings: Settings) -> Self {
        Self { state, settings }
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
        let id = self.next_id();
        let made = &mut self.state.shared_mut()?.inodes_made;
        *made = made.saturating_add(1);
        let partition = self.state.partition_mut(id.key())?;
        partition.allowance.book(inode.footprint() as i64);
        partition.inodes.insert(id, inode);
        Ok(id)
    }

    /// The number that [`insert`](Self::insert) will give.
    pub(crate) fn next_id(&self) -> InodeId {
        InodeId(self.state.shared().inodes_made.saturating_add(InodeId::ROOT.0 + 1))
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
        for offset in 0..8 {
            let mut bytes = vec![0; offset];
            bytes.extend(postcard::to_stdvec(&(1_u64 << 50)).unwrap());
            let _ = postcard::from_bytes::<Directory>(&bytes);
            let _ = postcard::from_bytes::<Partition>(&bytes);
            assert_eq!(postcard::from_bytes::<Contents>(&bytes).is_ok(), offset > 1);
            assert_eq!(postcard::from_bytes::<Handles>(&bytes).is_ok(), offset > 3);
        }
    }
}
