//! Tells each group which marker it needs. This never waits for execution, which waits for markers.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crossbeam_utils::CachePadded;
use psmr_paxos::{Slot, Stream};

use crate::groups::Groups;
use crate::sync::Doorbell;
use crate::wire::BatchHeader;

/// What worker 0, which hosts `all`, publishes about it.
pub(crate) struct WantedMarkers {
    /// For each group: the marker that would cover every decided batch that names it.
    markers: Box<[CachePadded<AtomicU64>]>,
    learning: CachePadded<AtomicBool>,
    /// The other way: a stream that this node coordinates wants a fence.
    fence: CachePadded<AtomicBool>,
}

impl WantedMarkers {
    pub(crate) fn new(groups: usize) -> Self {
        let markers = (0..groups).map(|_| CachePadded::default()).collect();
        Self { markers, learning: CachePadded::new(true.into()), fence: CachePadded::default() }
    }

    pub(crate) fn marker(&self, group: usize) -> Slot {
        self.markers[group].load(Relaxed)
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
    /// The batches before this slot are covered.
    noted: Slot,
}

impl Markers {
    pub(crate) fn note(
        &mut self,
        all: &Stream,
        wanted: &WantedMarkers,
        doorbells: &[Arc<Doorbell>],
    ) {
        if wanted.is_learning() != all.is_learning() {
            wanted.learning.store(all.is_learning(), Relaxed);
        }
        let (everyone, mut named) = (Groups::first(doorbells.len()), Groups::default());
        while self.noted < all.decided() {
            // Slots that this node never saw, or has forgotten, may have named anyone.
            let batch = all.batch(self.noted);
            let groups = batch.map_or(everyone, |batch| BatchHeader::destinations(batch, everyone));
            self.noted = (self.noted + 1).max(all.first());
            groups.iter().for_each(|group| wanted.markers[group].store(self.noted, Relaxed));
            named = named.union(groups);
        }
        named.iter().for_each(|group| doorbells[group].ring());
    }
}
