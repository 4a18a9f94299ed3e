//! The way to a node's workers, for those who give them their state.

use std::sync::Arc;
use std::sync::mpsc::Sender;

use psmr_paxos::Slot;

use super::Commons;
use crate::replica::{Board, Image, Job, Replica, Share};
use crate::service::Service;
use crate::version::Founding;
use crate::wire::Audit;

/// From the keeper to a worker.
pub(crate) enum Order<S: Service> {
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

pub(crate) struct Orders<S: Service> {
    commons: Arc<Commons<S>>,
    /// By worker.
    senders: Vec<Sender<Order<S>>>,
}

impl<S: Service> Orders<S> {
    pub(crate) fn new(commons: &Arc<Commons<S>>, senders: &[Sender<Order<S>>]) -> Self {
        Self { commons: commons.clone(), senders: senders.to_vec() }
    }

    pub(crate) fn send(&self, worker: usize, order: Order<S>) {
        // A worker that is gone has stopped the node.
        let _ = self.senders[worker].send(order);
        self.commons.doorbells[worker].ring();
    }

    /// Gives the workers a replica that goes on from `image`, and returns what they share of it.
    pub(crate) fn install(&self, image: Image<S>) -> Arc<Board> {
        let is_known = self.commons.catalog.program.knows(image.version());
        let replicas = self.commons.assemble(image);
        let board = replicas[0].board.clone();
        if !is_known {
            // The cluster is older than this program's versions, so only a snapshot will do.
            board.halt();
        }
        for (worker, replica) in replicas.into_iter().enumerate() {
            self.send(worker, Order::Install(Box::new(replica)));
        }
        board
    }

    /// On a replica: gives the workers the state that the cluster started from. If the logs do not
    /// reach back to that, they halt at once, and the keeper fetches a snapshot.
    pub(crate) fn install_start(&self, founding: Founding) {
        let Commons { cluster, service, contact, desk, .. } = &*self.commons;
        if contact.replica {
            desk.give(Job::Started(self.install(Image::new(cluster, &**service, founding))));
        }
    }
}
