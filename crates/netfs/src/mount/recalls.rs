//! Giving a grant up: the kernel forgets what it was told under it, and then the cluster hears.

use std::sync::Arc;
use std::time::{Duration, Instant};

use blocking::unblock;
use fuser::{INodeNo, Notifier};

use super::remote::{Local, Remote};
use super::task::{sleep, spawn, unless};
use crate::InodeId;
use crate::coherence::{End, Level, Notice, Request};

/// The kernel counts a time to live in ticks, and rounds up.
const TICKS: Duration = Duration::from_millis(20);

/// After a recall, no grant is taken for so many round trips. The recalling mount's call needs about two.
const YIELDED_ROUND_TRIPS: u32 = 4;
const YIELD_MAX: Duration = Duration::from_secs(1);

/// So many grants are given up at once to make room in the cache.
const EVICTIONS_AT_ONCE: usize = 256;

impl Remote {
    pub(super) fn kernel(&self) -> &Notifier {
        self.kernel.get().expect("set before any task runs")
    }

    pub(super) async fn answer_notice(self: Arc<Self>, Notice { number, inode, end }: Notice) {
        // A kernel that has learnt the size by itself may have a newer byte there than the notice.
        let is_news = |end: &End| {
            let mut local = self.local();
            let told = &local.cache.node(inode).told;
            !told.has_pages || told.size <= Some(end.offset)
        };
        // This may wait for a page-in, which in turn waits while the grant is being given up.
        if let Some(end) = end.filter(is_news) {
            self.extend_in_kernel(inode, end).await;
        }
        self.give_up(inode, Some(number)).await;
    }

    /// Keeps no more of `inode` than its open handles need, and `answers` a notice with that.
    pub(super) async fn give_up(&self, inode: InodeId, answers: Option<u64>) {
        let had_grant = {
            let mut local = self.local();
            let node = local.cache.node(inode);
            node.leaving += 1;
            node.level >= Level::Cached
        };
        if had_grant {
            self.drop_from_kernel(inode).await;
        }
        // A rename can bring further names, so the grant ends in the same step that finds none.
        while !lower_unless_told(&mut self.local(), inode, had_grant && answers.is_some()) {
            self.drop_names(inode).await;
        }
        let started = Instant::now();
        self.release(inode, answers).await;
        if had_grant && answers.is_some() {
            sleep(YIELD_MAX.min(started.elapsed() * YIELDED_ROUND_TRIPS)).await;
        }
        self.announce(|local| local.cache.node(inode).leaving -= 1);
    }

    /// Lowers the cluster's claim to what the mount still has or needs.
    pub(super) async fn release(&self, inode: InodeId, answers: Option<u64>) {
        let request = |local: &mut Local| {
            let now = local.cache.stamp();
            let node = local.cache.node(inode);
            node.lowered = now;
            Some(Request::Release { inode, level: node.level.max(node.needed()), answers })
        };
        // It is refused only if the lease has ended, and the claim with it.
        let _ = self.insist(request).await;
    }

    /// Gives up the grants that were used least lately, if the cache is full.
    pub(super) async fn make_room(self: &Arc<Self>) {
        let oldest = {
            let cache = &mut self.local().cache;
            if cache.is_full() { cache.sweep() } else { Vec::new() }
        };
        for (index, inode) in oldest.into_iter().enumerate() {
            let remote = self.clone();
            let eviction = async move { remote.give_up(inode, None).await };
            if index % EVICTIONS_AT_ONCE == 0 { eviction.await } else { spawn(eviction) }
        }
    }

    /// Drops attributes and pages.
    async fn drop_from_kernel(&self, inode: InodeId) {
        self.until(|local| (local.cache.node(inode).fetching == 0).then_some(())).await;
        let listeners = {
            let listeners = &mut self.local().listeners;
            listeners.drop_old();
            listeners.clone()
        };
        if !listeners.is_empty() {
            unblock(|| listeners.wait()).await;
        }
        // Without a range of pages, this never blocks. It fails if the kernel has dropped the inode.
        let _ = self.kernel().inval_inode(INodeNo(inode.0), -1, 0);
        self.drop_pages(inode).await;
    }

    /// Has the kernel check a directory's names again before it next uses them, or else waits until it will.
    async fn drop_names(&self, directory: InodeId) {
        let (told, ttl) = {
            let mut local = self.local();
            let told = &local.cache.node(directory).told;
            (told.names.clone(), told.name_ttl)
        };
        let (kernel, now) = (self.kernel().clone(), Instant::now());
        let live: Vec<_> = told.iter().filter(|it| *it.1 > now).map(|it| it.0.clone()).collect();
        let expire = move || {
            live.iter()
                .all(|name| kernel.expire_entry(INodeNo(directory.0), name.as_os_str()).is_ok())
        };
        // A kernel before 6.2 cannot expire a name. It could remove it, but would unmount what lies on it.
        let expired = async {
            if !unblock(expire).await {
                std::future::pending::<()>().await;
            }
        };
        unless(sleep(ttl + TICKS), expired).await;
        let mut local = self.local();
        local.cache.node(directory).told.names.retain(|name, until| told.get(name) != Some(until));
    }
}

/// Ends a grant, unless the kernel may still have names under it.
fn lower_unless_told(local: &mut Local, inode: InodeId, is_recalled: bool) -> bool {
    let now = local.cache.stamp();
    let node = local.cache.node(inode);
    let is_done = node.told.names.is_empty();
    if is_done {
        node.lower(now);
        if is_recalled {
            node.backoff.note_loss();
        }
    }
    is_done
}
