//! The store as the runtime sees it.

use psmr_runtime::{Abort, Access, Allowance, Service};
use serde::{Deserialize, Serialize};

use crate::execute::{Failure, execute};
use crate::layout::{Entries, SharedTree, TreePerPartition, Values};
use crate::memory::Shortage;
use crate::{Command, Error, Layout, Reply, Settings, Tree};

pub(crate) type State<'a> = psmr_runtime::State<'a, KvStore>;

/// The key-value service.
#[derive(Clone, Debug, Default)]
pub struct KvStore {
    settings: Settings,
    shared_tree: SharedTree,
}

impl KvStore {
    /// A service with these settings.
    pub fn new(settings: Settings) -> Self {
        Self { settings, shared_tree: SharedTree::default() }
    }
}

/// The state that every group reads.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Shared {
    pub(crate) shortage: Option<Shortage>,
    /// In the shared layout, each key's place in its partition's `values`.
    pub(crate) places: Tree,
}

/// The state of one partition. A layout uses either `tree` or `values`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Partition {
    pub(crate) allowance: Allowance,
    pub(crate) tree: Tree,
    pub(crate) values: Values,
}

impl Service for KvStore {
    const NAME: &'static str = "kv";

    type Command = Command;
    type Reply = Result<Reply, Error>;
    type Shared = Shared;
    type Partition = Partition;

    fn new_shared(&self) -> Shared {
        Shared::default()
    }

    fn new_partition(&self, _index: usize, partitions: usize) -> Partition {
        let allowance = Allowance::new(self.settings.memory_limit, partitions);
        Partition { allowance, tree: Tree::default(), values: Values::default() }
    }

    #[inline]
    fn access(&self, command: &Command) -> Access {
        match self.settings.layout {
            Layout::Partitioned => TreePerPartition.access(command),
            Layout::Shared => self.shared_tree.access(command),
        }
    }

    #[inline]
    fn execute(&self, command: Command, state: &mut State<'_>) -> Result<Self::Reply, Abort> {
        let Settings { layout, memory_limit } = self.settings;
        let outcome = match layout {
            Layout::Partitioned => execute::<TreePerPartition>(&command, state, memory_limit),
            Layout::Shared => execute::<SharedTree>(&command, state, memory_limit),
        };
        match outcome {
            Ok(reply) => Ok(Ok(reply)),
            Err(Failure::Refused(error)) => Ok(Err(error)),
            Err(Failure::Aborted(abort)) => Err(abort),
        }
    }

    fn prefetch(&self, commands: &[Command], state: &State<'_>) {
        let keys = commands.iter().filter_map(Command::key);
        match self.settings.layout {
            Layout::Partitioned => TreePerPartition::prefetch(state, keys),
            Layout::Shared => SharedTree::prefetch(state, keys),
        }
    }

    fn settings(&self) -> String {
        let Settings { layout, memory_limit } = self.settings;
        format!("layout = {layout}, memory_limit = {memory_limit}")
    }
}
