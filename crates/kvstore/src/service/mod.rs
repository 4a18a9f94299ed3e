//! The store as the runtime sees it: its own commands, and the way to those of Redis.

mod command;
mod execute;
mod pieces;
mod shortcut;
#[cfg(test)]
mod tests;
mod transaction;

use psmr_runtime::{
    Abort, Access, Advance, Bound, Compactor, EarlierVersion, Glance, Key, Occupancy, Service,
};

pub use self::command::{Command, Comparison, Operation, Reply, Transaction};
use self::execute::execute;
use crate::collection::Collection;
use crate::store::hash::Hashed;
use crate::store::{CommandClass, Partition, Shared, State, compaction, first_version, memory};
use crate::{Error, KvStore, Layout, Settings};

/// The first byte of an encoded [`Command::SetMemoryLimit`], but for the bit that would continue a varint.
const SET_MEMORY_LIMIT: u8 = 9;

impl Service for KvStore {
    const NAME: &'static str = "kv";
    const VERSION: u32 = 2;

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

    #[inline(always)]
    fn access(&self, command: &Command) -> Access {
        let (class, key) = match command {
            // Any put may turn out to be an insert.
            Command::Insert { key, .. } | Command::Put { key, .. } => (CommandClass::Insert, key),
            Command::Delete { key } => (CommandClass::Delete, key),
            Command::Update { key, .. } => (CommandClass::Update, key),
            Command::Read { key } => (CommandClass::Read, key),
            Command::Range { .. } | Command::Usage => return Access::all().read_only(),
            Command::SetMemoryLimit { .. } => return Access::all(),
            Command::Transaction(transaction) => return transaction.access(self.settings.layout),
            Command::Redis(request) => return request.access(self.settings.layout),
        };
        self.routing.access(class, key)
    }

    #[inline]
    fn execute(&self, command: Command, state: &mut State<'_>) -> Result<Self::Reply, Abort> {
        execute(&command, state, self.settings.layout)
    }

    #[inline]
    fn glance(&self, encoded: &[u8]) -> Option<Glance> {
        if self.settings.layout == Layout::Partitioned { shortcut::glance(encoded) } else { None }
    }

    #[inline]
    fn has_room(&self, key: Key, bytes: u64, state: &State<'_>) -> bool {
        memory::has_own_room(state, key, bytes)
    }

    #[inline]
    fn decode_quickly(encoded: &[u8], commands: &mut Vec<Command>) -> Option<()> {
        shortcut::decode(encoded, commands)
    }

    fn compactor(&self) -> Option<Box<dyn Compactor<Partition>>> {
        Some(Box::new(compaction::Compactor::default()))
    }

    /// A door's requests can change the Redis users.
    #[inline]
    fn needs_administrator(&self, encoded: &[u8], is_from_node: bool) -> bool {
        match encoded.first().map(|first| first & 0x7f) {
            Some(SET_MEMORY_LIMIT) => true,
            Some(shortcut::REDIS) => !is_from_node,
            _ => false,
        }
    }

    fn occupancy(
        &self,
        shared: &Shared,
        partitions: &[Option<Partition>],
        version: u32,
    ) -> Option<Occupancy> {
        let held = || partitions.iter().flatten();
        let entries = match self.settings.layout {
            Layout::Partitioned => held().flat_map(Partition::trees).map(|it| it.1.len()).sum(),
            // One group counts the keys for all.
            Layout::Shared => partitions[0].as_ref().map_or(0, |_| shared.value_ids.len()),
        };
        let used_bytes = held().map(|it| memory::allowance_of(it, version).used());
        let used_bytes = used_bytes.fold(0, u64::saturating_add);
        Some(Occupancy { used_bytes, limit_bytes: shared.memory_limit, entries: entries as u64 })
    }

    fn prefetch(&self, commands: &[Command], state: &State<'_>) {
        let keys = commands.iter().zip(state.coming_keys());
        let keys = keys.filter_map(|(command, &hash)| {
            let (bytes, database) = match command {
                Command::Redis(request) => request.sole_key()?,
                _ => (command.key()?, 0),
            };
            Some(Hashed { bytes, hash, database })
        });
        self.settings.layout.prefetch(state, keys);
        let elements = commands.iter().zip(state.coming_keys()).filter_map(|(command, &hash)| {
            let Command::Redis(request) = command else { return None };
            let (name, (bytes, database)) = (request.element()?, request.sole_key()?);
            let entry = state.partition(hash).ok()?.tree_of(database)?.find_recalled(bytes)?;
            Some((entry.large_collection()?, &name[..]))
        });
        Collection::prefetch_names(elements);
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

    fn advance(&self, read: &mut Command, reply: &Self::Reply) -> Advance {
        match (read, reply) {
            (Command::Redis(request), Ok(Reply::Redis(response))) => request.advance(response),
            _ => Advance::End,
        }
    }

    /// Watches and cursors are no loss, and a backup brings its own memory limit.
    fn is_empty(&self, shared: &Shared, partition: &Partition) -> bool {
        let has_no_keys = partition.trees().all(|(_, tree)| tree.is_empty());
        has_no_keys && shared.value_ids.is_empty() && shared.users.are_initial()
    }

    fn cut_part(rest: &mut Partition, version: u32) -> Option<Partition> {
        if version == 1 { None } else { rest.cut_part() }
    }

    fn append_part(whole: &mut Partition, part: Partition) -> bool {
        whole.append_part(part)
    }

    #[inline]
    fn first_version(&self, command: &Command) -> u32 {
        if let Command::Redis(request) = command { request.first_version() } else { 1 }
    }

    fn earlier_versions(&self) -> Vec<EarlierVersion<Self>> {
        vec![first_version(self.settings.layout)]
    }

    fn settings(&self) -> String {
        let Settings { layout, memory_limit } = self.settings;
        format!("layout = {layout}, memory_limit = {memory_limit}")
    }
}
