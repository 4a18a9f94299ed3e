//! Passes what `all` decides from worker 0, which hosts it, to the workers that it concerns.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use crossbeam_utils::CachePadded;
use psmr_paxos::{Batch, Slot, Stream};
use rtrb::{Consumer, Producer, RingBuffer};

use crate::groups::Groups;
use crate::sync::Doorbell;
use crate::wire::BatchHeader;

/// How many batches may wait for one worker.
const RING_BATCHES: usize = 256;

/// What worker 0 publishes about `all`.
pub(crate) struct RelayBoard {
    /// For each group: the marker that would cover every decided batch that names it.
    wanted: Box<[CachePadded<AtomicU64>]>,
    /// The batches before this slot are in their workers' rings.
    passed: CachePadded<AtomicU64>,
    learning: CachePadded<AtomicBool>,
    doorbells: Vec<Arc<Doorbell>>,
}

impl RelayBoard {
    pub(crate) fn wanted_marker(&self, group: usize) -> Slot {
        self.wanted[group].load(Relaxed)
    }

    /// Whether this node learns what `all` decides. If not, it would withhold markers.
    pub(crate) fn is_learning(&self) -> bool {
        self.learning.load(Relaxed)
    }
}

/// Worker 0's end.
pub(crate) struct Relay {
    board: Arc<RelayBoard>,
    rings: Vec<Producer<(Slot, Groups, Batch)>>,
    /// The batches before this slot count in `wanted`.
    noted: Slot,
    passed: Slot,
}

/// One worker's end.
pub(crate) struct Inbox {
    board: Arc<RelayBoard>,
    ring: Consumer<(Slot, Groups, Batch)>,
}

/// What stands between a worker and the end of a marker.
pub(super) enum Next<'a> {
    Batch(Slot, Groups, &'a Batch),
    Nothing,
    /// This node has not learnt `all` that far.
    Unknown,
}

pub(crate) fn relay(doorbells: &[Arc<Doorbell>]) -> (Arc<RelayBoard>, Relay, Vec<Inbox>) {
    let board = Arc::new(RelayBoard {
        wanted: doorbells.iter().map(|_| CachePadded::default()).collect(),
        passed: CachePadded::default(),
        learning: CachePadded::new(true.into()),
        doorbells: doorbells.to_vec(),
    });
    let ends = doorbells.iter().map(|_| RingBuffer::new(RING_BATCHES));
    let (rings, inboxes) =
        ends.map(|(producer, ring)| (producer, Inbox { board: board.clone(), ring })).unzip();
    (board.clone(), Relay { board, rings, noted: 0, passed: 0 }, inboxes)
}

impl Relay {
    /// Tells each group which marker it needs. This never waits for execution, which waits for
    /// markers.
    pub(crate) fn note(&mut self, all: &Stream) {
        if self.board.is_learning() != all.is_learning() {
            self.board.learning.store(all.is_learning(), Relaxed);
        }
        let mut named = Groups::default();
        while self.noted < all.decided() {
            // Slots that this node never saw may have named anyone.
            let batch = all.batch(self.noted);
            let groups = batch.map_or(self.everyone(), |batch| self.destinations(batch));
            self.noted = (self.noted + 1).max(all.first());
            groups.iter().for_each(|group| self.board.wanted[group].store(self.noted, Relaxed));
            named = named.union(groups);
        }
        self.ring(named);
    }

    /// Hands decided batches to their workers while those have room, and returns how far that has
    /// come: `None` if a batch is gone that was never handed on.
    pub(crate) fn pass(&mut self, all: &Stream) -> Option<Slot> {
        let (before, mut named) = (self.passed, Groups::default());
        while let Some(batch) = all.batch(self.passed) {
            let groups = self.destinations(batch);
            if groups.iter().any(|group| self.rings[group].is_full()) {
                break;
            }
            for group in groups.iter() {
                let pushed = self.rings[group].push((self.passed, groups, batch.clone()));
                assert!(pushed.is_ok(), "only this thread fills the ring");
            }
            self.passed += 1;
            named = named.union(groups);
        }
        if self.passed > before {
            self.board.passed.store(self.passed, Release);
            self.ring(named);
        }
        (self.passed >= all.first()).then_some(self.passed)
    }

    fn everyone(&self) -> Groups {
        Groups::first(self.rings.len())
    }

    fn destinations(&self, batch: &[u8]) -> Groups {
        Groups(BatchHeader::split(batch).0.groups.0 & self.everyone().0)
    }

    fn ring(&self, groups: Groups) {
        groups.iter().for_each(|group| self.board.doorbells[group].ring());
    }
}

impl Inbox {
    /// The next batch for this worker among the slots before `marker`.
    pub(super) fn peek(&self, marker: Slot) -> Next<'_> {
        // Read first: whatever was passed by then is in the ring now.
        let passed = self.board.passed.load(Acquire);
        match self.ring.peek() {
            Ok((slot, groups, batch)) if *slot < marker => Next::Batch(*slot, *groups, batch),
            Err(_) if passed < marker => Next::Unknown,
            _ => Next::Nothing,
        }
    }

    pub(super) fn pop(&mut self) {
        let crowded = self.ring.slots() > RING_BATCHES / 2;
        if self.ring.pop().is_ok() && crowded {
            self.board.doorbells[0].ring();
        }
    }
}
