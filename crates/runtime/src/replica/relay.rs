//! Passes what `all` decides from worker 0, which hosts it, to the workers that it concerns.
//!
//! It also cuts snapshots. Groups affect each other only at these batches, so if each freezes itself
//! at the same point among them, whenever it gets there, the shares fit together. No worker waits for
//! another, and nothing is logged.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::Sender;

use crossbeam_utils::CachePadded;
use psmr_paxos::{Batch, Slot};
use rtrb::{Consumer, Producer, RingBuffer};
use smallvec::SmallVec;

use super::{Share, Slots};
use crate::groups::Groups;
use crate::service::Service;
use crate::sync::Doorbell;
use crate::wire::BatchHeader;

/// How many batches may wait for one worker.
const RING_BATCHES: usize = 256;
/// How many one meeting may run.
const SERIES_BATCHES_MAX: usize = 16;

/// What the workers of one replica share.
pub(crate) struct SharedProgress {
    /// The batches before this slot are in their workers' rings.
    passed: CachePadded<AtomicU64>,
    halted: AtomicBool,
    /// By worker: the latest fence that it has secured.
    fences: Box<[AtomicU64]>,
    doorbells: Vec<Arc<Doorbell>>,
}

impl SharedProgress {
    /// Whether some stream has a slot that this replica will never execute, as one that it has dropped.
    /// Since groups meet, that stops them all.
    pub(crate) fn is_halted(&self) -> bool {
        self.halted.load(Relaxed)
    }

    pub(crate) fn halt(&self) {
        self.halted.store(true, Relaxed);
        self.doorbells.iter().for_each(|doorbell| doorbell.ring());
    }

    /// Passes one stream's `applied` through, unless that or any other has none.
    pub(crate) fn note(&self, applied: Option<Slot>) -> Option<Slot> {
        if applied.is_none() && !self.is_halted() {
            tracing::info!("this replica is behind the logs that are kept, and needs a snapshot");
            self.halt();
        }
        applied.filter(|_| !self.is_halted())
    }

    pub(super) fn note_fence(&self, worker: usize, fence: Slot) {
        self.fences[worker].store(fence, Relaxed);
        self.doorbells.iter().for_each(|doorbell| doorbell.ring());
    }

    /// Whether every worker has secured `fence`.
    pub(super) fn is_past(&self, fence: Slot) -> bool {
        self.fences.iter().all(|secured| secured.load(Relaxed) >= fence)
    }
}

pub(crate) enum Item<S: Service> {
    Batch(Slot, Groups, Batch),
    /// Every batch before the slot has gone ahead, and none after it.
    Freeze(Slot, Sender<Share<S>>),
}

/// Worker 0's end.
pub(crate) struct Relay<S: Service> {
    progress: Arc<SharedProgress>,
    rings: Vec<Producer<Item<S>>>,
    passed: Slot,
    freeze: Option<Sender<Share<S>>>,
}

/// One worker's end.
pub(crate) struct Inbox<S: Service> {
    progress: Arc<SharedProgress>,
    ring: Consumer<Item<S>>,
}

/// What stands between a worker and the end of a marker.
pub(super) enum Next {
    Batch(Slot, Groups),
    Nothing,
    /// The doorbell will say.
    Unknown,
}

impl<S: Service> Relay<S> {
    /// Goes on from slot `passed` of `all`.
    pub(super) fn new(doorbells: &[Arc<Doorbell>], passed: Slot) -> (Self, Vec<Inbox<S>>) {
        let progress = Arc::new(SharedProgress {
            passed: CachePadded::new(passed.into()),
            halted: false.into(),
            fences: doorbells.iter().map(|_| 0.into()).collect(),
            doorbells: doorbells.to_vec(),
        });
        let ends = doorbells.iter().map(|_| RingBuffer::new(RING_BATCHES));
        let (rings, inboxes) = ends
            .map(|(producer, ring)| (producer, Inbox { progress: progress.clone(), ring }))
            .unzip();
        (Self { progress, rings, passed, freeze: None }, inboxes)
    }

