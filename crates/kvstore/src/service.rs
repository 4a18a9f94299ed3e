//! The store as the runtime sees it.

use psmr_runtime::{Abort, Access, Allowance, Service};
use serde::{Deserialize, Serialize};

use crate::access::Routing;
use crate::execute::execute;
use crate::layout::Values;
use crate::memory::Shortage;
use crate::ranks::Ranks;
use crate::redis::Cursors;
use crate::watch::Watches;
use crate::{Command, Error, Reply, Settings, Tree};

pub(crate) type State<'a> = psmr_runtime::State<'a, KvStore>;

/// The key-value service.
#[derive(Clone, Debug)]
pub struct KvStore {
    pub(crate) settings: Settings,
    routing: Routing,
}

impl Default for KvStore {
    fn default() -> Self {
        Self::new(Settings::default())
    }
}

impl KvStore {
    /// A service with these settings.
    pub fn new(settings: Settings) -> Self {
        Self { settings, routing: Routing::new(settings.layout) }
    }
}

/// The state that every group reads.
#[derive(Clone, Serialize, Deserialize)]
pub struct Shared {
    /// Here and not in the settings, so that it changes at one point of every replica's order.
    pub(crate) memory_limit: u64,
    pub(crate) shortage: Option<Shortage>,
    /// In the shared layout, each key's place in its partition's `values`.
    pub(crate) places: Tree,
    pub(crate) cursors: Cursors,
}

impl Shared {
    pub(crate) fn new(memory_limit: u64) -> Self {
        let (shortage, places, cursors) = Default::default();
        Self { memory_limit, shortage, places, cursors }
    }
}

/// The state of one partition. A layout uses either `tree` or `values`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Partition {
    pub(crate) allowance: Allowance,
    pub(crate) tree: Tree,
    pub(crate) values: Values,
    /// In milliseconds since the Unix epoch, for the keys that have one.
    pub(crate) deadlines: Ranks,
    pub(crate) watches: Watches,
}

impl Partition {
    /// An empty one of `partitions`.
    pub(crate) fn new(memory_limit: u64, partitions: usize) -> Self {
        let allowance = Allowance::new(memory_limit, partitions);
        let (tree, values, deadlines, watches) = Default::default();
        Self { allowance, tree, values, deadlines, watches }
    }
}

impl Service for KvStore {
    const NAME: &'static str = "kv";

    type Command = Command;
    type Reply = Result<Reply, Error>;
    type Shared = Shared;
    type Partition = Partition;

    fn new_shared(&self) -> Shared {
        Shared::new(self.settings.memory_limit)
    }

    fn new_partition(&self, _index: usize, partitions: usize) -> Partition {
        Partition::new(self.settings.memory_limit, partitions)
    }

    #[inline]
    fn access(&self, command: &Command) -> Access {
        self.routing.access(command)
    }

    #[inline]
    fn execute(&self, command: Command, state: &mut State<'_>) -> Result<Self::Reply, Abort> {
        execute(&command, state, self.settings)
    }

    fn prefetch(&self, commands: &[Command], state: &State<'_>) {
        self.settings.layout.prefetch(state, commands.iter().filter_map(Command::key));
    }

    /// Watches and cursors are no loss, and a backup brings its own memory limit.
    fn is_empty(&self, shared: &Shared, partition: &Partition) -> bool {
        shared.places.is_empty() && partition.tree.is_empty()
    }

    fn settings(&self) -> String {
        let Settings { layout, memory_limit } = self.settings;
        format!("layout = {layout}, memory_limit = {memory_limit}")
    }
}
