//! The locks on a partition's files.

use std::sync::Arc;

use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use crate::coherence::{Lock, LockMode, LockOwner};
use crate::limits::{FILE_LOCKS_MAX, PARTITION_LOCKS_MAX};
use crate::protocol::Locks;
use crate::{Error, InodeId};

/// The mount of each lock has a lease.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct LockTable {
    #[serde(deserialize_with = "super::read_map")]
    files: OrdMap<InodeId, LockedFile>,
    locks: usize,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct LockedFile {
    /// Empty only if it has lost a mapping.
    locks: Arc<Locks>,
    /// A mount was lost with changes that it had only made to a mapping. Those who hold the locks may
    /// rely on these, as SQLite does on the index of its log, so they have to start afresh.
    has_lost_mapping: bool,
}

impl LockTable {
    pub(crate) fn conflict(&self, inode: InodeId, request: Lock) -> Option<Lock> {
        self.files.get(&inode)?.locks.conflicts(request).next()
    }

    /// Sets a lock unless there is a conflict, which it returns. One that `joins` others counts on them.
    pub(crate) fn set(
        &mut self,
        inode: InodeId,
        request: Lock,
        joins: bool,
    ) -> Result<Option<Lock>, Error> {
        if let Some(file) = self.files.get_mut(&inode)
            && file.has_lost_mapping
            && request.mode != LockMode::None
        {
            if joins || !file.locks.is_empty() {
                return Err(Error::MappingLost);
            }
            self.files.remove(&inode);
        }
        let file = self.files.get(&inode);
        let mut locks = file.map(|file| Locks::clone(&file.locks)).unwrap_or_default();
        let (before, conflict) = (locks.len(), locks.conflicts(request).next());
        match conflict {
            None => locks.set(request),
            // `flock` lets go before it converts, so that two who upgrade do not wait for each other.
            Some(_) if request.owner.is_flock => locks.set(Lock::release_all(request.owner)),
            Some(_) => return Ok(conflict),
        }
        let is_full = locks.len() > FILE_LOCKS_MAX || self.locks >= PARTITION_LOCKS_MAX;
        if locks.len() > before && is_full {
            return Err(Error::TooManyLocks);
        }
        self.replace(inode, locks);
        Ok(conflict)
    }

    /// Returns the owners of the file's locks.
    pub(crate) fn note_lost_mapping(&mut self, inode: InodeId) -> Vec<LockOwner> {
        let Some(file) = self.files.get_mut(&inode) else { return Vec::new() };
        file.has_lost_mapping = true;
        file.locks.iter().map(|lock| lock.owner).collect()
    }

    /// Whether `owner` still has a lock from before the file lost a mapping.
    pub(crate) fn is_misled(&self, owner: LockOwner, inode: InodeId) -> bool {
        let file = self.files.get(&inode).filter(|file| file.has_lost_mapping);
        file.is_some_and(|file| file.locks.iter().any(|lock| lock.owner == owner))
    }

    /// The files on which `mount` has locks.
    pub(crate) fn locked_by(&self, mount: u64) -> impl Iterator<Item = InodeId> {
        let has_any = move |file: &LockedFile| file.locks.iter().any(|it| it.owner.mount == mount);
        self.files.iter().filter(move |(_, file)| has_any(file)).map(|(&inode, _)| inode)
    }

    pub(crate) fn remove_mount(&mut self, inode: InodeId, mount: u64) {
        let mut locks =
            self.files.get(&inode).map(|it| Locks::clone(&it.locks)).unwrap_or_default();
        locks.remove_mount(mount);
        self.replace(inode, locks);
    }

    pub(crate) fn remove_file(&mut self, inode: InodeId) {
        self.replace(inode, Locks::default());
        self.files.remove(&inode);
    }

    fn replace(&mut self, inode: InodeId, locks: Locks) {
        let file = self.files.get(&inode);
        let before = file.map_or(0, |file| file.locks.len());
        self.locks = self.locks.saturating_add(locks.len()).saturating_sub(before);
        if locks.is_empty() && !file.is_some_and(|file| file.has_lost_mapping) {
            self.files.remove(&inode);
        } else {
            self.files.entry(inode).or_default().locks = locks.into();
        }
    }
}
