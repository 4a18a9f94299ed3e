//! The way to a node's workers, for those who give them their state.

use std::sync::Arc;
use std::sync::mpsc::Sender;

use psmr_paxos::Slot;

use super::NodeContext;
use crate::replica::{Job, Replica, Share, SharedProgress, Snapshot};
use crate::service::Service;
use crate::version::Founding;
use crate::wire::Audit;

/// From the snapshotter to a worker.
pub(crate) enum Instruction<S: Service> {
    Install(Box<Replica<S>>),
    /// To worker 0: have every group send its share of a snapshot.
    Freeze(Sender<Share<S>>),
    /// To worker 0: this replica's digest.
    Audited(Audit),
    /// A checkpoint holds the slots before these.
    Checkpointed {
        group: Slot,
        all: Slot,
    },
}

pub(crate) struct Instructions<S: Service> {
    context: Arc<NodeContext<S>>,
    /// By worker.
    senders: Vec<Sender<Instruction<S>>>,
}

impl<S: Service> Instructions<S> {
    pub(crate) fn new(context: &Arc<NodeContext<S>>, senders: &[Sender<Instruction<S>>]) -> Self {
        Self { context: context.clone(), senders: senders.to_vec() }
    }

    pub(crate) fn send(&self, worker: usize, instruction: Instruction<S>) {
        // A worker that is gone has stopped the node.
        let _ = self.senders[worker].send(instruction);
        self.context.doorbells[worker].ring();
    }

    /// Gives the workers a replica that goes on from `snapshot`, and returns what they share of it.
    pub(crate) fn install(&self, snapshot: Snapshot<S>) -> Arc<SharedProgress> {
        let is_known = self.context.catalog.program.knows(snapshot.version());
        let replicas = self.context.assemble(snapshot);
        let progress = replicas[0].progress.clone();
        if !is_known {
            // The cluster is older than this program's versions, so only a snapshot will do.
            progress.halt();
        }
        for (worker, replica) in replicas.into_iter().enumerate() {
            self.send(worker, Instruction::Install(Box::new(replica)));
        }
        progress
    }

    /// On a replica: gives the workers the state that the cluster started from. If the logs do not
    /// reach back to that, they halt at once, and the snapshotter fetches a snapshot.
    pub(crate) fn install_start(&self, founding: Founding) {
        let NodeContext { cluster, service, contact, job_queue, .. } = &*self.context;
        if contact.replica {
            job_queue
                .give(Job::Started(self.install(Snapshot::new(cluster, &**service, founding))));
        }
    }
}
