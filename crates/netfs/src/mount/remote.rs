//! The cluster as a mount sees it, and the state that all of the mount's tasks share.

use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use fuser::{Errno, Notifier};
use psmr_runtime::{Call, Client};

use super::cache::Cache;
use super::held_locks::HeldLocks;
use super::listeners::Listeners;
use super::node::Cached;
use super::session::{Phase, Session};
use super::task::{sleep, unless};
use crate::coherence::{Level, LockMode, Request, Ticket};
use crate::limits::RECALL_WAIT_MAX;
use crate::protocol::Effect;
use crate::{Command, Error, InodeId, NetFs, Reply};

/// Before a request that the cluster has not answered is sent again.
pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// A read that takes this long has met an outage.
const OUTAGE_MIN: Duration = Duration::from_secs(1);

pub(super) type Sent = Call<Result<Reply, Error>>;

pub(super) struct Remote {
    pub(super) client: Client<NetFs>,
    /// Set before the kernel's first request.
    pub(super) kernel: OnceLock<Notifier>,
    timeout: Duration,
    local: Mutex<Local>,
    /// Keeps the log to two lines for each outage.
    failing: AtomicBool,
}

pub(super) struct Local {
    pub(super) session: Session,
    pub(super) cache: Cache,
    pub(super) locks: HeldLocks,
    pub(super) listeners: Listeners,
    /// The tasks that wait for any of this to change, by their addresses. One that waits for two things
    /// must be here once, or each wake-up would double its entries.
    waiting: HashMap<usize, Waker>,
}

/// Why a request has no reply.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fault {
    Refused(Error),
    /// It may have taken effect.
    Unanswered,
}

impl From<Error> for Errno {
    fn from(error: Error) -> Self {
        Self::from_i32(error.errno())
    }
}

impl From<Fault> for Errno {
    fn from(fault: Fault) -> Self {
        if let Fault::Refused(error) = fault { error.into() } else { Self::EIO }
    }
}

impl Local {
    /// What may be answered from memory.
    pub(super) fn cached(&mut self, inode: InodeId) -> Option<&mut Cached> {
        let node = self.cache.node(inode);
        (node.has_grant() && self.session.is_trusted()).then_some(&mut node.cached)
    }

    /// Whether the next request about `inode` should ask for a grant.
    pub(super) fn wants_grant(&mut self, inode: InodeId) -> bool {
        let has_room = !self.cache.is_full();
        let node = self.cache.node(inode);
        has_room && node.level < Level::Cached && node.leaving == 0 && node.backoff.is_over()
    }

    /// A lock may guard any file, so nothing is changed while a program believes in one that is lost. Nor is
    /// its own file read, or locked again.
    fn is_fenced(&self, request: &Request) -> bool {
        self.locks.has_lost_any()
            && match request {
                Request::Call { command, .. } => match **command {
                    Command::Read { inode, .. } => self.locks.has_lost(inode),
                    _ => is_change(request),
                },
                Request::Claim { level, .. } => *level == Level::Mapped,
                Request::Lock(inode, lock) | Request::JoinLock(inode, lock) => {
                    lock.mode != LockMode::None && self.locks.has_lost(*inode)
                }
                _ => is_change(request),
            }
    }
}

impl Remote {
    pub(super) fn new(client: Client<NetFs>, session: Session, timeout: Duration) -> Self {
        let (cache, locks, listeners, waiting) = Default::default();
        let local = Mutex::new(Local { session, cache, locks, listeners, waiting });
        Self { client, kernel: OnceLock::new(), timeout, local, failing: AtomicBool::new(false) }
    }

    pub(super) fn local(&self) -> MutexGuard<'_, Local> {
        self.local.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Changes the state, and has the tasks that [wait](Self::until) look at it again.
    pub(super) fn announce<T>(&self, change: impl FnOnce(&mut Local) -> T) -> T {
        let mut local = self.local();
        let (outcome, waiting) = (change(&mut local), std::mem::take(&mut local.waiting));
        drop(local);
        waiting.into_values().for_each(Waker::wake);
        outcome
    }