    pub(super) fn progress(&self) -> Arc<SharedProgress> {
        self.progress.clone()
    }

    /// Has every group send its share of one snapshot to `shares`.
    pub(crate) fn freeze(&mut self, shares: Sender<Share<S>>) {
        self.freeze = Some(shares);
    }

    /// Hands decided batches to their workers while those have room, and returns how far that has
    /// come: `None` if a batch is gone that was never handed on.
    pub(crate) fn pass(&mut self, all: &impl Slots) -> Option<Slot> {
        let everyone = Groups::first(self.rings.len());
        let before = self.passed;
        while self.freeze.is_none()
            && let Some(batch) = all.batch(self.passed)
        {
            let (slot, groups) = (self.passed, BatchHeader::destinations(batch, everyone));
            if !self.push(groups, || Item::Batch(slot, groups, batch.clone())) {
                break;
            }
            self.passed += 1;
        }
        if self.passed > before {
            self.progress.passed.store(self.passed, Release);
            // Also those that no batch names, since a marker may cover a slot before it is filled.
            self.progress.doorbells.iter().for_each(|doorbell| doorbell.ring_if_waiting());
        }
        if let Some(shares) = self.freeze.take() {
            let slot = self.passed;
            if self.push(everyone, || Item::Freeze(slot, shares.clone())) {
                self.progress.doorbells.iter().for_each(|doorbell| doorbell.ring());
            } else {
                self.freeze = Some(shares);
            }
        }
        (self.passed >= all.first()).then_some(self.passed)
    }

    /// Says that `all` will never go on, so that no marker waits for it.
    pub(crate) fn finish(&mut self) {
        self.progress.passed.store(Slot::MAX, Release);
    }

    /// Gives an item to each of `groups`, or to none if one has no room.
    fn push(&mut self, groups: Groups, item: impl Fn() -> Item<S>) -> bool {
        let room = groups.iter().all(|group| !self.rings[group].is_full());
        room && groups.iter().all(|group| self.rings[group].push(item()).is_ok())
    }
}

impl<S: Service> Inbox<S> {
    /// The next batch for this worker among the slots before `marker`.
    pub(super) fn peek(&self, marker: Slot) -> Next {
        // Read first: whatever was passed by then is in the ring now.
        let passed = self.progress.passed.load(Acquire);
        match self.ring.peek() {
            Ok(Item::Batch(slot, groups, _)) if *slot < marker => Next::Batch(*slot, *groups),
            Ok(Item::Freeze(..)) => Next::Unknown,
            Err(_) if passed < marker => Next::Unknown,
            _ => Next::Nothing,
        }
    }

    /// Shows `look` the next batches among the slots before `marker`, as far as they are for the
    /// same `groups` and no snapshot is cut between them.
    pub(super) fn with_series<R>(
        &mut self,
        marker: Slot,
        groups: Groups,
        look: impl FnOnce(&[(Slot, &[u8])]) -> R,
    ) -> R {
        let waiting = self.ring.slots().min(SERIES_BATCHES_MAX);
        let chunk = self.ring.read_chunk(waiting).expect("only this end takes from the ring");
        let (front, back) = chunk.as_slices();
        let series = front.iter().chain(back).map_while(|item| match item {
            Item::Batch(slot, named, batch) if *slot < marker && *named == groups => {
                Some((*slot, &batch[..]))
            }
            _ => None,
        });
        look(&SmallVec::<[_; SERIES_BATCHES_MAX]>::from_iter(series))
    }

    pub(crate) fn head(&self) -> Option<&Item<S>> {
        self.ring.peek().ok()
    }

    pub(super) fn pop_freeze(&mut self) -> Option<(Slot, Sender<Share<S>>)> {
        let Item::Freeze(slot, shares) = self.head()? else { return None };
        let freeze = (*slot, shares.clone());
        self.pop();
        Some(freeze)
    }

    pub(crate) fn pop(&mut self) {
        let crowded = self.ring.slots() > RING_BATCHES / 2;
        if self.ring.pop().is_ok() && crowded {
            self.progress.doorbells[0].ring();
        }
    }
}
