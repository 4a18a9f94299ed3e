//! The inodes that a mount knows, and which replies it may keep.

use std::collections::HashMap;

use super::node::{Cached, Node, Stamp};
use crate::InodeId;
use crate::coherence::{Level, Stat};
use crate::limits::CACHE_BYTES_MAX;

/// What a node takes in a table that is half full.
const NODE_BYTES: usize = 2 * size_of::<(InodeId, Node)>();

#[derive(Default)]
pub(super) struct Cache {
    nodes: HashMap<InodeId, Node>,
    clock: Stamp,
    /// Stands in for the stamps of the nodes that were removed.
    swept: Stamp,
    /// What it took at the last sweep, and all that has been added since.
    bytes: usize,
}

impl Cache {
    pub(super) fn stamp(&mut self) -> Stamp {
        self.clock += 1;
        self.clock
    }

    pub(super) fn node(&mut self, inode: InodeId) -> &mut Node {
        let node = self.nodes.entry(inode).or_insert_with(|| {
            self.bytes += NODE_BYTES;
            Node { changed: self.swept, lowered: self.swept, ..Node::default() }
        });
        node.used = self.clock;
        node
    }

    pub(super) fn nodes(&self) -> impl Iterator<Item = (InodeId, &Node)> {
        self.nodes.iter().map(|(&inode, node)| (inode, node))
    }

    pub(super) fn is_full(&self) -> bool {
        self.bytes > CACHE_BYTES_MAX
    }

    /// Where to keep `bytes` from a read that was sent at `sent`, if the grant has covered it throughout.
    pub(super) fn keep(
        &mut self,
        inode: InodeId,
        sent: Stamp,
        bytes: usize,
    ) -> Option<&mut Cached> {
        let has_room = bytes == 0 || !self.is_full();
        let node = self.nodes.get_mut(&inode)?;
        let is_fresh = node.has_grant() && node.changing == 0 && node.changed <= sent;
        (is_fresh && has_room).then(|| {
            self.bytes += bytes;
            &mut node.cached
        })
    }

    /// Takes any grant that `stat` shows, and keeps `stat` under it. Its request was sent at `sent`, and
    /// named the inode, so that it came after all earlier releases.
    pub(super) fn accept(&mut self, stat: Stat, sent: Stamp) {
        let (inode, now) = (stat.attributes.inode, self.stamp());
        let node = self.node(inode);
        node.is_unlinked |= stat.attributes.links == 0;
        let is_new = node.level < Level::Cached;
        if stat.level >= Level::Cached && node.lowered < sent && node.leaving == 0 {
            node.level = node.level.max(stat.level);
        }
        if let Some(cached) = self.keep(inode, sent, 0) {
            cached.stat = Some(stat);
        }
        let node = self.node(inode);
        if is_new && node.level >= Level::Cached {
            node.changed = now;
            node.backoff.note_grant();
        }
    }

    /// Notes that the mount is about to change `inodes`.
    pub(super) fn start_change(&mut self, inodes: &[InodeId]) -> Stamp {
        let now = self.stamp();
        for &inode in inodes {
            let node = self.node(inode);
            (node.changing, node.changed) = (node.changing + 1, now);
            node.cached.outdate();
        }
        now
    }

    /// Notes the reply. Until [`outdate_reads`](Self::outdate_reads), it can be [kept](Self::keep) for the
    /// inodes to which nothing else has happened since `sent`. The others lose all that is cached.
    pub(super) fn end_change(&mut self, inodes: &[InodeId], sent: Stamp) {
        for &inode in inodes {
            let node = self.node(inode);
            node.changing -= 1;
            if node.changing > 0 || node.changed != sent {
                node.cached = Cached::default();
            }
        }
    }

    /// Refuses whatever the reads of `inode` that are under way will bring.
    pub(super) fn outdate_reads(&mut self, inode: InodeId) -> &mut Node {
        let now = self.stamp();
        let node = self.node(inode);
        node.changed = now;
        node
    }

    /// Drops every grant at once. The kernel must have nothing that takes one.
    pub(super) fn lower_all(&mut self) {
        self.swept = self.stamp();
        self.nodes.values_mut().for_each(|node| node.lower(self.swept));
    }

    /// For a new lease, which has no claims.
    pub(super) fn forget_claims(&mut self) {
        self.nodes.values_mut().for_each(|node| node.level = Level::None);
    }

    /// Removes the nodes that stand for nothing, and picks grants to give up until a quarter is free.
    pub(super) fn sweep(&mut self) -> Vec<InodeId> {
        self.swept = self.stamp();
        self.nodes.retain(|_, node| node.level != Level::None || !node.is_idle());
        let weigh =
            |(inode, node): (_, &Node)| (node.used, inode, NODE_BYTES + node.cached.bytes());
        let mut granted: Vec<_> =
            self.nodes().filter(|(_, it)| it.has_grant()).map(weigh).collect();
        granted.sort_unstable();
        self.bytes = granted.iter().map(|&(_, _, bytes)| bytes).sum();
        let mut oldest = Vec::new();
        for (_, inode, bytes) in granted {
            if self.bytes > CACHE_BYTES_MAX / 4 * 3 {
                self.bytes -= bytes;
                oldest.push(inode);
            }
        }
        oldest
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Owner;
    use crate::state::{Body, Inode};

    fn granted(inode: InodeId) -> Stat {
        let file = Inode::new(Body::File(Default::default()), 0, Owner::ROOT, Default::default());
        Stat {
            attributes: file.attributes(inode),
            level: Level::Cached,
            has_xattrs: false,
            end: None,
        }
    }

    #[test]
    fn a_reply_is_not_kept_if_a_recall_or_a_change_has_passed_it() {
        let (mut cache, inode) = (Cache::default(), InodeId(2));
        let (sent, now) = (cache.stamp(), cache.stamp());
        cache.node(inode).lower(now);
        cache.accept(granted(inode), sent);
        assert!(!cache.node(inode).has_grant());

        let (before_the_grant, sent) = (cache.stamp(), cache.stamp());
        cache.accept(granted(inode), sent);
        assert!(cache.keep(inode, before_the_grant, 0).is_none());
        let read = cache.stamp();
        assert!(cache.keep(inode, read, 0).is_some_and(|cached| cached.stat.is_some()));

        let [first, second] = [(); 2].map(|()| cache.start_change(&[inode]));
        for sent in [second, first] {
            cache.end_change(&[inode], sent);
            assert!(cache.keep(inode, sent, 0).is_none());
            cache.outdate_reads(inode);
        }
        assert!(cache.keep(inode, read, 0).is_none());
    }

    #[test]
    fn a_full_cache_takes_no_more_and_gives_up_what_was_used_least_lately() {
        let (mut cache, contents) =
            (Cache::default(), std::sync::Arc::<[u8]>::from(vec![0; 1 << 20]));
        let fill = |number: &u64| {
            let (inode, sent) = (InodeId(*number), cache.stamp());
            cache.accept(granted(inode), sent);
            let sent = cache.stamp();
            cache
                .keep(inode, sent, contents.len())
                .map(|it| it.contents = Some(contents.clone()))
                .is_some()
        };
        let files = (1..1000).take_while(fill).count();
        assert_eq!(files, CACHE_BYTES_MAX >> 20);
        cache.node(InodeId(1));
        assert_eq!(cache.sweep(), Vec::from_iter((2..=66).map(InodeId)));
        assert!(!cache.is_full());
    }
}
