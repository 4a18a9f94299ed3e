//! What a mount knows of one inode.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::listeners::TAKE_UP_MAX;
use crate::coherence::{Level, Stat};
use crate::{Entry, InodeId, Name};

/// The longest that the kernel may keep a name. It takes one back only under its directory's lock, which a
/// call may hold while it waits for another mount. So a recall may have to wait this long instead.
const NAME_TTL_MAX: Duration = Duration::from_secs(1);

/// Names start with this, and grow with their grant's age: two mounts are likeliest to meet in a new directory.
const NAME_TTL_MIN: Duration = Duration::from_millis(100);

/// A grant that is recalled younger than this has not paid.
const LASTING: Duration = Duration::from_secs(1);

/// The most requests that go to the cluster before a mount asks for a grant again.
const PAUSE_REQUESTS_MAX: u16 = 256;

/// About what a name takes in a table, besides its bytes.
const NAME_BYTES: usize = 96;

/// Orders what happens in a mount, so that a reply can tell what has happened since its request.
pub(super) type Stamp = u64;

#[derive(Default)]
pub(super) struct Node {
    /// The mount's claim. The cluster may know a higher one, and never a lower while the mount trusts it.
    pub(super) level: Level,
    /// How many are open, by their [`Usage`].
    pub(super) handles: [u32; 3],
    pub(super) is_unlinked: bool,
    /// Empty without a grant.
    pub(super) cached: Cached,
    pub(super) told: Told,
    pub(super) backoff: Backoff,
    /// How many of the mount's own changes are under way, and how many tasks are giving the grant up.
    pub(super) changing: u32,
    pub(super) leaving: u32,
    /// What was read before this may be out of date.
    pub(super) changed: Stamp,
    /// A grant that was asked for before this may be gone.
    pub(super) lowered: Stamp,
    pub(super) used: Stamp,
    /// The ranges that the kernel waits for. It keeps their pages locked meanwhile.
    pub(super) page_ins: Vec<Range<u64>>,
    /// How many of those have their grant, and only wait for the data. A recall lets them finish.
    pub(super) fetching: u32,
}

/// What an open file or directory can be used for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Usage {
    /// A directory, or a file that is only appended to. The size that the kernel knows does not matter.
    Sizeless,
    /// Reading or writing.
    OneWay,
    /// Both, and so a mapping that changes the file.
    Mappable,
}

impl Usage {
    pub(super) const ALL: [Self; 3] = [Self::Sizeless, Self::OneWay, Self::Mappable];

    pub(super) fn level(self) -> Level {
        if self == Self::Sizeless { Level::Kept } else { Level::Followed }
    }
}

/// What the mount's own memory has of an inode.
#[derive(Default)]
pub(super) struct Cached {
    pub(super) stat: Option<Stat>,
    /// All of a small file, or a link's target.
    pub(super) contents: Option<Arc<[u8]>>,
    /// Some of a directory's names, and some that it lacks.
    pub(super) names: HashMap<Name, Option<InodeId>>,
    pub(super) has_all_names: bool,
    /// How many names have been looked up in the cluster.
    pub(super) misses: u32,
    /// Parts of its listing, by their offsets.
    pub(super) listings: HashMap<u64, Arc<[Entry]>>,
}

impl Cached {
    /// Nothing if only the cluster can tell.
    pub(super) fn find(&self, name: &Name) -> Option<Option<InodeId>> {
        self.names.get(name).copied().or(self.has_all_names.then_some(None))
    }

    pub(super) fn forget_name(&mut self, name: &Name) {
        self.names.remove(name);
        self.has_all_names = false;
    }

    /// Forgets all that any change may outdate. One that changes names sees to those itself.
    pub(super) fn outdate(&mut self) {
        (self.stat, self.contents, self.listings) = Default::default();
    }

    pub(super) fn bytes(&self) -> usize {
        let listed = self.listings.values().flat_map(|it| it.iter()).map(|entry| &entry.name);
        let names: usize = self.names.keys().chain(listed).map(name_bytes).sum();
        names + self.contents.as_ref().map_or(0, |contents| contents.len())
    }
}

