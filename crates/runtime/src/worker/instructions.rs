//! What a worker does on the snapshotter's instructions.

use std::sync::atomic::Ordering::Relaxed;

use psmr_transport::Network;

use super::Worker;
use crate::context::Instruction;
use crate::replica::Job;
use crate::service::Service;

impl<S: Service> Worker<S> {
    pub(super) fn take_instructions(&mut self, network: &mut dyn Network) {
        while let Ok(instruction) = self.instructions.try_recv() {
            match instruction {
                Instruction::Install(replica) => {
                    self.retire(network);
                    self.replica = Some(replica);
                }
                Instruction::Freeze(shares) => {
                    if let Some(relay) = self.replica.as_mut().and_then(|each| each.relay.as_mut())
                    {
                        relay.freeze(shares);
                    }
                }
                Instruction::Audited(audit) => {
                    if let Some((duties, host)) = self.duties() {
                        duties.digests.record(&host, audit);
                    }
                }
                Instruction::Checkpointed { group, all } => {
                    self.group.note_checkpoint(group);
                    self.duties.iter_mut().for_each(|duties| duties.all.note_checkpoint(all));
                }
            }
        }
        if self.replica.as_ref().is_some_and(|replica| replica.progress.is_halted()) {
            self.retire(network);
        }
        if self.replica.is_none() && self.context.contact.replica {
            // What is decided while a snapshot is on its way has to be kept, to be executed after it.
            let incoming = self.context.incoming_bytes.load(Relaxed);
            let slack = 2 * incoming + self.context.cluster.log_bytes as u64;
            for sequencer in self.sequencers_mut() {
                sequencer.stream.set_applied(None);
                sequencer.stream.allow_slack(slack);
            }
        }
    }

    fn retire(&mut self, network: &mut dyn Network) {
        if let Some(replica) = self.replica.take() {
            self.context.gauges[self.index].ready.store(false, Relaxed);
            self.context.job_queue.give(Job::Free(replica));
            self.set_serving(network, false);
        }
    }
}
