//! What the baselines of `psmr bench` need of the runtime's insides. It is no part of the API, and
//! may change with any release.
//!
//! A baseline's node is an ordinary one, but that a rival takes its executors' steps. Other nodes
//! pay for that with an untaken branch for each batch and each turn.

mod buckets;
mod dormitory;
mod lone;
mod pool;
mod scheduler;
mod tape;
mod turns;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use psmr_paxos::{HEARTBEAT_INTERVAL, NodeId, Stream};

pub use lone::{Lone, Work};

use crate::cluster::{Cluster, Replies};
use crate::replica::{Executor, Replica, Slots, Step};
use crate::service::Service;
use pool::Pool;
use scheduler::Scheduler;
use tape::Recorder;
use turns::{Pacer, Turns};

/// How a node departs from those that ship. No cluster file can ask for it.
#[derive(Clone, Debug, Default)]
pub struct Experiment {
    /// The same on every node of a cluster.
    pub execution: Execution,
    /// A folder in which this node records its streams, for a [`Lone`] replica. It must be a
    /// replica, and no stream's only acceptor.
    pub recording: Option<PathBuf>,
}

/// How a replica merges and executes what is decided.
#[derive(Clone, Debug, Default)]
pub enum Execution {
    /// As it ships.
    #[default]
    Markers,
    /// By the paper's merge: fixed turns, and a barrier for each command.
    Turns,
    /// The cluster's one worker hands independent commands to other threads.
    Scheduled {
        /// How many of those there are.
        threads: usize,
        /// They are pinned to these, if there is one for each.
        cores: Vec<usize>,
    },
}

/// Takes an executor's steps in its place.
pub(crate) trait Rival<S: Service>: Send {
    fn step(&mut self, executor: &mut Executor<S>, stream: &dyn Slots) -> Step;

    /// Whether it has work with other threads, which will ring.
    fn is_working(&self) -> bool {
        false
    }
}

/// Gives the executors of node `me` their rivals.
pub(crate) fn equip<S: Service>(
    mut replicas: Vec<Replica<S>>,
    cluster: &Cluster,
    service: &Arc<S>,
    me: NodeId,
) -> Vec<Replica<S>> {
    for Replica { executor, .. } in &mut replicas {
        executor.rival = match &cluster.lab.execution {
            Execution::Markers => None,
            Execution::Turns => Some(Box::new(Turns::new(service.clone()))),
            Execution::Scheduled { threads, cores } => {
                assert_eq!(cluster.workers, 1, "a scheduler has one stream");
                let pool = Arc::new(Pool::start(service.clone(), *threads, cores));
                let replier = (cluster.replies != Replies::All).then_some(me);
                Some(Box::new(Scheduler::new(pool, cluster.partitions, replier)))
            }
        };
    }
    replicas
}

/// The step of the executor's rival, if it has one.
pub(crate) fn step<S: Service>(executor: &mut Executor<S>, stream: &dyn Slots) -> Option<Step> {
    let mut rival = executor.rival.take()?;
    let step = rival.step(executor, stream);
    executor.rival = Some(rival);
    Some(step)
}

/// An experiment's share in the turns of one worker.
#[derive(Default)]
pub(crate) struct Hook {
    pacer: Pacer,
    /// For the group's stream, and for `all`.
    recorders: [Recorder; 2],
}

impl Hook {
    /// Comes before the worker of `group` proposes and executes. Returns how long it may sleep.
    pub(crate) fn turn(
        &mut self,
        cluster: &Cluster,
        group: (usize, &Stream),
        all: Option<&mut Stream>,
        unix_time: Duration,
    ) -> Duration {
        if let Some(folder) = &cluster.lab.recording {
            let streams =
                [group].into_iter().chain(all.as_deref().map(|all| (cluster.workers, all)));
            for (recorder, (id, stream)) in self.recorders.iter_mut().zip(streams) {
                recorder.follow(folder, id, stream, unix_time).expect("cannot record the logs");
            }
        }
        match (&cluster.lab.execution, all) {
            (Execution::Turns, Some(all)) => {
                self.pacer.skip(group.1, all, cluster.workers, unix_time)
            }
            _ => HEARTBEAT_INTERVAL,
        }
    }
}
