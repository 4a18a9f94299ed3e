//! Runs a service in this thread, for its tests.

use std::sync::Arc;

use super::{
    Abort, Attachment, Attachments, Cause, Clock, Key, Service, Shard, State, TimerId, first_timer,
    new_state,
};
use crate::groups::{Groups, PartitionMap};
use crate::support::decode;
use crate::sync::SharedRef;

/// One unreplicated copy of a service, under the access rules of a cluster: a command is lent only
/// the groups that it would have been sent to.
pub struct Standalone<S: Service> {
    service: S,
    map: PartitionMap,
    shared: S::Shared,
    shards: Vec<Shard<S>>,
    attachments: Attachments,
    commands: u64,
    widened: u64,
    version: u32,
}

impl<S: Service> Standalone<S>
where
    S::Command: Clone,
{
    /// A new state of `partitions` partitions in `groups` groups.
    ///
    /// # Panics
    ///
    /// Unless `partitions` is a power of two, and `groups` lies between 1 and both it and 64.
    pub fn new(service: S, groups: usize, partitions: usize) -> Self {
        let map = PartitionMap::new(groups, partitions);
        let (shared, shards) = new_state(&service, S::VERSION, groups, partitions);
        let attachments = Attachments::default();
        Self {
            service,
            map,
            shared,
            shards,
            attachments,
            commands: 0,
            widened: 0,
            version: S::VERSION,
        }
    }

    /// A new state with one of the service's earlier versions active. Unlike a cluster, it does not
    /// refuse the commands of later ones.
    #[must_use]
    pub fn at_version(self, version: u32) -> Self {
        let (shared, shards) =
            new_state(&self.service, version, self.shards.len(), self.shards[0].len());
        Self { version, shared, shards, ..self }
    }

    /// Converts the state as a cluster does, and makes the service's own version the active one.
    pub fn upgrade(&mut self) {
        let active = std::mem::replace(&mut self.version, S::VERSION);
        for earlier in self.service.earlier_versions().iter().filter(|it| it.number == active) {
            earlier.shared.convert(&mut self.shared);
            self.shards.iter_mut().flatten().flatten().for_each(|it| earlier.partition.convert(it));
        }
    }

    /// Runs `command`. Its time is the number of commands so far.
    ///
    /// # Errors
    ///
    /// If the command used state that it did not declare.
    pub fn execute(&mut self, command: S::Command) -> Result<S::Reply, Abort> {
        self.execute_at(self.commands + 1, command)
    }

    /// Runs `command` with `time_us` as its [time](State::time_us).
    ///
    /// # Errors
    ///
    /// If the command used state that it did not declare.
    pub fn execute_at(&mut self, time_us: u64, command: S::Command) -> Result<S::Reply, Abort> {
        self.commands += 1;
        let clock = Clock { time_us, seed: self.commands };
        let groups = self.service.access(&command).groups(&self.map, 0);
        match self.execute_in(groups, clock, command.clone()) {
            Err(Abort(Cause::Detour)) => {
                self.widened += 1;
                self.execute_in(self.map.all(), clock, command)
            }
            outcome => outcome,
        }
    }

    /// Fires the timers that are due at `time_us`, earliest first, and returns their commands' replies.
    ///
    /// # Errors
    ///
    /// If a command used state that it did not declare.
    pub fn fire_timers(&mut self, time_us: u64) -> Result<Vec<S::Reply>, Abort> {
        let mut replies = Vec::new();
        while let Some((_, partition)) = self.first_timer()
            && let Some((_, reply)) = self.fire_timer(partition, time_us)
        {
            replies.push(reply?);
        }
        Ok(replies)
    }

    /// The earliest timer, and its partition.
    #[doc(hidden)]
    pub fn first_timer(&mut self) -> Option<(TimerId, Key)> {
        self.shards.iter_mut().filter_map(first_timer::<S>).min()
    }

    /// Fires the first timer of one `partition`, if it is due.
    #[doc(hidden)]
    pub fn fire_timer(
        &mut self,
        partition: Key,
        time_us: u64,
    ) -> Option<(TimerId, Result<S::Reply, Abort>)> {
        let index = partition.partition(self.shards[0].len());
        let partition = self.shards.iter_mut().find_map(|shard| shard[index].as_mut())?;
        let (id, command) = S::timers(partition)?.pop_due(time_us)?;
        let command = decode(&command).expect("a command decodes as it was encoded");
        Some((id, self.execute_at(time_us, command)))
    }

    /// What a command has attached to its reply.
    #[doc(hidden)]
    pub fn take_attachment(&mut self, id: u64) -> Option<Arc<dyn Attachment>> {
        self.attachments.read(id).inspect(|_| self.attachments.release(id))
    }

    /// How many commands had to run again because they called [`State::widen`].
    pub fn widened(&self) -> u64 {
        self.widened
    }

    fn execute_in(
        &mut self,
        groups: Groups,
        clock: Clock,
        command: S::Command,
    ) -> Result<S::Reply, Abort> {
        let shared = if groups == self.map.all() {
            SharedRef::Writable(&mut self.shared)
        } else {
            SharedRef::Readable(&self.shared)
        };
        let shards = self.shards.iter_mut().enumerate();
        let held = shards.filter(|(group, _)| groups.contains(*group)).map(|(_, shard)| shard);
        let mut state = State::new(shared, held.collect(), Some(clock)).at_version(self.version);
        state.set_attachments(&self.attachments);
        let mut access = self.service.access(&command);
        state.prefetch(
            &self.service,
            std::slice::from_ref(&command),
            [access.some_key()].into_iter(),
        );
        state.execute(&self.service, command, &mut access)
    }
}
