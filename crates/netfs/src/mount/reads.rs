//! The calls that change nothing: from the cache, or else from the cluster and into the cache.

use std::sync::Arc;

use fuser::Errno;

use super::node::{Cached, name_bytes};
use super::remote::{Remote, plain};
use crate::coherence::{Level, Request, Stat};
use crate::limits::{CACHED_FILE_BYTES_MAX, ENTRY_BYTES, LISTING_ENTRIES_MAX};
use crate::{Command, Entry, Error, InodeId, Listing, Name, Packed, Reply};

/// How often a call starts again because another mount took a name away in the middle of it.
pub(super) const ATTEMPTS_MAX: usize = 16;

/// A program that has looked up so many of a directory's names will likely want the rest.
const MISSES_BEFORE_LISTING: u32 = 4;

/// The size of the largest directory whose listing is cached, and brings grants on its entries.
const CACHED_DIRECTORY_BYTES_MAX: u64 = 32_768 * ENTRY_BYTES;

impl Remote {
    pub(super) async fn stat(&self, inode: InodeId) -> Result<Stat, Errno> {
        let wants_grant = {
            let mut local = self.local();
            if let Some(stat) = local.cached(inode).and_then(|cached| cached.stat) {
                return Ok(stat);
            }
            local.wants_grant(inode)
        };
        self.claim(inode, Level::None, wants_grant).await
    }

    pub(super) async fn claim(
        &self,
        inode: InodeId,
        level: Level,
        wants_grant: bool,
    ) -> Result<Stat, Errno> {
        let stats = self.claim_all(vec![inode], level, wants_grant).await?;
        stats.first().copied().flatten().ok_or(Errno::ESTALE)
    }

    async fn claim_all(
        &self,
        inodes: Vec<InodeId>,
        level: Level,
        wants_grants: bool,
    ) -> Result<Vec<Option<Stat>>, Errno> {
        let sent = self.local().cache.stamp();
        let stats: Vec<Option<Stat>> =
            self.ask(Request::Claim { inodes, level, wants_grants }).await?;
        let cache = &mut self.local().cache;
        for &stat in stats.iter().flatten() {
            cache.accept(stat, sent);
            if wants_grants && stat.level < Level::Cached {
                cache.node(stat.attributes.inode).backoff.note_loss();
            }
        }
        Ok(stats)
    }

    /// A read that is never cached.
    pub(super) async fn query<T: TryFrom<Reply>>(&self, command: Command) -> Result<T, Errno> {
        loop {
            match (self.ask(plain(command.clone())).await, command.inodes().first()) {
                // Claiming a grant has the other mount write its pages back.
                (Err(errno), Some(&inode)) if errno == Error::MappedElsewhere.into() => {
                    self.claim(inode, Level::Cached, false).await?;
                }
                (result, _) => return result,
            }
        }
    }

    /// Nothing if there is no such name.
    pub(super) async fn lookup(
        &self,
        directory: InodeId,
        name: &Name,
    ) -> Result<Option<Stat>, Errno> {
        name.check_as_entry()?;
        for _ in 0..ATTEMPTS_MAX {
            let Some(inode) = self.find(directory, name).await? else { return Ok(None) };
            match self.stat(inode).await {
                Err(Errno::ESTALE) => {}
                result => return result.map(Some),
            }
        }
        Err(Errno::ESTALE)
    }

    async fn find(&self, directory: InodeId, name: &Name) -> Result<Option<InodeId>, Errno> {
        let known = || self.local().cached(directory)?.find(name);
        if let Some(found) = known() {
            return Ok(found);
        }
        self.ask_for_grant(directory).await?;
        let is_time_to_list = self.local().cached(directory).is_some_and(|cached| {
            cached.misses = cached.misses.saturating_add(1);
            cached.misses == MISSES_BEFORE_LISTING
        });
        if is_time_to_list && self.is_cached_whole(directory).await? {
            self.list(directory, 0, LISTING_ENTRIES_MAX as u32).await?;
        }
        if let Some(found) = known() {
            return Ok(found);
        }
        let sent = self.local().cache.stamp();
        let found = match self.query(Command::Lookup { directory, name: name.clone() }).await {
            Err(Errno::ENOENT) => None,
            result => Some(result?),
        };
        if let Some(cached) = self.local().cache.keep(directory, sent, name_bytes(name)) {
            cached.names.insert(name.clone(), found);
        }
        Ok(found)
    }

    /// At least `entries` of a directory from `offset` on, if it has so many. If the directory is cached,
    /// so are their attributes afterwards.
    pub(super) async fn list(
        &self,
        inode: InodeId,
        offset: u64,
        entries: u32,
    ) -> Result<Arc<[Entry]>, Errno> {
        self.ask_for_grant(inode).await?;
        if !self.is_cached_whole(inode).await? {
            return self.read_listing(inode, offset, entries).await;
        }
        let known = self.local().cached(inode).and_then(|it| it.listings.get(&offset).cloned());
        let listed = match known {
            Some(listed) => listed,
            None => {
                self.cache_listing(inode, offset, entries.min(LISTING_ENTRIES_MAX as u32)).await?
            }
        };
        let ungranted: Vec<InodeId> = {
            let mut local = self.local();
            children(&listed).map(|entry| entry.inode).filter(|&it| local.wants_grant(it)).collect()
        };
        if !ungranted.is_empty() {
            self.claim_all(ungranted, Level::None, true).await?;
        }
        Ok(listed)
    }

