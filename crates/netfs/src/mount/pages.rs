//! The kernel's page cache, which `read` and `write` pass by, and which `mmap` and `splice` use.
//!
//! The kernel does not say when a file is mapped or a page is changed, but it must ask for each page. So a
//! mount that could change the page gets it only under a grant that no other mount shares.

use std::ops::Range;

use blocking::unblock;
use fuser::{Errno, INodeNo, ReplyData};

use super::answer::Answer;
use super::listeners::TAKE_UP_MAX;
use super::node::Stamp;
use super::reads::Data;
use super::remote::{Local, Remote};
use super::task::{sleep, unless};
use crate::InodeId;
use crate::coherence::End;

impl Remote {
    /// Gives the kernel the pages that `thread` waits for.
    pub(super) async fn page_in(
        &self,
        inode: InodeId,
        offset: u64,
        bytes: u32,
        thread: u32,
        reply: ReplyData,
    ) {
        let range = offset..offset.saturating_add(bytes.into());
        self.announce(|local| local.cache.node(inode).page_ins.push(range.clone()));
        let mut reply = Some(reply);
        while reply.is_some() {
            let granted = self.start_fetching(inode).await;
            let fetched = match granted {
                Ok(_) => self.read(inode, offset, bytes, false).await,
                Err(errno) => Err(errno),
            };
            self.announce(|local| {
                local.cache.node(inode).fetching -= u32::from(granted.is_ok());
                if fetched.is_err()
                    || granted.is_ok_and(|since| may_have_pages(local, inode, since))
                {
                    finish_page_in(local, inode, &range, thread, &fetched);
                    if let Some(reply) = reply.take() {
                        reply.answer(fetched);
                    }
                }
            });
        }
    }

    /// Gets the grant for a page-in, and keeps recalls off until its data is there.
    async fn start_fetching(&self, inode: InodeId) -> Result<Stamp, Errno> {
        loop {
            let start = |local: &mut Local| {
                let (now, is_trusted) = (local.cache.stamp(), local.session.is_trusted());
                let node = local.cache.node(inode);
                let level = node.needed_for_pages();
                let has_grant = node.has_grant() && node.level >= level && is_trusted;
                node.fetching += u32::from(has_grant);
                (node.leaving == 0).then_some(if has_grant { Ok(now) } else { Err(level) })
            };
            match unless(self.timeout(), self.until(start)).await.ok_or(Errno::EIO)? {
                Ok(now) => return Ok(now),
                Err(level) => self.claim(inode, level, false).await?,
            };
        }
    }

    /// Has the kernel write a file's changed pages back, and drop all. No page-in may be served meanwhile.
    ///
    /// It would wait for ever at a page that it is asking for, so those are left out. They hold nothing
    /// yet. When it asks for a further one, that attempt may be stuck, and another one starts.
    pub(super) async fn drop_pages(&self, inode: InodeId) {
        loop {
            let awaited = match self.local().cache.node(inode) {
                node if node.told.has_pages => node.page_ins.clone(),
                _ => return,
            };
            let (kernel, gaps) = (self.kernel().clone(), gaps(awaited.clone()));
            let dropped = unblock(move || {
                for Range { start, end } in gaps {
                    // A length of 0 stands for all the rest.
                    let bytes = if end == u64::MAX { 0 } else { end - start };
                    let _ = kernel.inval_inode(INodeNo(inode.0), start as i64, bytes as i64);
                }
            });
            let has_further = |local: &mut Local| {
                local
                    .cache
                    .node(inode)
                    .page_ins
                    .iter()
                    .any(|it| !awaited.contains(it))
                    .then_some(())
            };
            if unless(self.until(has_further), dropped).await.is_some() {
                return;
            }
        }
    }

    /// Makes the kernel's size of a file reach `end`. It cuts `sendfile`, `copy_file_range` and asynchronous
    /// reads off at that size, and appends there for `RWF_APPEND`, all without asking.
    pub(super) async fn extend_in_kernel(&self, inode: InodeId, End { offset, byte }: End) {
        let kernel = self.kernel().clone();
        // These fail if the kernel has dropped the inode. The byte's page must not stay.
        let stored = unblock(move || {
            let _ = kernel.store(INodeNo(inode.0), offset, &[byte]);
            let _ = kernel.inval_inode(INodeNo(inode.0), offset as i64, 1);
        });
        // The size is raised first. The rest may wait for a page-in, and that for the caller.
        unless(sleep(TAKE_UP_MAX), stored).await;
    }
}

/// Whether the grant that a page-in had at `since` still holds, and is enough for the handles of now.
fn may_have_pages(local: &mut Local, inode: InodeId, since: Stamp) -> bool {
    let node = local.cache.node(inode);
    node.lowered < since && node.level >= node.needed_for_pages() && local.session.is_trusted()
}

fn finish_page_in(
    local: &mut Local,
    inode: InodeId,
    range: &Range<u64>,
    thread: u32,
    fetched: &Result<Data, Errno>,
) {
    let node = local.cache.node(inode);
    node.page_ins.iter().position(|it| it == range).map(|index| node.page_ins.swap_remove(index));
    node.told.has_pages |= fetched.is_ok();
    // A recall then leaves the thread time to use the page.
    local.listeners.note_reply(thread);
}

/// All the offsets outside `ranges`.
fn gaps(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_by_key(|range| range.start);
    let (mut gaps, mut start) = (Vec::new(), 0);
    for range in ranges {
        gaps.push(start..range.start);
        start = start.max(range.end);
    }
    gaps.push(start..u64::MAX);
    gaps.retain(|gap| !gap.is_empty());
    gaps
}
