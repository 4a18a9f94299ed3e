//! The replies that the kernel keeps: names and attributes, each for as long as its grant allows.
//!
//! They are written under the state's lock, so that no recall comes between the check and the reply.

use std::time::Duration;

use fuser::{
    FileHandle, FopenFlags, Generation, INodeNo, ReplyAttr, ReplyCreate, ReplyDirectoryPlus,
    ReplyEntry,
};

use super::answer::{file_attr, file_type, no_file};
use super::handles::OpenFile;
use super::node::Life;
use super::remote::Local;
use crate::coherence::Stat;
use crate::{Attributes, Entry, InodeId, Kind, Name};

/// Inode numbers are never reused.
const GENERATION: Generation = Generation(0);

/// Reads and writes go past the page cache, and writes to one file need not wait for each other.
pub(super) const DIRECT: FopenFlags =
    FopenFlags::FOPEN_DIRECT_IO.union(FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES);

/// A write may clear these bits, and the kernel would not notice.
const SET_ID_BITS: u16 = 0o6000;

/// Answers for one thread.
pub(super) struct Teller<'a> {
    pub(super) local: &'a mut Local,
    pub(super) thread: u32,
}

impl Teller<'_> {
    pub(super) fn attributes(mut self, reply: ReplyAttr, stat: Stat) {
        let (attributes, ttl) = self.freshest(stat);
        reply.attr(&ttl, &file_attr(attributes));
    }

    pub(super) fn entry(
        mut self,
        reply: ReplyEntry,
        directory: InodeId,
        name: &Name,
        found: Option<Stat>,
    ) {
        let name_ttl = self.name_ttl(directory, name, found.map(|found| found.attributes.inode));
        let found = found.map(|found| self.freshest(found));
        let (attr, ttl) =
            found.map_or((no_file(), Duration::ZERO), |(it, ttl)| (file_attr(it), ttl));
        reply.entry_with_ttls(&ttl, &name_ttl, &attr, GENERATION);
    }

    pub(super) fn created(
        mut self,
        reply: ReplyCreate,
        directory: InodeId,
        name: &Name,
        (made, file): (Stat, OpenFile),
    ) {
        let name_ttl = self.name_ttl(directory, name, Some(made.attributes.inode));
        let (attributes, ttl) = self.freshest(made);
        reply.created_with_ttls(
            &ttl,
            &name_ttl,
            &file_attr(attributes),
            GENERATION,
            FileHandle(file.0),
            DIRECT,
        );
    }

    /// Attributes that the kernel could not keep are left out.
    pub(super) fn listing(
        mut self,
        mut reply: ReplyDirectoryPlus,
        directory: InodeId,
        listed: &[Entry],
    ) {
        for Entry { name, inode, kind, next } in listed {
            let is_current =
                self.local.cached(directory).and_then(|it| it.find(name)) == Some(Some(*inode));
            let stat = is_current.then(|| self.local.cached(*inode)?.stat).flatten();
            let is_full = if let Some(stat) = stat {
                let name_ttl = self.name_ttl(directory, name, Some(*inode));
                let (attributes, ttl) = self.freshest(stat);
                reply.add_with_ttls(
                    *next,
                    name.as_os_str(),
                    &ttl,
                    &name_ttl,
                    &file_attr(attributes),
                    GENERATION,
                )
            } else {
                reply.add_without_attr(INodeNo(inode.0), *next, file_type(*kind), name.as_os_str())
            };
            if is_full {
                break;
            }
        }
        reply.ok();
    }

    /// The cached attributes with their time to live, or else those of `stat` with none.
    fn freshest(&mut self, stat: Stat) -> (Attributes, Duration) {
        let inode = stat.attributes.inode;
        let cached = self.local.cached(inode).and_then(|cached| cached.stat);
        let attributes = cached.unwrap_or(stat).attributes;
        let size = &mut self.local.cache.node(inode).told.size;
        *size = (cached.is_some() || size.is_some()).then_some(attributes.size);
        let may_change_unseen =
            attributes.kind == Kind::File && attributes.permissions & SET_ID_BITS != 0;
        if cached.is_none() || may_change_unseen {
            return (attributes, Duration::ZERO);
        }
        self.local.listeners.note_reply(self.thread);
        (attributes, self.local.session.time_left())
    }

    /// How long the kernel may believe that `name` names `inode`.
    fn name_ttl(&mut self, directory: InodeId, name: &Name, inode: Option<InodeId>) -> Duration {
        let is_current = self.local.cached(directory).and_then(|it| it.find(name)) == Some(inode);
        let node = self.local.cache.node(directory);
        let ttl = node.backoff.name_ttl().min(self.local.session.time_left());
        if !is_current || node.changing > 0 || ttl.is_zero() {
            return Duration::ZERO;
        }
        node.told.add_name(name, Life::new(ttl));
        self.local.listeners.note_reply(self.thread);
        ttl
    }
}
