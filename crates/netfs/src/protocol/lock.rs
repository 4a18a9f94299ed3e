//! Locks on a file, and the rules by which they conflict, split and merge.

use serde::{Deserialize, Serialize};

use crate::limits::FILE_BYTES_MAX;

/// A lock on a range of bytes, or a request for one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    /// Whose it is.
    pub owner: LockOwner,
    /// What it shuts out.
    pub mode: LockMode,
    /// The first byte.
    pub first: u64,
    /// The last byte.
    pub last: u64,
    /// The process that took it, on its own host.
    pub pid: u32,
}

/// A process, or an open file description.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LockOwner {
    /// Its mount, which the service fills in.
    pub mount: u64,
    /// What that mount's kernel calls it.
    pub number: u64,
    /// As on Linux, the locks of `flock` and of `fcntl` never conflict with each other.
    pub is_flock: bool,
}

/// The kinds of lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockMode {
    /// A request to unlock.
    None,
    /// A read lock.
    Shared,
    /// A write lock.
    Exclusive,
}

impl Lock {
    /// A request to remove all of `owner`'s locks on a file.
    pub fn release_all(owner: LockOwner) -> Self {
        Self { owner, mode: LockMode::None, first: 0, last: FILE_BYTES_MAX, pid: 0 }
    }

    pub(crate) fn of_mount(self, mount: u64) -> Self {
        Self { owner: LockOwner { mount, ..self.owner }, ..self }
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.first <= self.last && self.last <= FILE_BYTES_MAX
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }

    fn conflicts_with(&self, other: &Self) -> bool {
        use LockMode::{Exclusive, Shared};
        matches!((self.mode, other.mode), (Exclusive, Exclusive | Shared) | (Shared, Exclusive))
            && self.owner != other.owner
            && self.owner.is_flock == other.owner.is_flock
            && self.overlaps(other)
    }
}

/// One file's locks, by their first bytes. Those of one owner never overlap.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Locks(Vec<Lock>);

impl Locks {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Lock> {
        self.0.iter()
    }

    /// Those that stand in the way of `request`.
    pub(crate) fn conflicts(&self, request: Lock) -> impl Iterator<Item = Lock> {
        self.0.iter().copied().filter(move |held| held.conflicts_with(&request))
    }

    /// Puts `request` in place of whatever its owner has in its range.
    pub(crate) fn set(&mut self, mut request: Lock) {
        let mut kept = Vec::with_capacity(self.0.len() + 2);
        for held in self.0.drain(..) {
            let adjoins = held.first <= request.last.saturating_add(1)
                && request.first <= held.last.saturating_add(1);
            if held.owner == request.owner && held.mode == request.mode && adjoins {
                request.first = request.first.min(held.first);
                request.last = request.last.max(held.last);
            } else if held.owner == request.owner && held.overlaps(&request) {
                if held.first < request.first {
                    kept.push(Lock { last: request.first - 1, ..held });
                }
                if held.last > request.last {
                    kept.push(Lock { first: request.last + 1, ..held });
                }
            } else {
                kept.push(held);
            }
        }
        kept.extend(Some(request).filter(|request| request.mode != LockMode::None));
        kept.sort_by_key(|lock| lock.first);
        self.0 = kept;
    }

    pub(crate) fn remove_mount(&mut self, mount: u64) {
        self.0.retain(|lock| lock.owner.mount != mount);
    }
}
