//! Tells each group which marker it needs. This never waits for execution, which waits for markers.
//!
//! A marker may be proposed while its batch of `all` is still being decided, so that the two rounds
//! overlap. It then covers whatever is decided in those slots. If the batch is lost with its
//! coordinator, the replicas that stand at the marker have the next one fill them.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use crossbeam_utils::CachePadded;
use psmr_paxos::{Slot, Stream};

use crate::groups::Groups;
use crate::sync::Doorbell;
use crate::wire::BatchHeader;

/// What passes between worker 0, which hosts `all`, and the others.
pub(crate) struct WantedMarkers {
    groups: Box<[CachePadded<WantedMarker>]>,
    learning: CachePadded<AtomicBool>,
    /// A stream that this node coordinates wants a fence.
    fence: CachePadded<AtomicBool>,
    /// The furthest marker at which a worker has stood.
    awaited: CachePadded<AtomicU64>,
}

/// Each side writes its field and then reads the other's, so a new coordinator misses no marker.
#[derive(Default)]
struct WantedMarker {
    /// Would cover every batch so far that names the group.
    slot: AtomicU64,
    /// Only then is the worker woken for it.
    coordinates: AtomicBool,
}

impl WantedMarkers {
    pub(crate) fn new(groups: usize) -> Self {
        let groups = (0..groups).map(|_| CachePadded::default()).collect();
        let (fence, awaited) = Default::default();
        Self { groups, learning: CachePadded::new(true.into()), fence, awaited }
    }

    /// The marker that `group` needs, if this node `coordinates` its stream.
    pub(crate) fn marker(&self, group: usize, coordinates: bool) -> Option<Slot> {
        let wanted = &self.groups[group];
        if wanted.coordinates.load(Relaxed) != coordinates {
            wanted.coordinates.store(coordinates, SeqCst);
        }
        coordinates.then(|| wanted.slot.load(SeqCst))
    }

    /// Takes note that a worker stands at `marker`.
    pub(crate) fn await_slots(&self, marker: Slot) {
        if self.awaited.load(Relaxed) < marker {
            self.awaited.fetch_max(marker, Relaxed);
        }
    }

    pub(crate) fn awaited(&self) -> Slot {
        self.awaited.load(Relaxed)
    }

    pub(crate) fn want_fence(&self) {
        self.fence.store(true, Relaxed);
    }

    pub(crate) fn take_fence(&self) -> bool {
        self.fence.load(Relaxed) && self.fence.swap(false, Relaxed)
    }

    /// Whether this node learns what `all` decides. If not, it would withhold markers.
    pub(crate) fn is_learning(&self) -> bool {
        self.learning.load(Relaxed)
    }
}

/// Worker 0's end.
#[derive(Default)]
pub(crate) struct Markers {
    /// The decided batches before this slot are covered.
    noted: Slot,
    /// So were the votes before this, although other batches may take their slots.
    foreseen: Slot,
}

impl Markers {
    /// Calls for the markers of what `all` has decided, and if they `may_be_early` of what it is
    /// about to.
    pub(crate) fn note(
        &mut self,
        all: &Stream,
        may_be_early: impl FnOnce() -> bool,
        wanted: &WantedMarkers,
        doorbells: &[Arc<Doorbell>],
    ) {
        if wanted.is_learning() != all.is_learning() {
            wanted.learning.store(all.is_learning(), Relaxed);
        }
        let decided = std::mem::replace(&mut self.noted, all.decided())..all.decided();
        let mut raised = raise(all, decided, wanted);
        let imminent = self.foreseen.max(all.decided())..all.imminent();
        if !imminent.is_empty() && may_be_early() {
            self.foreseen = imminent.end;
            raised = raised.union(raise(all, imminent, wanted));
        }
        let coordinated = raised.iter().filter(|&it| wanted.groups[it].coordinates.load(SeqCst));
        coordinated.for_each(|group| doorbells[group].ring());
    }
}

/// Has the wanted markers cover the batches in `slots`. Returns the groups for which that is news.
fn raise(all: &Stream, slots: Range<Slot>, wanted: &WantedMarkers) -> Groups {
    let everyone = Groups::first(wanted.groups.len());
    let (mut seen, mut raised) = (Groups::default(), Groups::default());
    for slot in slots.rev() {
        // Slots that this node never saw, or has forgotten, may have named anyone.
        let named =
            all.voted_batch(slot).map_or(everyone, |it| BatchHeader::destinations(it, everyone));
        for group in named.iter().filter(|&group| !seen.contains(group)) {
            if wanted.groups[group].slot.fetch_max(slot + 1, SeqCst) <= slot {
                raised = raised.union(Groups::one(group));
            }
        }
        seen = seen.union(named);
        if seen == everyone {
            break;
        }
    }
    raised
}
