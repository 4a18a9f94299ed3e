//! What a node's threads share. A command's path only reads it, and writes its worker's own line.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use crossbeam_utils::CachePadded;
use psmr_paxos::{NodeId, Slot};

use super::formation::{Phase, Standing, cluster_id};
use crate::admin::{Digest, NodeState, Placement, StreamReport, Usage, WorkerReport};
use crate::replica::{Checks, RelayBoard};
use crate::sync::Doorbell;
use crate::wire::{Caller, ClusterId, Hello, Refusal, Terms};
use crate::{Cluster, Service};

pub(crate) struct Commons<S: Service> {
    pub(crate) cluster: Cluster,
    pub(crate) terms: Terms,
    pub(crate) me: NodeId,
    pub(crate) incarnation: u64,
    /// One for each worker.
    pub(crate) doorbells: Vec<Arc<Doorbell>>,
    pub(crate) relay: Arc<RelayBoard>,
    pub(super) checks: Arc<Checks<S>>,
    pub(super) standing: Mutex<Standing>,
    pub(super) formed: OnceLock<ClusterId>,
    /// Some stream no longer holds a slot that this replica never executed.
    pub(super) left_behind: AtomicBool,
    /// Each worker counts up on entering and on leaving execution, so odd means inside.
    pub(super) busy: Vec<CachePadded<AtomicU64>>,
    pub(super) placements: Vec<OnceLock<Placement>>,
}

impl<S: Service> Commons<S> {
    /// The cluster that this node is a member of.
    pub(crate) fn formed(&self) -> Option<ClusterId> {
        self.formed.get().copied()
    }

    pub(crate) fn standing(&self) -> MutexGuard<'_, Standing> {
        self.standing.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn enter(&self, phase: Phase) {
        if let Phase::Formed(roster) = &phase {
            self.formed.get_or_init(|| cluster_id(roster));
            self.doorbells.iter().for_each(|doorbell| doorbell.ring());
        }
        self.standing().phase = phase;
    }

    pub(crate) fn name(&self, node: NodeId) -> &str {
        self.cluster.nodes.get(usize::from(node)).map_or("?", |config| &config.name)
    }

    pub(crate) fn is_left_behind(&self) -> bool {
        self.left_behind.load(Relaxed)
    }

    /// Passes `progress` through. Its absence stops the whole replica, since groups meet.
    pub(crate) fn note_progress(&self, progress: Option<Slot>) -> Option<Slot> {
        if progress.is_none() && !self.is_left_behind() && !self.left_behind.swap(true, Relaxed) {
            tracing::error!(
                "this replica fell further behind than the log that its peers keep (log_bytes); \
                 it still votes, but executes and answers no more commands"
            );
        }
        progress
    }

    /// Runs `work`, and lets the control thread vouch for `worker` should that take long.
    pub(crate) fn while_busy<R>(&self, worker: usize, work: impl FnOnce() -> R) -> R {
        let busy = &self.busy[worker];
        let count = busy.load(Relaxed);
        busy.store(count + 1, Relaxed);
        let result = work();
        busy.store(count + 2, Relaxed);
        result
    }

    /// Decides on a hello that reached `worker`, and returns the cluster to welcome the caller to.
    pub(crate) fn admit(&self, hello: &Hello, worker: usize) -> Result<Option<ClusterId>, Refusal> {
        self.terms.check(&hello.terms)?;
        let me = self.name(self.me);
        if hello.to != (self.me, worker) {
            return Err(Refusal::lasting(format!(
                "the caller's cluster file has worker {} of node {} at this address, \
                 where worker {worker} of node {me} listens",
                hello.to.1,
                self.name(hello.to.0)
            )));
        }
        match (hello.caller, self.formed()) {
            (Caller::Peer { node, .. }, _) if node >= self.me => {
                Err(Refusal::lasting("the caller claims to be a node that would not dial this one"))
            }
            (Caller::Peer { cluster, node }, Some(ours)) if cluster != ours => {
                Err(Refusal::lasting(format!(
                    "the caller is node {} of another cluster, which has the same cluster file",
                    self.name(node)
                )))
            }
            (Caller::Peer { .. } | Caller::Client { .. }, None) => {
                Err(Refusal { reason: format!("it is {}", self.state()), lasting: false })
            }
            (Caller::Peer { .. } | Caller::Client { .. }, cluster) => Ok(cluster),
            (Caller::Control { .. } | Caller::Admin, _) => Ok(None),
        }
    }

    pub(crate) fn digest(&self, check: u64) -> Option<Digest> {
        match self.state() {
            NodeState::Member => self.checks.result(check),
            state => Some(Digest::Unable(state)),
        }
    }

    pub(crate) fn report(
        &self,
        worker: usize,
        streams: Vec<StreamReport>,
        applied: Option<Slot>,
    ) -> WorkerReport {
        let placement = self.placements[worker].get().cloned();
        let usage = placement.as_ref().and_then(|_| Usage::of_this_process());
        WorkerReport { state: self.state(), placement, usage, streams, applied }
    }

    pub(crate) fn state(&self) -> NodeState {
        match self.formed() {
            Some(_) if self.is_left_behind() => NodeState::LeftBehind,
            Some(_) => NodeState::Member,
            None if self.standing().phase == Phase::Stranger => NodeState::Stranger,
            None => NodeState::Forming,
        }
    }
}
