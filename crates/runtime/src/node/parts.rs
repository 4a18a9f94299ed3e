//! Puts a node together, without threads or sockets.

use std::sync::{Arc, Mutex, OnceLock};

use super::formation::{Phase, Standing};
use super::{Commons, Control};
use crate::replica::{Digester, Executor, Group, Runner, checks, relay};
use crate::service::shards;
use crate::sync::{Doorbell, seats};
use crate::wire::{Terms, node_id};
use crate::worker::Worker;
use crate::{Cluster, Replies, Service};

/// The step functions that make up one run of a node. [`Node`](crate::Node) gives each a thread.
pub struct NodeParts<S: Service> {
    /// Worker `i` expects the connections that arrive at the node's port plus `i`.
    pub workers: Vec<Worker<S>>,
    /// Forms the cluster, and vouches for busy workers.
    pub control: Control<S>,
    /// Works out the results of checks.
    pub digester: Digester<S>,
    pub(super) commons: Arc<Commons<S>>,
}

impl<S: Service> NodeParts<S> {
    /// The node at index `me` of a [valid](Cluster::validate) cluster.
    ///
    /// `incarnation` must differ from run to run, and seeds all of the node's randomness. A worker at
    /// a barrier spins `spins` times before it goes back to its driver. `wake(i)` must end the sleep
    /// that worker `i`'s last turn allowed.
    pub fn new(
        cluster: &Cluster,
        me: usize,
        service: S,
        incarnation: u64,
        spins: u32,
        wake: impl Fn(usize) + Clone + Send + Sync + 'static,
    ) -> Self {
        let doorbell = |worker| {
            let wake = wake.clone();
            Arc::new(Doorbell::new(move || wake(worker)))
        };
        let doorbells: Vec<_> = (0..cluster.workers).map(doorbell).collect();
        let (board, relay, inboxes) = relay(&doorbells);
        let (checks, digester) = checks();
        let commons = Arc::new(Commons {
            cluster: cluster.clone(),
            terms: Terms::of_service(cluster, &service),
            me: node_id(me),
            incarnation,
            relay: board,
            checks: Arc::new(checks),
            standing: Mutex::new(Standing { incarnation, phase: Phase::Waiting }),
            formed: OnceLock::new(),
            left_behind: false.into(),
            busy: doorbells.iter().map(|_| Default::default()).collect(),
            placements: doorbells.iter().map(|_| OnceLock::new()).collect(),
            doorbells,
        });

        let mut executors = Vec::new();
        if cluster.nodes[me].replica {
            let groups = shards(&service, cluster.workers, cluster.partitions).into_iter();
            let owned = groups.map(Group::new).zip(commons.doorbells.iter().cloned());
            let seats = seats(service.new_shared(), owned);
            let (service, answers_all) = (Arc::new(service), cluster.replies == Replies::All);
            for ((seat, inbox), doorbell) in seats.into_iter().zip(inboxes).zip(&commons.doorbells)
            {
                let runner =
                    Runner::new(service.clone(), commons.checks.clone(), commons.me, answers_all);
                executors.push(Executor::new(seat, inbox, runner, doorbell.clone(), spins));
            }
        }
        let (mut relay, mut executors) = (Some(relay), executors.into_iter());
        let worker = |index| Worker::new(index, commons.clone(), relay.take(), executors.next());
        let workers = (0..cluster.workers).map(worker).collect();
        Self { workers, control: Control::new(commons.clone()), digester, commons }
    }
}