pub(super) fn name_bytes(name: &Name) -> usize {
    NAME_BYTES + name.as_bytes().len()
}

/// What the kernel may have kept of an inode.
#[derive(Default)]
pub(super) struct Told {
    /// Until when, at the latest.
    pub(super) names: HashMap<Name, Instant>,
    /// The longest time to live among those.
    pub(super) name_ttl: Duration,
    pub(super) has_pages: bool,
    /// The file's size there, for as long as the mount hears of its growth.
    pub(super) size: Option<u64>,
}

/// How long the kernel may keep a name.
#[derive(Clone, Copy)]
pub(super) struct Life {
    pub(super) until: Instant,
    ttl: Duration,
}

impl Life {
    /// For a name that is told now.
    pub(super) fn new(ttl: Duration) -> Self {
        Self { until: Instant::now() + ttl + TAKE_UP_MAX, ttl }
    }
}

impl Told {
    pub(super) fn add_name(&mut self, name: &Name, life: Life) {
        if self.names.len() == self.names.capacity() {
            let now = Instant::now();
            self.names.retain(|_, until| *until > now);
            self.names.shrink_to(2 * self.names.len());
            self.names.reserve(self.names.len());
        }
        let until = self.names.entry(name.clone()).or_insert(life.until);
        (*until, self.name_ttl) = (life.until.max(*until), life.ttl.max(self.name_ttl));
    }

    /// Nothing if the kernel surely does not have `name`.
    pub(super) fn name(&self, name: &Name) -> Option<Life> {
        let until = *self.names.get(name)?;
        (until > Instant::now()).then_some(Life { until, ttl: self.name_ttl })
    }
}

/// Keeps a mount from asking again and again for a grant that others recall at once.
#[derive(Default)]
pub(super) struct Backoff {
    granted_at: Option<Instant>,
    /// How many requests the last pause had, and how many of them are left.
    pause: u16,
    left: u16,
}

impl Backoff {
    /// Counts a request that goes to the cluster, and says whether it should ask for a grant.
    pub(super) fn is_over(&mut self) -> bool {
        let is_over = self.left == 0;
        self.left = self.left.saturating_sub(1);
        is_over
    }

    pub(super) fn note_grant(&mut self) {
        self.granted_at = Some(Instant::now());
    }

    /// For a grant that is recalled, or was refused.
    pub(super) fn note_loss(&mut self) {
        let has_paid = self.granted_at.take().is_some_and(|since| since.elapsed() >= LASTING);
        self.pause = if has_paid { 2 } else { (2 * self.pause).clamp(2, PAUSE_REQUESTS_MAX) };
        self.left = self.pause;
    }

    /// How long the kernel may keep one of the directory's names.
    pub(super) fn name_ttl(&self) -> Duration {
        match self.granted_at.map(|since| since.elapsed()) {
            Some(age) if self.pause == 0 || age >= LASTING => age.clamp(NAME_TTL_MIN, NAME_TTL_MAX),
            _ => Duration::ZERO,
        }
    }
}

impl Node {
    pub(super) fn has_grant(&self) -> bool {
        self.level >= Level::Cached && self.leaving == 0
    }

    /// The claim that its open handles need.
    pub(super) fn needed(&self) -> Level {
        let open = Usage::ALL.into_iter().filter(|&usage| self.handles[usage as usize] > 0);
        open.map(Usage::level).max().unwrap_or_default()
    }

    /// The claim under which the kernel may have its pages.
    pub(super) fn needed_for_pages(&self) -> Level {
        if self.handles[Usage::Mappable as usize] > 0 { Level::Mapped } else { Level::Cached }
    }

    /// Keeps no more than its handles need. The kernel must have nothing that takes a grant.
    pub(super) fn lower(&mut self, now: Stamp) {
        (self.level, self.lowered) = (self.level.min(self.needed()), now);
        self.cached = Cached::default();
        let size = self.told.size.filter(|_| self.level == Level::Followed);
        self.told = Told { size, ..Told::default() };
    }

    pub(super) fn is_idle(&self) -> bool {
        self.needed() == Level::None && self.changing == 0 && self.leaving == 0
    }
}
