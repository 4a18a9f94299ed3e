//! `flock` and `fcntl` locks.

use std::sync::Arc;

use fuser::Errno;

use super::remote::{Local, Remote};
use super::task::{spawn, unless};
use crate::coherence::{Lock, LockOwner, Request};
use crate::{Command, InodeId};

impl Remote {
    /// The first lock that stands in the way of `request`.
    pub(super) async fn test_lock(
        &self,
        inode: InodeId,
        handle: u64,
        request: Lock,
    ) -> Result<Option<Lock>, Errno> {
        let mount = self.local().session.mount;
        let found: Option<Lock> = self.ask(Request::TestLock(inode, request)).await?;
        match found {
            Some(_) => self.local().locks.witnesses.insert(handle),
            None => self.local().locks.witnesses.remove(&handle),
        };
        // Another host's process number would name the wrong process here.
        Ok(found.map(|lock| if lock.owner.mount == mount { lock } else { Lock { pid: 0, ..lock } }))
    }

    /// Takes or removes a lock through `handle`, or fails with `EAGAIN`.
    pub(super) async fn try_lock(
        &self,
        inode: InodeId,
        handle: u64,
        request: Lock,
    ) -> Result<(), Errno> {
        let joins = self.local().locks.witnesses.remove(&handle);
        let take = if joins { Request::JoinLock } else { Request::Lock };
        loop {
            let mount = {
                let mut local = self.local();
                local.locks.add_locker(inode, request.owner, handle);
                local.session.mount
            };
            let result = self.ask::<Option<Lock>>(take(inode, request)).await;
            let mut local = self.local();
            match result {
                // It has got a new lease meanwhile.
                _ if local.session.mount != mount => continue,
                Ok(None) => {
                    // Another thread's `close` may have removed it meanwhile.
                    local.locks.add_locker(inode, request.owner, handle);
                    local.locks.set(inode, request);
                }
                Ok(Some(_)) if request.owner.is_flock => {
                    local.locks.set(inode, Lock::release_all(request.owner))
                }
                _ => {}
            }
            return result?.map_or(Ok(()), |_| Err(Errno::EAGAIN));
        }
    }

    /// Waits for a lock, until a signal interrupts the kernel's request of that `number`.
    pub(super) async fn wait_for_lock(
        &self,
        inode: InodeId,
        handle: u64,
        request: Lock,
        number: u64,
    ) -> Result<(), Errno> {
        self.local().locks.add_waiter(number, inode, request);
        let result = loop {
            match self.try_lock(inode, handle, request).await {
                Err(Errno::EAGAIN) if self.local().locks.would_deadlock(inode, request) => {
                    break Err(Errno::EDEADLK);
                }
                Err(Errno::EAGAIN) => {}
                result => break result,
            }
            let test =
                Command::Mounted(self.local().session.mount, Request::TestLock(inode, request));
            let interrupted = self.until(|local| local.locks.is_interrupted(number).then_some(()));
            // Whatever ends the read, the next attempt tells.
            let freed = unless(self.stopped(), self.client.wait_for(test));
            if unless(interrupted, freed).await.is_none() {
                break Err(Errno::EINTR);
            }
        };
        self.local().locks.remove_waiter(number);
        result
    }

    /// Removes all of a process's `fcntl` locks on a file, since it has closed one of its descriptors.
    pub(super) async fn unlock_process(self: &Arc<Self>, inode: InodeId, process: LockOwner) {
        if self.local().locks.remove_lockers(inode, |owner, _| owner == process).is_empty() {
            return;
        }
        let unlock = Lock::release_all(process);
        if self.ask::<Option<Lock>>(Request::Lock(inode, unlock)).await.is_err() {
            self.unlock_later(inode, process);
        }
    }

    /// Removes the locks of an open file description, which has been closed for the last time.
    pub(super) fn unlock_handle(self: &Arc<Self>, inode: InodeId, handle: u64) {
        self.local().locks.witnesses.remove(&handle);
        let owners = self.local().locks.remove_lockers(inode, |_, last_used| last_used == handle);
        owners.into_iter().for_each(|owner| self.unlock_later(inode, owner));
    }

    /// Goes on trying through an outage, unless the kernel gives the owner's number to a new locker.
    fn unlock_later(self: &Arc<Self>, inode: InodeId, owner: LockOwner) {
        let unlock = move |local: &mut Local| {
            let request = Lock::release_all(owner);
            (!local.locks.is_locker(inode, owner)).then_some(Request::Lock(inode, request))
        };
        let remote = self.clone();
        spawn(async move { drop(remote.insist(unlock).await) });
    }
}
