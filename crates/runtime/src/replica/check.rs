//! Digests of a replica's state at one cut, worked out off the command path.

use std::collections::VecDeque;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use psmr_paxos::Slot;
use serde::Serialize;
use xxhash_rust::xxh3::Xxh3Default;

use super::runner::HeldGroups;
use super::sessions::Sessions;
use crate::admin::Digest;
use crate::service::{Service, Shard};

/// How many frozen views may wait for the digester. Each keeps old copies of whatever changes.
const WAITING_MAX: usize = 2;
/// How many results are remembered.
const RESULTS_MAX: usize = 64;

/// A replica's whole state at one cut.
#[derive(Serialize)]
#[serde(bound = "")]
struct Frozen<S: Service> {
    shared: S::Shared,
    groups: Vec<(Shard<S>, Sessions, u64)>,
}

/// The latest checks by their ids, oldest first.
#[derive(Clone, Default)]
struct Results(Arc<Mutex<VecDeque<(u64, Digest)>>>);

impl Results {
    fn lock(&self) -> MutexGuard<'_, VecDeque<(u64, Digest)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The workers' end: takes frozen views and gives results.
pub(crate) struct Checks<S: Service> {
    waiting: SyncSender<(u64, Slot, Frozen<S>)>,
    results: Results,
}

/// Digests the frozen views that `check` asks for.
pub struct Digester<S: Service> {
    waiting: Receiver<(u64, Slot, Frozen<S>)>,
    results: Results,
}

pub(crate) fn checks<S: Service>() -> (Checks<S>, Digester<S>) {
    let (sender, receiver) = sync_channel(WAITING_MAX);
    let results = Results::default();
    (Checks { waiting: sender, results: results.clone() }, Digester { waiting: receiver, results })
}

impl<S: Service> Checks<S> {
    /// Freezes `held`, which is everything, unless `check` was sent before.
    pub(super) fn freeze(&self, check: u64, cut: Slot, held: &HeldGroups<'_, S>) {
        let mut results = self.results.lock();
        if results.iter().any(|(id, _)| *id == check) {
            return;
        }
        let groups = held.owned.iter().map(|(_, group)| &**group);
        let groups =
            groups.map(|group| (group.shard.clone(), group.sessions.clone(), group.time_us));
        let frozen = Frozen { shared: held.shared.get().clone(), groups: groups.collect() };
        let taken = self.waiting.try_send((check, cut, frozen)).is_ok();
        if results.len() == RESULTS_MAX {
            results.pop_front();
        }
        results.push_back((check, if taken { Digest::Working } else { Digest::Busy }));
    }

    /// The state of `check`, if this replica has come to it.
    pub(crate) fn result(&self, check: u64) -> Option<Digest> {
        self.results.lock().iter().find(|(id, _)| *id == check).map(|(_, digest)| *digest)
    }
}

impl<S: Service> Digester<S> {
    /// Digests every view until the node's workers are gone.
    pub fn run(&self) {
        self.waiting.iter().for_each(|job| self.digest(job));
    }

    /// Digests the views that wait now.
    pub fn run_waiting(&self) {
        self.waiting.try_iter().for_each(|job| self.digest(job));
    }

    fn digest(&self, (check, cut, frozen): (u64, Slot, Frozen<S>)) {
        let digest = match digest_of(&frozen) {
            Some(digest) => Digest::Done { cut, digest },
            None => Digest::Unencodable,
        };
        if let Some((_, result)) = self.results.lock().iter_mut().find(|(id, _)| *id == check) {
            *result = digest;
        }
    }
}

/// The hash of `value`'s encoding, which is never held whole.
pub(super) fn digest_of(value: &impl Serialize) -> Option<u128> {
    let hasher = std::io::BufWriter::new(Hasher(Xxh3Default::new()));
    Some(postcard::to_io(value, hasher).ok()?.into_inner().ok()?.0.digest128())
}

struct Hasher(Xxh3Default);

impl std::io::Write for Hasher {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
