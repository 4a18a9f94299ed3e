//! Opening and closing, which take no command while the mount has a claim anyway.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use fuser::Errno;

use super::node::Usage;
use super::reads::ATTEMPTS_MAX;
use super::remote::Remote;
use super::task::spawn;
use crate::coherence::{Level, Stat};
use crate::{Command, InodeId, Kind, NewEntry};

/// An open file or directory. Its number also tells its usage.
#[derive(Clone, Copy)]
pub(super) struct OpenFile(pub(super) u64);

impl OpenFile {
    const USAGES: u64 = Usage::ALL.len() as u64;

    fn new(usage: Usage) -> Self {
        static OPENED: AtomicU64 = AtomicU64::new(1);
        Self(OPENED.fetch_add(1, Relaxed) * Self::USAGES + usage as u64)
    }

    pub(super) fn usage(self) -> Usage {
        Usage::ALL[(self.0 % Self::USAGES) as usize]
    }
}

impl Usage {
    /// For a file that is opened with `flags`.
    pub(super) fn of(flags: i32) -> Self {
        match flags & libc::O_ACCMODE {
            libc::O_RDWR => Self::Mappable,
            libc::O_WRONLY if flags & libc::O_APPEND != 0 => Self::Sizeless,
            _ => Self::OneWay,
        }
    }
}

impl Remote {
    pub(super) async fn open(
        self: &Arc<Self>,
        inode: InodeId,
        usage: Usage,
    ) -> Result<OpenFile, Errno> {
        // Counted first, so that a recall in between leaves the claim that it needs.
        self.local().cache.node(inode).handles[usage as usize] += 1;
        let file = OpenFile::new(usage);
        while !self.has_claim_for(inode, usage) {
            self.claim_for_handles(inode).await.inspect_err(|_| self.close(inode, file))?;
        }
        Ok(file)
    }

    fn has_claim_for(&self, inode: InodeId, usage: Usage) -> bool {
        let mut local = self.local();
        let is_trusted = local.session.is_trusted();
        let node = local.cache.node(inode);
        let knows_size = usage == Usage::Sizeless || node.told.size.is_some();
        node.level >= usage.level() && knows_size && (is_trusted || node.level < Level::Cached)
    }

    /// Claims what an inode's handles need, and has the kernel catch up with the file's size.
    pub(super) async fn claim_for_handles(&self, inode: InodeId) -> Result<(), Errno> {
        let (epoch, level, wants_grant) = {
            let mut local = self.local();
            (local.session.epoch, local.cache.node(inode).needed(), local.wants_grant(inode))
        };
        let stat = self.claim(inode, level, wants_grant).await?;
        let told = self.local().cache.node(inode).told.size;
        let is_behind = level == Level::Followed && told < Some(stat.attributes.size);
        if let Some(end) = stat.end.filter(|_| is_behind) {
            self.extend_in_kernel(inode, end).await;
        }
        let mut local = self.local();
        if local.session.epoch == epoch {
            let node = local.cache.node(inode);
            node.level = node.level.max(level.min(node.needed()));
            if is_behind && node.level >= Level::Followed {
                node.told.size = Some(stat.attributes.size);
            }
        }
        Ok(())
    }

    pub(super) fn close(self: &Arc<Self>, inode: InodeId, file: OpenFile) {
        let mut local = self.local();
        let node = local.cache.node(inode);
        let handles = &mut node.handles[file.usage() as usize];
        *handles = handles.saturating_sub(1);
        if node.needed() != Level::None {
            return;
        }
        // The kernel has written any pages back, and drops them when the file is next opened.
        node.told.has_pages = false;
        let (level, keeps_grant) = (node.level, node.has_grant() && !node.is_unlinked);
        node.level = level.min(Level::Cached);
        drop(local);
        let remote = self.clone();
        if !keeps_grant {
            spawn(async move { remote.give_up(inode, None).await });
        } else if level == Level::Mapped {
            spawn(async move { remote.release(inode, None).await });
        }
    }

    /// Opens with `O_CREAT`. The kernel has found the name free, but another mount may be quicker.
    pub(super) async fn create(
        self: &Arc<Self>,
        entry: &NewEntry,
        flags: i32,
    ) -> Result<(Stat, OpenFile), Errno> {
        for _ in 0..ATTEMPTS_MAX {
            let make = Command::Mknod { entry: entry.clone(), kind: Kind::File, device: 0 };
            let opened = match self.add_name(entry.directory, &entry.name, make).await {
                Err(Errno::EEXIST) if flags & libc::O_EXCL == 0 => {
                    self.open_found(entry, flags).await
                }
                made => self.open_made(made?, flags).await,
            };
            if !matches!(opened, Err(Errno::ESTALE | Errno::EACCES)) {
                return opened;
            }
        }
        // This has the kernel look the name up again, and apply its own rules to what it finds.
        Err(Errno::ESTALE)
    }

    async fn open_made(
        self: &Arc<Self>,
        made: Stat,
        flags: i32,
    ) -> Result<(Stat, OpenFile), Errno> {
        let inode = made.attributes.inode;
        if let node = self.local().cache.node(inode)
            && node.has_grant()
        {
            // The kernel gets the size with the reply.
            node.told.size.get_or_insert(0);
        }
        Ok((made, self.open(inode, Usage::of(flags)).await?))
    }

    /// Does what the kernel would have done, had it known of the file.
    async fn open_found(
        self: &Arc<Self>,
        entry: &NewEntry,
        flags: i32,
    ) -> Result<(Stat, OpenFile), Errno> {
        let found = self.lookup(entry.directory, &entry.name).await?.map(|found| found.attributes);
        let found = found.filter(|found| found.kind == Kind::File).ok_or(Errno::ESTALE)?;
        let (inode, truncates) = (found.inode, flags & libc::O_TRUNC != 0);
        let reads = flags & libc::O_ACCMODE != libc::O_WRONLY;
        let writes = flags & libc::O_ACCMODE != libc::O_RDONLY || truncates;
        if !found.permit(entry.owner, u8::from(reads) << 2 | u8::from(writes) << 1) {
            return Err(Errno::EACCES);
        }
        let file = self.open(inode, Usage::of(flags)).await?;
        let stat = match truncates {
            true => self.change(Command::Truncate { inode, size: 0 }).await,
            false => self.stat(inode).await,
        };
        Ok((stat.inspect_err(|_| self.close(inode, file))?, file))
    }
}
