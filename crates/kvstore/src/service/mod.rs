//! The store as the runtime sees it: its own commands, and the way to those of Redis.

mod command;
mod execute;
mod pieces;
mod transaction;

use psmr_runtime::{Abort, Access, Bound, Service};

pub use self::command::{Command, Comparison, Operation, Reply, Transaction};
use self::execute::execute;
use crate::store::hash::{Hashed, hash};
use crate::store::{Class, Partition, Shared, State};
use crate::{Error, KvStore, Settings};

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
        let (class, key) = match command {
            // Any put may turn out to be an insert.
            Command::Insert { key, .. } | Command::Put { key, .. } => (Class::Insert, key),
            Command::Delete { key } => (Class::Delete, key),
            Command::Update { key, .. } => (Class::Update, key),
            Command::Read { key } => (Class::Read, key),
            Command::Range { .. } | Command::Usage => return Access::all().read_only(),
            Command::SetMemoryLimit { .. } => return Access::all(),
            Command::Transaction(transaction) => {
                let keys = transaction.keys().map(|key| hash(key));
                return self.settings.layout.access_to(keys, transaction.only_reads()).keys_only();
            }
            Command::Redis(request) => return request.access(self.settings.layout),
        };
        self.routing.access(class, key)
    }

    #[inline]
    fn execute(&self, command: Command, state: &mut State<'_>) -> Result<Self::Reply, Abort> {
        execute(&command, state, self.settings)
    }

    fn prefetch(&self, commands: &[Command], state: &State<'_>) {
        let keys = commands.iter().zip(state.coming_keys());
        let keys = keys.filter_map(|(command, &hash)| Some(Hashed { bytes: command.key()?, hash }));
        self.settings.layout.prefetch(state, keys);
    }

    #[inline]
    fn split(&self, command: &Command, pieces: &mut Vec<Command>) {
        pieces::split(command, pieces);
    }

    fn join(&self, command: &Command, replies: impl Iterator<Item = Self::Reply>) -> Self::Reply {
        pieces::join(command, replies)
    }

    #[inline]
    fn bound(&self, piece: &Command, state: &mut State<'_>, grown: u64) -> Option<Bound> {
        pieces::bound(piece, state, self.settings.layout, grown)
    }

    /// Watches and cursors are no loss, and a backup brings its own memory limit.
    fn is_empty(&self, shared: &Shared, partition: &Partition) -> bool {
        shared.value_ids.is_empty() && partition.tree.is_empty()
    }

    fn settings(&self) -> String {
        let Settings { layout, memory_limit } = self.settings;
        format!("layout = {layout}, memory_limit = {memory_limit}")
    }
}
