//! What a replica leaves to the snapshotter, and the way back for the snapshots that it encodes.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use psmr_paxos::Slot;

use super::{FrozenSlice, SharedProgress, Snapshot};
use crate::service::{Disposal, Service};
use crate::sync::Doorbell;
use crate::wire::Digest;

const JOBS_MAX: usize = 8;
/// How many results of checks are remembered.
const RESULTS_MAX: usize = 64;
/// How many chunks of a snapshot may wait for worker 0.
const CHUNKS_MAX: usize = 8;

/// To the snapshotter.
pub(crate) enum Job<S: Service> {
    Check {
        id: u64,
        slot: Slot,
        snapshot: Snapshot<S>,
    },
    Backup {
        id: u64,
        snapshot: Snapshot<S>,
    },
    Audit(Box<FrozenSlice<S>>),
    /// Somebody wants a snapshot: a fresh one, or that of a backup.
    Send {
        backup: Option<u64>,
        chunk_sender: ChunkSender,
    },
    /// The workers have been given the state of a new cluster.
    Started(Arc<SharedProgress>),
    /// Freeing a whole state takes too long for a worker.
    Free(Box<dyn Send>),
}

/// Where workers leave jobs, and find the results of checks.
pub(crate) struct JobQueue<S: Service> {
    pub(crate) doorbell: Doorbell,
    /// The log holds something that a later program may no longer know.
    pub(crate) wants_checkpoint: AtomicBool,
    jobs: SyncSender<Job<S>>,
    /// The latest checks by their ids, newest first.
    results: Mutex<VecDeque<(u64, Digest)>>,
}

impl<S: Service> JobQueue<S> {
    pub(crate) fn new(doorbell: Doorbell) -> (Self, Receiver<Job<S>>) {
        let (jobs, receiver) = sync_channel(JOBS_MAX);
        (
            Self { doorbell, wants_checkpoint: false.into(), jobs, results: Mutex::default() },
            receiver,
        )
    }

    /// Never waits. A job that finds no room is dropped, and whoever wanted it asks again.
    pub(crate) fn give(&self, job: Job<S>) {
        if let Err(TrySendError::Full(Job::Check { id, .. })) = self.jobs.try_send(job) {
            self.finish_check(id, Digest::Busy);
        }
        self.doorbell.ring();
    }

    /// Returns whether this is the first that the replica sees of the check.
    pub(crate) fn begin_check(&self, id: u64) -> bool {
        let mut results = self.results();
        let is_new = results.iter().all(|(each, _)| *each != id);
        if is_new {
            results.truncate(RESULTS_MAX - 1);
            results.push_front((id, Digest::Working));
        }
        is_new
    }

    pub(crate) fn finish_check(&self, id: u64, digest: Digest) {
        if let Some((_, result)) = self.results().iter_mut().find(|(each, _)| *each == id) {
            *result = digest;
        }
    }

    /// The state of a check, if this replica has come to it.
    pub(crate) fn check(&self, id: u64) -> Option<Digest> {
        self.results().iter().find(|(each, _)| *each == id).map(|(_, digest)| *digest)
    }

    fn results(&self) -> MutexGuard<'_, VecDeque<(u64, Digest)>> {
        self.results.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<S: Service> Disposal for JobQueue<S> {
    fn dispose(&self, garbage: Box<dyn Send>) {
        self.give(Job::Free(garbage));
    }
}

/// The snapshotter's end of a snapshot's way to a connection of worker 0.
pub(crate) struct ChunkSender {
    chunks: SyncSender<Vec<u8>>,
    worker: Arc<Doorbell>,
    receiver: Weak<()>,
}

/// Worker 0's end.
pub(crate) struct ChunkReceiver {
    pub(crate) chunks: Receiver<Vec<u8>>,
    _open: Arc<()>,
}

impl ChunkSender {
    pub(crate) fn new(worker: Arc<Doorbell>) -> (Self, ChunkReceiver) {
        let ((sender, chunks), open) = (sync_channel(CHUNKS_MAX), Arc::new(()));
        (
            Self { chunks: sender, worker, receiver: Arc::downgrade(&open) },
            ChunkReceiver { chunks, _open: open },
        )
    }

    pub(crate) fn is_open(&self) -> bool {
        self.receiver.strong_count() > 0
    }

    /// Returns whether there was room for `chunk`.
    pub(crate) fn offer(&self, chunk: &[u8]) -> bool {
        let taken = self.chunks.try_send(chunk.to_vec()).is_ok();
        self.worker.ring();
        taken
    }
}
