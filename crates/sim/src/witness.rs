//! Wraps a service, to see each command run.

use std::sync::mpsc::Sender;

use psmr_runtime::{Abort, Access, Service, State};

use crate::history::CallId;

/// The service, with each command under the number of its call.
pub(crate) struct Witness<S: Service> {
    pub(crate) service: S,
    /// Absent at a client.
    pub(crate) sightings: Option<Sender<Sighting<S::Reply>>>,
}

pub(crate) struct Sighting<R> {
    pub(crate) call: CallId,
    /// Absent outside the log.
    pub(crate) time_us: Option<u64>,
    /// Absent if the command aborted, to run again another way.
    pub(crate) reply: Option<R>,
}

impl<S: Service<Reply: Clone>> Service for Witness<S> {
    const NAME: &'static str = S::NAME;

    type Command = (CallId, S::Command);
    type Reply = S::Reply;
    type Shared = S::Shared;
    type Partition = S::Partition;

    fn new_shared(&self) -> S::Shared {
        self.service.new_shared()
    }

    fn new_partition(&self, index: usize, partitions: usize) -> S::Partition {
        self.service.new_partition(index, partitions)
    }

    fn access(&self, (_, command): &Self::Command) -> Access {
        self.service.access(command)
    }

    fn execute(
        &self,
        (call, command): Self::Command,
        state: &mut State<'_, Self>,
    ) -> Result<S::Reply, Abort> {
        let outcome = state.delegate(&self.service, command);
        if let Some(sightings) = &self.sightings {
            let (time_us, reply) = (state.time_us().ok(), outcome.clone().ok());
            sightings.send(Sighting { call, time_us, reply }).expect("a node outlasts its workers");
        }
        outcome
    }

    fn settings(&self) -> String {
        self.service.settings()
    }
}
