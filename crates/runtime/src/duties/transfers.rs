//! Sends the snapshots that the snapshotter encodes, to peers and to `psmr backup`.

use std::sync::mpsc::TryRecvError;

use psmr_transport::{ConnectionId, Network};

use crate::context::NodeContext;
use crate::links::Links;
use crate::replica::{ChunkReceiver, ChunkSender, Job};
use crate::service::Service;
use crate::wire::{Frame, Refusal};

/// Each snapshot that is being sent holds a frozen view.
const SNAPSHOTS_MAX: usize = 2;
/// A snapshot fills its connection's queue up to this.
const SNAPSHOT_BACKLOG_BYTES: usize = 2 << 20;

#[derive(Default)]
pub(crate) struct Transfers {
    receivers: Vec<(ConnectionId, ChunkReceiver)>,
}

impl Transfers {
    /// Has the snapshotter encode a snapshot for `connection`: a fresh one, or that of a `backup`.
    pub(crate) fn start<S: Service>(
        &mut self,
        context: &NodeContext<S>,
        connection: ConnectionId,
        backup: Option<u64>,
    ) -> Result<(), Refusal> {
        if self.receivers.len() == SNAPSHOTS_MAX {
            return Err(Refusal::passing("it is busy sending other snapshots"));
        }
        let (chunk_sender, receiver) = ChunkSender::new(context.doorbells[0].clone());
        self.receivers.push((connection, receiver));
        context.job_queue.give(Job::Send { backup, chunk_sender });
        Ok(())
    }

    /// Sends on what the snapshotter has encoded. A connection ends with its snapshot, whole or not.
    pub(crate) fn pour(&mut self, links: &mut Links, network: &mut dyn Network) {
        self.receivers.retain(|(connection, receiver)| {
            while links.get(*connection).is_some() {
                if network.backlog(*connection) > SNAPSHOT_BACKLOG_BYTES {
                    return true;
                }
                match receiver.chunks.try_recv() {
                    Ok(chunk) => Frame::Chunk.post(network, *connection, &chunk),
                    Err(TryRecvError::Empty) => return true,
                    // Closing now would give a slow reader only so long.
                    Err(TryRecvError::Disconnected) if network.backlog(*connection) > 0 => {
                        return true;
                    }
                    Err(TryRecvError::Disconnected) => {
                        network.close(*connection);
                        links.forget(*connection);
                    }
                }
            }
            false
        });
    }
}