    async fn cache_listing(
        &self,
        inode: InodeId,
        offset: u64,
        entries: u32,
    ) -> Result<Arc<[Entry]>, Errno> {
        let sent = self.local().cache.stamp();
        let listed = self.read_listing(inode, offset, entries).await?;
        let bytes = listed.iter().map(|entry| 2 * name_bytes(&entry.name)).sum();
        if let Some(cached) = self.local().cache.keep(inode, sent, bytes) {
            let is_last = listed.len() < entries as usize;
            cached.names.extend(children(&listed).map(|it| (it.name.clone(), Some(it.inode))));
            cached.has_all_names |= offset == 0 && is_last;
            cached.listings.insert(offset, listed.clone());
            cached
                .listings
                .extend(listed.last().filter(|_| is_last).map(|it| (it.next, Arc::default())));
        }
        Ok(listed)
    }

    async fn read_listing(
        &self,
        inode: InodeId,
        offset: u64,
        entries: u32,
    ) -> Result<Arc<[Entry]>, Errno> {
        let listing: Listing = self.query(Command::Readdir { inode, offset, entries }).await?;
        Ok(listing.entries().map_err(|_| Errno::EIO)?.into())
    }

    async fn ask_for_grant(&self, inode: InodeId) -> Result<(), Errno> {
        if self.local().wants_grant(inode) {
            self.claim(inode, Level::None, true).await?;
        }
        Ok(())
    }

    async fn is_cached_whole(&self, directory: InodeId) -> Result<bool, Errno> {
        let has_grant = self.local().cached(directory).is_some();
        Ok(has_grant && self.stat(directory).await?.attributes.size <= CACHED_DIRECTORY_BYTES_MAX)
    }

    pub(super) async fn readlink(&self, inode: InodeId) -> Result<Data, Errno> {
        if let Some(target) = self.local().cached(inode).and_then(|it| it.contents.clone()) {
            return Ok(Data::whole(target));
        }
        let sent = self.local().cache.stamp();
        let target: Arc<[u8]> =
            self.query::<Name>(Command::Readlink { inode }).await?.as_bytes().into();
        if let Some(cached) = self.local().cache.keep(inode, sent, target.len()) {
            cached.contents = Some(target.clone());
        }
        Ok(Data::whole(target))
    }

    /// With `fills_cache`, it fetches all of a small file. That would not pay where each read follows a write.
    pub(super) async fn read(
        &self,
        inode: InodeId,
        offset: u64,
        bytes: u32,
        fills_cache: bool,
    ) -> Result<Data, Errno> {
        let (size, sent) = {
            let mut local = self.local();
            if local.locks.has_lost(inode) {
                return Err(Errno::EIO);
            }
            let size = match local.cached(inode) {
                Some(Cached { contents: Some(all), .. }) => {
                    return Ok(Data::Part { all: all.clone(), offset, bytes });
                }
                cached => cached.and_then(|it| it.stat).map(|stat| stat.attributes.size),
            };
            (size, local.cache.stamp())
        };
        if size.is_some_and(|size| offset >= size) {
            return Ok(Data::whole(Arc::default()));
        }
        if fills_cache && size.is_some_and(|size| size <= CACHED_FILE_BYTES_MAX.into()) {
            // One byte more shows that the file has not grown past the limit meanwhile.
            let read = Command::Read { inode, offset: 0, bytes: CACHED_FILE_BYTES_MAX + 1 };
            let all: Arc<[u8]> =
                self.query::<Packed>(read).await?.unpack().map_err(|_| Errno::EIO)?.into();
            if all.len() <= CACHED_FILE_BYTES_MAX as usize {
                if let Some(cached) = self.local().cache.keep(inode, sent, all.len()) {
                    cached.contents = Some(all.clone());
                }
                return Ok(Data::Part { all, offset, bytes });
            }
        }
        self.query(Command::Read { inode, offset, bytes }).await.map(Data::Packed)
    }

    pub(super) async fn getxattr(&self, inode: InodeId, name: Name) -> Result<Packed, Errno> {
        name.check_as_xattr()?;
        if self.lacks_xattrs(inode) {
            return Err(Error::NoXattr.into());
        }
        self.query(Command::Getxattr { inode, name }).await
    }

    pub(super) async fn listxattr(&self, inode: InodeId) -> Result<Vec<Name>, Errno> {
        if self.lacks_xattrs(inode) {
            Ok(Vec::new())
        } else {
            self.query(Command::Listxattr { inode }).await
        }
    }

    fn lacks_xattrs(&self, inode: InodeId) -> bool {
        self.local().cached(inode).and_then(|it| it.stat).is_some_and(|stat| !stat.has_xattrs)
    }
}

/// The bytes that a read has found.
pub(super) enum Data {
    Packed(Packed),
    /// As much of a range as lies in `all`.
    Part {
        all: Arc<[u8]>,
        offset: u64,
        bytes: u32,
    },
}

impl Data {
    fn whole(all: Arc<[u8]>) -> Self {
        Self::Part { all, offset: 0, bytes: u32::MAX }
    }
}

/// All but `.` and `..`.
fn children(listed: &[Entry]) -> impl Iterator<Item = &Entry> {
    listed.iter().filter(|entry| !matches!(entry.name.as_bytes(), b"." | b".."))
}
