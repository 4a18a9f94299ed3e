//! A worker's dealings with the keeper: its orders, and the snapshots that it encodes.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::TryRecvError;

use psmr_transport::{ConnectionId, Network};

use super::Worker;
use crate::commons::Order;
use crate::replica::{Job, Outlet};
use crate::service::Service;
use crate::wire::{Frame, Refusal};

/// Each snapshot that is being sent holds a frozen view.
const SNAPSHOTS_MAX: usize = 2;
/// A snapshot fills its connection's queue up to this.
const SNAPSHOT_BACKLOG_BYTES: usize = 2 << 20;

impl<S: Service> Worker<S> {
    pub(super) fn take_orders(&mut self, network: &mut dyn Network) {
        while let Ok(order) = self.orders.try_recv() {
            match order {
                Order::Install(replica) => {
                    self.retire(network);
                    self.replica = Some(replica);
                }
                Order::Freeze(shares) => {
                    if let Some(relay) = self.replica.as_mut().and_then(|each| each.relay.as_mut())
                    {
                        relay.freeze(shares);
                    }
                }
                Order::Audited(audit) => {
                    let (cluster, bytes) =
                        (&self.commons.cluster, self.commons.meters.executed_bytes());
                    self.steward.auditor.record(cluster, audit, self.clock.now, bytes);
                }
                Order::Checkpointed { group, all } => {
                    self.group.note_checkpoint(group);
                    self.all.iter_mut().for_each(|sequencer| sequencer.note_checkpoint(all));
                }
            }
        }
        if self.replica.as_ref().is_some_and(|replica| replica.board.is_halted()) {
            self.retire(network);
        }
        if self.replica.is_none() && self.commons.contact.replica {
            // What is decided while a snapshot is on its way has to be kept, to be executed after it.
            let incoming = self.commons.incoming_bytes.load(Relaxed);
            let slack = 2 * incoming + self.commons.cluster.log_bytes as u64;
            for sequencer in self.sequencers_mut() {
                sequencer.stream.set_applied(None);
                sequencer.stream.allow_slack(slack);
            }
        }
    }

    fn retire(&mut self, network: &mut dyn Network) {
        if let Some(replica) = self.replica.take() {
            self.commons.gauges[self.index].ready.store(false, Relaxed);
            self.commons.desk.give(Job::Retire(replica));
            self.set_serving(network, false);
        }
    }

    pub(super) fn on_ask_snapshot(
        &mut self,
        connection: ConnectionId,
        backup: Option<u64>,
    ) -> Result<(), Refusal> {
        if self.replica.is_none() || self.index != 0 {
            return Err(Refusal::passing("it has no state to give"));
        }
        if self.withholds_state() {
            return Err(Refusal::passing("its state differs from that of the other replicas"));
        }
        if self.taps.len() == SNAPSHOTS_MAX {
            return Err(Refusal::passing("it is busy sending other snapshots"));
        }
        let (outlet, tap) = Outlet::new(self.commons.doorbells[0].clone());
        self.taps.push((connection, tap));
        self.commons.desk.give(Job::Send { backup, outlet });
        Ok(())
    }

    /// Sends on what the keeper has encoded. A connection ends with its snapshot, whole or not.
    pub(super) fn pour_snapshots(&mut self, network: &mut dyn Network) {
        self.taps.retain(|(connection, tap)| {
            while self.links.get(*connection).is_some() {
                if network.backlog(*connection) > SNAPSHOT_BACKLOG_BYTES {
                    return true;
                }
                match tap.chunks.try_recv() {
                    Ok(chunk) => Frame::Chunk.post(network, *connection, &chunk),
                    Err(TryRecvError::Empty) => return true,
                    // Closing now would give a slow reader only so long.
                    Err(TryRecvError::Disconnected) if network.backlog(*connection) > 0 => {
                        return true;
                    }
                    Err(TryRecvError::Disconnected) => {
                        network.close(*connection);
                        self.links.forget(*connection);
                    }
                }
            }
            false
        });
    }
}
