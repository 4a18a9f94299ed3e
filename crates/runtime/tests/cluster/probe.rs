//! A service that does whatever a test needs, mistakes included, and nodes to run it on.

use std::time::Duration;

use psmr_runtime::testing::TestCluster;
use psmr_runtime::{Abort, Access, Key, Service, State};
use serde::{Deserialize, Serialize};

/// Each partition, and the shared value, is a list of numbers.
#[derive(Clone, Default)]
pub(crate) struct Probe {
    /// Makes this node's replica differ from the others.
    pub(crate) drift: u64,
    /// Makes this node take its time over `Sleep`.
    pub(crate) sleeps: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Command {
    /// Appends to each list, and answers with their new lengths.
    Append(Vec<u64>, u64),
    Read(u64),
    AppendShared(u64),
    ReadShared,
    /// Appends to one list, having widened its access, and answers with the shared list's length.
    AppendWidely(u64, u64),
    /// A read of the time and a random number.
    Time,
    /// Declares the first key, and reads the second.
    Stray(u64, u64),
    WriteInARead(u64),
    /// A read that answers with so many numbers of nine bytes.
    Large(u64, usize),
    Sleep(u64, Duration),
    Panic,
    /// A read of these keys that panics.
    PanicInRead(Vec<u64>),
}

impl Service for Probe {
    const NAME: &'static str = "probe";
    type Command = Command;
    type Reply = Vec<u64>;
    type Shared = Vec<u64>;
    type Partition = Vec<u64>;

    fn new_shared(&self) -> Vec<u64> {
        Vec::new()
    }

    fn new_partition(&self, _index: usize, _partitions: usize) -> Vec<u64> {
        Vec::new()
    }

    fn access(&self, command: &Command) -> Access {
        use Command::*;
        match *command {
            Append(ref keys, _) => Access::keys(keys.iter().copied().map(Key)),
            AppendWidely(key, _) | Stray(key, _) | Sleep(key, _) => Access::key(Key(key)),
            Read(key) | WriteInARead(key) | Large(key, _) => Access::key(Key(key)).read_only(),
            AppendShared(_) | Panic => Access::all(),
            ReadShared | Time => Access::any(),
            PanicInRead(ref keys) => Access::keys(keys.iter().copied().map(Key)).read_only(),
        }
    }

    fn execute(&self, command: Command, state: &mut State<'_, Self>) -> Result<Vec<u64>, Abort> {
        let append = |list: &mut Vec<u64>, number| {
            list.push(number + self.drift);
            list.len() as u64
        };
        Ok(match command {
            Command::Append(keys, number) => {
                let append = |&key| Ok(append(state.partition_mut(Key(key))?, number));
                keys.iter().map(append).collect::<Result<_, Abort>>()?
            }
            Command::Read(key) | Command::Stray(_, key) => state.partition(Key(key))?.clone(),
            Command::AppendShared(number) => vec![append(state.shared_mut()?, number)],
            Command::ReadShared => state.shared().clone(),
            Command::AppendWidely(key, number) => {
                state.widen()?;
                append(state.partition_mut(Key(key))?, number);
                vec![append(state.shared_mut()?, number)]
            }
            Command::Time => vec![state.time_us()?, state.random()?],
            Command::WriteInARead(key) => vec![append(state.partition_mut(Key(key))?, 0)],
            Command::Large(_, count) => vec![1 << 60; count],
            Command::Sleep(_, time) => {
                std::thread::sleep(if self.sleeps { time } else { Duration::ZERO });
                Vec::new()
            }
            Command::Panic | Command::PanicInRead(_) => panic!("the service has a bug"),
        })
    }
}

/// Three nodes of three workers.
pub(crate) fn start(settings: &str) -> TestCluster<Probe> {
    start_each(settings, Default::default())
}

/// Waits until each stream has its preferred coordinator, so that no election is still to come.
pub(crate) fn start_each(settings: &str, services: [Probe; 3]) -> TestCluster<Probe> {
    let settings = format!("workers = 3\nstorage = 'memory'\n{settings}");
    let nodes = TestCluster::start_with(&settings, services);
    nodes.wait_until(|status| {
        let coordinators = status.streams.iter().map(|stream| stream.coordinator.as_deref());
        coordinators.eq(["a", "b", "c", "a"].map(Some))
    });
    nodes
}
