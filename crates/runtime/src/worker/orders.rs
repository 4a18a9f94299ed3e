//! What a worker does on the keeper's orders.

use std::sync::atomic::Ordering::Relaxed;

use psmr_transport::Network;

use super::Worker;
use crate::commons::Order;
use crate::replica::Job;
use crate::service::Service;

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
                    if let Some((duties, host)) = self.duties() {
                        duties.digests.record(&host, audit);
                    }
                }
                Order::Checkpointed { group, all } => {
                    self.group.note_checkpoint(group);
                    self.duties.iter_mut().for_each(|duties| duties.all.note_checkpoint(all));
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
}
