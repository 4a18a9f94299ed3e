//! Wraps a service, to see each command run.

use std::sync::mpsc::Sender;

use psmr_runtime::{Abort, Access, EarlierVersion, Service, State};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A call's index in the history.
pub(crate) type CallId = usize;

/// The service, with each command under the number of its call.
pub(crate) struct Instrumented<S: Service> {
    pub(crate) service: S,
    /// Absent at a client.
    pub(crate) observations: Option<Sender<Observation<S::Reply>>>,
}

/// Follows a command. A front door knows only the service, and its commands end without one.
#[derive(Clone, Copy)]
pub(crate) struct Label(pub(crate) Option<CallId>);

impl Serialize for Label {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Some(call) => call.serialize(serializer),
            None => serializer.serialize_unit(),
        }
    }
}

impl<'de> Deserialize<'de> for Label {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(CallId::deserialize(deserializer).ok()))
    }
}

pub(crate) struct Observation<R> {
    pub(crate) call: CallId,
    /// Absent outside the log.
    pub(crate) time_us: Option<u64>,
    /// The active one.
    pub(crate) version: u32,
    /// Absent if the command aborted, to run again another way.
    pub(crate) reply: Option<R>,
}

impl<S: Service<Reply: Clone>> Service for Instrumented<S> {
    const NAME: &'static str = S::NAME;
    const VERSION: u32 = S::VERSION;

    type Command = (S::Command, Label);
    type Reply = S::Reply;
    type Shared = S::Shared;
    type Partition = S::Partition;

    fn new_shared(&self) -> S::Shared {
        self.service.new_shared()
    }

    fn new_partition(&self, index: usize, partitions: usize) -> S::Partition {
        self.service.new_partition(index, partitions)
    }

    fn access(&self, (command, _): &Self::Command) -> Access {
        self.service.access(command)
    }

    fn execute(
        &self,
        (command, Label(call)): Self::Command,
        state: &mut State<'_, Self>,
    ) -> Result<S::Reply, Abort> {
        let outcome = state.delegate(&self.service, command);
        if let Some((observations, call)) = self.observations.as_ref().zip(call) {
            let (time_us, reply) = (state.time_us().ok(), outcome.clone().ok());
            let observation = Observation { call, time_us, version: state.version(), reply };
            observations.send(observation).expect("a node outlasts its workers");
        }
        outcome
    }

    fn settings(&self) -> String {
        self.service.settings()
    }

    fn is_empty(&self, shared: &S::Shared, partition: &S::Partition) -> bool {
        self.service.is_empty(shared, partition)
    }

    fn first_version(&self, (command, _): &Self::Command) -> u32 {
        self.service.first_version(command)
    }

    fn earlier_versions(&self) -> Vec<EarlierVersion<Self>> {
        self.service.earlier_versions().into_iter().map(EarlierVersion::for_wrapper).collect()
    }
}
