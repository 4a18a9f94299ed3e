//! Reads that wait at the coordinator for their read index to be confirmed.

use std::collections::VecDeque;

use psmr_paxos::{NodeId, ReadIndex, Stream};
use psmr_transport::Network;

use super::Worker;
use crate::limits::BATCH_BYTES_MAX;
use crate::service::Service;
use crate::support::BufferPool;
use crate::wire::Frame;

#[derive(Default)]
pub(super) struct ReadQueue {
    batches: VecDeque<ReadBatch>,
    /// The memory that they take.
    bytes: usize,
    buffers: BufferPool,
}

/// Runs that arrived in one turn for one replier.
struct ReadBatch {
    replier: NodeId,
    runs: Vec<u8>,
    /// Taken at the end of that turn.
    index: Option<ReadIndex>,
}

impl ReadQueue {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn push(&mut self, replier: NodeId, run: &[u8]) {
        match self.batches.back_mut().filter(|last| last.index.is_none()) {
            Some(last)
                if last.replier == replier && last.runs.len() + run.len() <= BATCH_BYTES_MAX =>
            {
                last.runs.extend_from_slice(run);
            }
            _ => {
                let runs = self.buffers.copy_of(run);
                self.bytes += runs.capacity();
                self.batches.push_back(ReadBatch { replier, runs, index: None });
            }
        }
    }

    /// Gives the new reads their index, and drops those of a leadership that has ended. Their clients
    /// will hear from the next coordinator.
    pub(super) fn take_index(&mut self, stream: &mut Stream, me: NodeId) {
        for batch in self.batches.iter_mut().rev().take_while(|batch| batch.index.is_none()) {
            batch.index = stream.read_index();
            if batch.replier != me {
                stream.hurry();
            }
        }
        while self.pop_if(|index| !index.is_some_and(|index| stream.may_confirm(index))).is_some() {
        }
    }

    pub(super) fn is_ready(&self, stream: &Stream) -> bool {
        let index = self.batches.front().and_then(|batch| batch.index);
        index.is_some_and(|index| stream.is_confirmed(index))
    }

    fn pop_if(&mut self, condition: impl Fn(Option<ReadIndex>) -> bool) -> Option<ReadBatch> {
        let batch = self.batches.pop_front_if(|batch| condition(batch.index))?;
        self.bytes -= batch.runs.capacity();
        Some(batch)
    }
}

impl<S: Service> Worker<S> {
    /// Passes confirmed reads to the replicas that are to answer them.
    pub(super) fn release_reads(&mut self, network: &mut dyn Network) {
        let group = &self.group;
        let confirmed = |index: Option<_>| index.is_some_and(|i| group.stream.is_confirmed(i));
        while let Some(ReadBatch { replier, runs, index: Some(index) }) =
            self.reads.pop_if(confirmed)
        {
            match &mut self.replica {
                Some(replica) if replier == self.context.contact.id => {
                    replica.executor.serve(index.slot, &runs)
                }
                _ => {
                    let frame = Frame::Serve { slot: index.slot, replier };
                    self.relay_reads(network, group.stream.next_hop_to(replier), &frame, &runs);
                }
            }
            self.reads.buffers.keep(runs);
        }
    }
}
