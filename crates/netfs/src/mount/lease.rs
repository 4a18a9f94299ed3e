//! What a mount does by itself: it renews its lease, reads its mail, and recovers when it has lost touch.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_lite::FutureExt;

use super::listeners::TAKE_UP_MAX;
use super::node::Node;
use super::remote::{Fault, RETRY_PAUSE, Remote};
use super::session::{Phase, random_number};
use super::task::{sleep, spawn, unless};
use crate::coherence::{Level, Request};
use crate::{Command, Error, InodeId, Reply};

/// A few in a row may be late without harm.
const RENEWALS_PER_LEASE: u32 = 6;

const CONFIRMATION_PERIOD: Duration = Duration::from_millis(500);

/// How long a mount that ends tries to write mapped pages back.
const LAST_WRITE_BACK_MAX: Duration = Duration::from_millis(500);

impl Remote {
    /// Runs until `finished`, and then gives the lease back.
    pub(super) async fn keep_lease(self: Arc<Self>, finished: impl Future) {
        let serve = async {
            loop {
                self.read_mail().or(self.confirm_grants()).or(self.watch_trust()).await;
                self.recover().await;
            }
        };
        unless(finished, serve.or(self.renew_lease()).or(self.keep_cache_small())).await;
        self.announce(|local| local.session.phase = Phase::Recovering);
        unless(sleep(LAST_WRITE_BACK_MAX), self.drop_all_pages()).await;
        let mount = self.announce(|local| {
            local.session.phase = Phase::Stopped;
            local.session.mount
        });
        let _ = self.client.submit(Command::Unmount { mount }).await;
    }

    async fn request(&self, request: Request) -> Result<Reply, Fault> {
        let sent = self.send(&self.local(), request);
        self.reply(sent).await
    }

    async fn renew_lease(&self) {
        let period = self.local().session.lease / RENEWALS_PER_LEASE;
        loop {
            let (epoch, asked_at) = (self.local().session.epoch, Instant::now());
            match self.request(Request::Renew).await {
                Ok(_) => self.local().session.renew(asked_at),
                Err(Fault::Refused(_)) => self.announce(|local| local.session.suspend(epoch)),
                Err(Fault::Unanswered) => {}
            }
            sleep(period.saturating_sub(asked_at.elapsed())).await;
        }
    }

    async fn keep_cache_small(self: &Arc<Self>) {
        loop {
            sleep(CONFIRMATION_PERIOD).await;
            self.announce(|local| local.listeners.drop_old());
            self.make_room().await;
        }
    }

    /// Answers notices as they come, until the cluster refuses the mount.
    async fn read_mail(self: &Arc<Self>) {
        let read = Command::Mounted(self.local().session.mount, Request::Mail { after: 0 });
        let mut mail = self.client.subscribe(read);
        while let Some(result) = mail.next().await {
            if let Ok(Ok(Reply::Mail(mail))) = result {
                mail.notices
                    .into_iter()
                    .for_each(|notice| spawn(self.clone().answer_notice(notice)));
            }
        }
    }

    /// Another mount revokes this one's grants only after a long wait for an answer. So they hold for a
    /// while from any moment at which all that had been posted is known to be answered.
    async fn confirm_grants(&self) {
        let mut earlier = None;
        loop {
            let asked_at = Instant::now();
            match self.request(Request::Mail { after: u64::MAX }).await {
                Ok(Reply::Mail(mail)) => {
                    let latest = (asked_at, mail.posted);
                    for (asked_at, posted) in earlier.into_iter().chain([latest]) {
                        if posted <= mail.answered {
                            self.local().session.confirm(asked_at);
                        }
                    }
                    earlier = Some(latest);
                }
                Err(Fault::Unanswered) => {}
                _ => return,
            }
            sleep(CONFIRMATION_PERIOD).await;
        }
    }

    /// Returns once the grants can no longer be trusted.
    async fn watch_trust(&self) {
        let suspended = self.until(|local| (local.session.phase != Phase::Serving).then_some(()));
        let lapsed = async {
            while let left = { self.local().session.time_left() }
                && !left.is_zero()
            {
                sleep(left).await;
            }
        };
        suspended.or(lapsed).await;
    }

    /// Drops all that is cached, and starts afresh. Locks and open files stay if the lease has.
    async fn recover(self: &Arc<Self>) {
        tracing::warn!(
            "out of touch with the cluster; calls wait until the cache is dropped and it answers"
        );
        let told_for = self.announce(|local| {
            local.session.phase = Phase::Recovering;
            local.session.time_left() + TAKE_UP_MAX
        });
        futures_lite::future::zip(self.drop_all_pages(), sleep(told_for)).await;
        self.local().cache.lower_all();
        loop {
            match self.resume().await {
                Ok(()) => break,
                Err(Fault::Refused(Error::LeaseEnded)) => self.take_new_lease().await,
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
        for inode in self.inodes(|node| node.needed() != Level::None) {
            let remote = self.clone();
            // A file that is gone gives ESTALE when it is next used.
            spawn(async move { _ = remote.claim_for_handles(inode).await });
        }
    }

    async fn resume(&self) -> Result<(), Fault> {
        // The cluster drops every grant, so those of open files first become what these need.
        let releases: Vec<_> = {
            let local = self.local();
            let open = local.cache.nodes().filter(|(_, node)| node.needed() != Level::None);
            let release = |(inode, node): (_, &Node)| Request::Release {
                inode,
                level: node.needed(),
                answers: None,
            };
            open.map(release).collect()
        };
        for some in releases.chunks(psmr_runtime::limits::WINDOW_MAX / 2) {
            let sent: Vec<_> = some.iter().map(|it| self.send(&self.local(), it.clone())).collect();
            for release in sent {
                self.reply(release).await?;
            }
        }
        let asked_at = Instant::now();
        self.request(Request::Resume).await?;
        self.announce(|local| local.session.resume(asked_at));
        Ok(())
    }

    async fn take_new_lease(&self) {
        let mount = random_number();
        if self.reply(self.client.submit(Command::Renew { mount })).await.is_err() {
            return sleep(RETRY_PAUSE).await;
        }
        let mut local = self.local();
        local.session.mount = mount;
        local.cache.forget_claims();
        let lockers = local.locks.lose_all();
        drop(local);
        tracing::warn!(
            "the lease ran out, or a backup was restored; any open file that had no name is lost"
        );
        if !lockers.is_empty() {
            tracing::warn!(
                "processes {lockers:?} have lost their locks; changes fail with EIO until they unlock"
            );
        }
    }

    async fn drop_all_pages(self: &Arc<Self>) {
        let inodes = self.inodes(|node| node.told.has_pages);
        for &inode in &inodes {
            let remote = self.clone();
            // Side by side, since one that has pages to write back may wait for the cluster.
            spawn(async move {
                remote.drop_pages(inode).await;
                remote.announce(|local| local.cache.node(inode).told.has_pages = false);
            });
        }
        for inode in inodes {
            self.until(|local| (!local.cache.node(inode).told.has_pages).then_some(())).await;
        }
    }

    fn inodes(&self, is_wanted: impl Fn(&Node) -> bool) -> Vec<InodeId> {
        self.local()
            .cache
            .nodes()
            .filter(|(_, node)| is_wanted(node))
            .map(|(inode, _)| inode)
            .collect()
    }
}
