//! The locks that a mount's programs hold, have lost, or wait for.

use std::collections::{BTreeSet, HashMap, HashSet};

use crate::InodeId;
use crate::coherence::{Lock, LockMode, LockOwner};
use crate::protocol::Locks;

/// The owners here all have 0 for their mount, since its number changes with the lease.
#[derive(Default)]
pub(super) struct HeldLocks {
    held: HashMap<InodeId, Locks>,
    /// Those that went with a lease, and that their programs have not let go of.
    lost: HashMap<InodeId, Locks>,
    /// Everybody who may have locks on a file in the cluster, with the handle that each has used last.
    lockers: HashMap<InodeId, HashMap<LockOwner, u64>>,
    /// By the kernel's request.
    waiters: HashMap<u64, Waiter>,
    /// The handles whose last test has found a lock, and that have not locked since.
    pub(super) witnesses: HashSet<u64>,
}

struct Waiter {
    inode: InodeId,
    request: Lock,
    is_interrupted: bool,
}

impl HeldLocks {
    pub(super) fn add_locker(&mut self, inode: InodeId, owner: LockOwner, handle: u64) {
        self.lockers.entry(inode).or_default().insert(owner, handle);
    }

    pub(super) fn is_locker(&self, inode: InodeId, owner: LockOwner) -> bool {
        self.lockers.get(&inode).is_some_and(|lockers| lockers.contains_key(&owner))
    }

    /// Forgets the lockers of a file that `is_gone` picks by owner and handle, with all their locks.
    pub(super) fn remove_lockers(
        &mut self,
        inode: InodeId,
        is_gone: impl Fn(LockOwner, u64) -> bool,
    ) -> Vec<LockOwner> {
        let Some(lockers) = self.lockers.get_mut(&inode) else { return Vec::new() };
        let gone = lockers.extract_if(|&owner, &mut handle| is_gone(owner, handle));
        let gone: Vec<_> = gone.map(|(owner, _)| owner).collect();
        if lockers.is_empty() {
            self.lockers.remove(&inode);
        }
        gone.iter().for_each(|&owner| self.set(inode, Lock::release_all(owner)));
        gone
    }

    /// Notes what the cluster has done.
    pub(super) fn set(&mut self, inode: InodeId, request: Lock) {
        let lost = Some(&mut self.lost).filter(|_| request.mode == LockMode::None);
        for files in [&mut self.held].into_iter().chain(lost) {
            let locks = files.entry(inode).or_default();
            locks.set(request);
            if locks.is_empty() {
                files.remove(&inode);
            }
        }
    }

    /// Notes that the lease has ended. Returns the processes that have lost locks.
    pub(super) fn lose_all(&mut self) -> BTreeSet<u32> {
        for (inode, locks) in self.held.drain() {
            locks.iter().for_each(|&lock| self.lost.entry(inode).or_default().set(lock));
        }
        self.lost.values().flat_map(Locks::iter).map(|lock| lock.pid).collect()
    }

    pub(super) fn has_lost_any(&self) -> bool {
        !self.lost.is_empty()
    }

    pub(super) fn has_lost(&self, inode: InodeId) -> bool {
        self.lost.contains_key(&inode)
    }

    pub(super) fn add_waiter(&mut self, number: u64, inode: InodeId, request: Lock) {
        self.waiters.insert(number, Waiter { inode, request, is_interrupted: false });
    }

    pub(super) fn remove_waiter(&mut self, number: u64) {
        self.waiters.remove(&number);
    }

    pub(super) fn interrupt(&mut self, number: u64) {
        self.waiters.entry(number).and_modify(|waiter| waiter.is_interrupted = true);
    }

    pub(super) fn is_interrupted(&self, number: u64) -> bool {
        self.waiters.get(&number).is_some_and(|waiter| waiter.is_interrupted)
    }

    /// Whether `request` would wait for its own owner, through the waits of this mount's other programs.
    pub(super) fn would_deadlock(&self, inode: InodeId, request: Lock) -> bool {
        let (mut seen, mut waits) = (HashSet::new(), vec![(inode, request)]);
        while let Some((inode, wait)) = waits.pop() {
            let blockers = self.held.get(&inode).into_iter().flat_map(|it| it.conflicts(wait));
            for blocker in blockers.filter(|blocker| seen.insert(blocker.owner)) {
                let its = self.waiters.values().filter(|it| it.request.owner == blocker.owner);
                waits.extend(its.map(|waiter| (waiter.inode, waiter.request)));
            }
        }
        !request.owner.is_flock && seen.contains(&request.owner)
    }
}