    /// Waits until `find` gives something.
    pub(super) async fn until<T>(&self, mut find: impl FnMut(&mut Local) -> Option<T>) -> T {
        poll_fn(|context| {
            let mut local = self.local();
            let found = find(&mut local);
            if found.is_none() {
                local.waiting.insert(context.waker().data().addr(), context.waker().clone());
            }
            found.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    /// Waits for as long as a call may.
    pub(super) async fn timeout(&self) {
        sleep(self.timeout).await;
    }

    pub(super) async fn stopped(&self) {
        self.until(|local| (local.session.phase == Phase::Stopped).then_some(())).await;
    }

    /// Sends `request` at once. Those that are sent under the state's lock keep that order on each inode.
    pub(super) fn send(&self, local: &Local, request: Request) -> Sent {
        self.client.submit(Command::Mounted(local.session.mount, request))
    }

    pub(super) async fn reply(&self, sent: Sent) -> Result<Reply, Fault> {
        let result = sent.await;
        match (&result, self.failing.swap(result.is_err(), Relaxed)) {
            (Err(error), false) => tracing::warn!("calls fail with EIO: {error}"),
            (Ok(_), true) => tracing::warn!("the cluster answers again"),
            _ => {}
        }
        result.map_err(|_| Fault::Unanswered)?.map_err(Fault::Refused)
    }

    /// Sends what `request` gives until the cluster has answered, it gives nothing, or the mount stops.
    pub(super) async fn insist(
        &self,
        mut request: impl FnMut(&mut Local) -> Option<Request>,
    ) -> Result<Reply, Fault> {
        loop {
            let sent = self.announce(|local| request(local).map(|it| self.send(local, it)));
            let Some(sent) = sent else { return Err(Fault::Unanswered) };
            match unless(self.stopped(), self.reply(sent)).await.ok_or(Fault::Unanswered)? {
                Err(Fault::Unanswered) => sleep(RETRY_PAUSE).await,
                result => return result,
            }
        }
    }

    /// Sends `request`, again after each recall or recovery that it has to wait for.
    pub(super) async fn ask<T: TryFrom<Reply>>(&self, request: Request) -> Result<T, Errno> {
        loop {
            let (epoch, sent) = self.send_when_serving(request.clone()).await?;
            match self.reply(sent).await {
                Ok(Reply::Recalled(ticket)) => self.wait_for_answers(ticket).await?,
                Ok(reply) => return reply.into_value().ok_or(Errno::EIO),
                Err(Fault::Refused(Error::LeaseEnded | Error::Revoked)) => {
                    self.announce(|local| local.session.suspend(epoch));
                }
                Err(Fault::Unanswered) if is_change(&request) => {
                    // Whatever is cached may lack the change, or get it at any moment.
                    self.announce(|local| local.session.suspend(epoch));
                    return Err(Errno::EIO);
                }
                Err(fault) => return Err(fault.into()),
            }
        }
    }

    /// Writes mapped pages back. Nobody could write them again, so they wait out any outage.
    pub(super) async fn write_back(&self, request: Request) -> Result<Reply, Errno> {
        let allowed = |local: &mut Local| (!local.is_fenced(&request)).then(|| request.clone());
        Ok(self.insist(allowed).await?)
    }

    async fn send_when_serving(&self, request: Request) -> Result<(u64, Sent), Errno> {
        let mut request = Some(request);
        let sending = self.until(|local| match local.session.phase {
            Phase::Recovering => None,
            Phase::Stopped => Some(Err(Errno::ENOTCONN)),
            Phase::Serving => request.take().map(|request| {
                let is_allowed = !local.is_fenced(&request);
                is_allowed
                    .then(|| (local.session.epoch, self.send(local, request)))
                    .ok_or(Errno::EIO)
            }),
        });
        unless(self.timeout(), sending).await.unwrap_or(Err(Errno::EIO))
    }

    /// Waits until other mounts have answered the notices of `ticket`, and revokes those that take too long.
    pub(super) async fn wait_for_answers(&self, ticket: Ticket) -> Result<(), Errno> {
        let mount = self.local().session.mount;
        let send = |request| self.reply(self.client.submit(Command::Mounted(mount, request)));
        let is_pending = Request::Await(ticket.clone());
        loop {
            let answered = self.client.wait_for(Command::Mounted(mount, is_pending.clone()));
            let waited = unless(sleep(RECALL_WAIT_MAX), answered).await;
            if waited == Some(Ok(Ok(Reply::Pending(false)))) {
                return Ok(());
            }
            let asked_at = Instant::now();
            if send(is_pending.clone()).await? == Reply::Pending(false) {
                return Ok(());
            }
            // Time in which the cluster was not to be reached does not count against the others.
            let is_overdue = waited.is_none() && asked_at.elapsed() < OUTAGE_MIN;
            if is_overdue && send(Request::Revoke(ticket.clone())).await? == Reply::Pending(false) {
                tracing::warn!(
                    "another mount has not answered about inode {} for {RECALL_WAIT_MAX:?}, and loses its grants",
                    ticket.inodes.first().map_or(0, |inode| inode.0)
                );
                return Ok(());
            }
        }
    }
}

fn is_change(request: &Request) -> bool {
    match request {
        Request::Call { command, .. } => command.effect() != Effect::None,
        other => matches!(other, Request::WriteBack { .. }),
    }
}

/// A call that needs no hint and asks for no grant.
pub(super) fn plain(command: Command) -> Request {
    Request::Call { command: command.into(), hint: None, wants_grants: false }
}
