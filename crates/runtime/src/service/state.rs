//! The state as one command may see it.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{Access, Attachment, Attachments, Bound, Key, Scope, Service, Timers};
use crate::sync::SharedRef;

/// As many commands as can have their cache misses under way together.
pub(crate) const PREFETCH_COMMANDS: usize = 64;

/// The partitions of one group, indexed by partition; the others' places are empty.
pub(crate) type Shard<S> = Vec<Option<<S as Service>::Partition>>;

/// The state of a cluster that forms at `version`. Partition `p` starts in group `p % groups`.
pub(crate) fn new_state<S: Service>(
    service: &S,
    version: u32,
    groups: usize,
    partitions: usize,
) -> (S::Shared, Vec<Shard<S>>) {
    let earlier = service.earlier_versions().into_iter().find(|it| it.number == version);
    let start = earlier.and_then(|earlier| earlier.start);
    let partition = |index| match &start {
        Some((_, new_partition)) => new_partition(index, partitions),
        None => service.new_partition(index, partitions),
    };
    let shard =
        |group| (0..partitions).map(|i| (i % groups == group).then(|| partition(i))).collect();
    let shared =
        start.as_ref().map_or_else(|| service.new_shared(), |(new_shared, _)| new_shared());
    (shared, (0..groups).map(shard).collect())
}

/// The time and randomness of a batch.
#[derive(Clone, Copy)]
pub(crate) struct Clock {
    pub(crate) time_us: u64,
    pub(crate) seed: u64,
}

/// What a read outside the log knows of the time that it would find in it.
#[derive(Clone, Copy)]
pub(crate) struct TimeBounds {
    /// The group has reached this.
    pub(crate) reached_us: u64,
    /// Neither the group nor the cluster's clocks are beyond this.
    pub(crate) latest_us: u64,
}

impl TimeBounds {
    const UNKNOWN: Self = Self { reached_us: 0, latest_us: u64::MAX };
}

/// What commands that may write anything have in fact been lent for that. Those that promise to be about
/// their keys alone are left out.
#[derive(Default)]
pub(crate) struct WideWrites {
    pub(crate) is_wanted: bool,
    /// A key in each.
    pub(crate) partitions: Vec<Key>,
    /// The shared value, or too many partitions to list.
    pub(crate) is_everything: bool,
}

impl WideWrites {
    #[cold]
    fn note(&mut self, key: Key, partitions: usize) {
        self.is_everything |= self.partitions.len() >= partitions;
        if !self.is_everything && self.partitions.last() != Some(&key) {
            self.partitions.push(key);
        }
    }
}

/// Takes what is too large for a worker to free.
pub(crate) trait Disposal {
    fn dispose(&self, garbage: Box<dyn Send>);
}

/// Ends a command early. Pass it on with `?`; the runtime knows what to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(transparent)]
pub struct Abort(pub(crate) Cause);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Cause {
    #[error("the command used state that its access does not declare")]
    Undeclared,
    /// Not a failure: the client sends the command again, by a way that gives it what it asked for.
    #[error("the command needs the log, or all groups")]
    Detour,
    /// Likewise.
    #[error("the read has an attachment, which every replica is to make")]
    Unshared,
}

pub(super) const UNDECLARED: Abort = Abort(Cause::Undeclared);

/// Lends a command the state that its [`Access`] declares.
///
/// Asking for anything else gives an [`Abort`], the same on every replica, and the client hears that
/// the service is at fault. Changes made before that stay.
pub struct State<'a, S: Service> {
    shared: SharedRef<'a, S::Shared>,
    shards: SmallVec<[&'a mut Shard<S>; 4]>,
    partitions: usize,
    access: Access,
    coming_keys: SmallVec<[Key; PREFETCH_COMMANDS]>,
    /// Absent while reads run outside the log.
    clock: Option<Clock>,
    version: u32,
    time_bounds: TimeBounds,
    disposal: Option<&'a dyn Disposal>,
    /// Absent unless every replica runs the command whole.
    attachments: Option<&'a Attachments>,
    /// Pieces run on several threads, which could not draw from one sequence.
    runs_pieces: bool,
    pub(crate) wide_writes: WideWrites,
}

impl<'a, S: Service> State<'a, S> {
    pub(crate) fn new(
        shared: SharedRef<'a, S::Shared>,
        shards: SmallVec<[&'a mut Shard<S>; 4]>,
        clock: Option<Clock>,
    ) -> Self {
        let partitions = shards[0].len();
        let (access, coming_keys, version) = (Access::any(), SmallVec::new(), S::VERSION);
        Self {
            shared,
            shards,
            partitions,
            access,
            coming_keys,
            clock,
            version,
            time_bounds: TimeBounds::UNKNOWN,
            disposal: None,
            attachments: None,
            runs_pieces: false,
            wide_writes: WideWrites::default(),
        }
    }

    pub(crate) fn at_version(self, version: u32) -> Self {
        Self { version, ..self }
    }

    pub(crate) fn with_access(self, access: Access) -> Self {
        Self { access, ..self }
    }

    pub(crate) fn with_disposal(self, disposal: &'a dyn Disposal) -> Self {
        Self { disposal: Some(disposal), ..self }
    }

    pub(crate) fn set_attachments(&mut self, attachments: &'a Attachments) {
        self.attachments = Some(attachments);
    }

    pub(crate) fn set_time_bounds(&mut self, time_bounds: TimeBounds) {
        self.time_bounds = time_bounds;
    }

    pub(crate) fn for_pieces(self) -> Self {
        Self { runs_pieces: true, ..self }
    }

    /// What `service` promises of a `piece` on `key`.
    #[inline]
    pub(crate) fn bound(
        &mut self,
        service: &S,
        (piece, key): (&S::Command, Key),
        grown: u64,
    ) -> Option<Bound> {
        self.access = Access::key(key).read_only();
        service.bound(piece, self, grown)
    }

    #[inline]
    pub(crate) fn has_room(&mut self, service: &S, key: Key, bytes: u64) -> bool {
        self.access = Access::key(key).read_only();
        service.has_room(key, bytes, self)
    }

    /// Lets `service` look at the first of `commands` before they run: one for each of their `keys`.
    #[inline]
    pub(crate) fn prefetch(
        &mut self,
        service: &S,
        commands: &[S::Command],
        keys: impl Iterator<Item = Key>,
    ) {
        self.access = Access::all().read_only();
        self.coming_keys.clear();
        self.coming_keys.extend(keys.take(PREFETCH_COMMANDS));
        service.prefetch(&commands[..self.coming_keys.len()], self);
    }

    /// Whether everything that `access` declares is at hand.
    #[inline]
    pub(crate) fn holds(&self, access: &Access) -> bool {
        match access.scope {
            Scope::Shared => true,
            Scope::Keys => {
                self.holds_everything() || access.keys.iter().all(|&key| self.find(key).is_some())
            }
            Scope::All => self.holds_everything(),
        }
    }

    /// Runs `command`, whose `access` this state [holds](Self::holds). That is swapped for another, since
    /// moving it out and in by value stalls the processor.
    #[inline(always)]
    pub(crate) fn execute(
        &mut self,
        service: &S,
        command: S::Command,
        access: &mut Access,
    ) -> Result<S::Reply, Abort> {
        std::mem::swap(&mut self.access, access);
        service.execute(command, self)
    }

    /// The timers of the partition at `index`, if that is at hand, whatever the last command declared.
    pub(crate) fn timers(&mut self, index: usize) -> Option<&mut Timers> {
        S::timers(self.shards.iter_mut().find_map(|shard| shard[index].as_mut())?)
    }

    /// The key that the command's access names, if it names just one. This saves hashing it again.
    #[inline]
    pub fn declared_key(&self) -> Option<Key> {
        let &[key] = self.access.keys.as_slice() else { return None };
        Some(key)
    }

    /// In [`Service::prefetch`]: for each command, a key that its access names, or `Key(0)` if it names none.
    #[inline]
    pub fn coming_keys(&self) -> &[Key] {
        &self.coming_keys
    }

    /// How many partitions the cluster has. `Key(i)` lies in partition `i`.
    #[inline]
    pub fn partition_count(&self) -> usize {
        self.partitions
    }

    /// The active [version](Service::VERSION) of the service, at this command's place in the order.
    #[inline]
    pub fn version(&self) -> u32 {
        self.version
    }

    /// A key in each partition, in order.
    pub fn partition_keys(&self) -> impl Iterator<Item = Key> + use<S> {
        (0..self.partitions as u64).map(Key)
    }

    /// The shared value.
    #[inline]
    pub fn shared(&self) -> &S::Shared {
        self.shared.get()
    }

    /// The shared value, for a command that declared everything and may write.
    #[inline]
    pub fn shared_mut(&mut self) -> Result<&mut S::Shared, Abort> {
        let allowed = self.access.scope == Scope::All && !self.access.read_only;
        match &mut self.shared {
            SharedRef::Writable(shared) if allowed => {
                self.wide_writes.is_everything |= !self.access.keys_only;
                Ok(shared)
            }
            _ => Err(UNDECLARED),
        }
    }

    /// The partition of `key`.
    #[inline]
    pub fn partition(&self, key: Key) -> Result<&S::Partition, Abort> {
        self.find(key).filter(|_| self.access.covers(key, self.partitions)).ok_or(UNDECLARED)
    }

    /// The partition of `key`, for a command that may write.
    #[inline(always)]
    pub fn partition_mut(&mut self, key: Key) -> Result<&mut S::Partition, Abort> {
        Ok(self.shared_and_partition_mut(key)?.1)
    }

    /// The shared value to read and the partition of `key` to write, together.
    #[inline(always)]
    pub fn shared_and_partition_mut(
        &mut self,
        key: Key,
    ) -> Result<(&S::Shared, &mut S::Partition), Abort> {
        if self.access.read_only || !self.access.covers(key, self.partitions) {
            return Err(UNDECLARED);
        }
        if self.access.scope == Scope::All && self.wide_writes.is_wanted && !self.access.keys_only {
            self.wide_writes.note(key, self.partitions);
        }
        let index = key.partition(self.partitions);
        // Unlike `find_map`, a loop is sure to be inlined.
        for shard in &mut self.shards {
            if let Some(partition) = &mut shard[index] {
                return Ok((self.shared.get(), partition));
            }
        }
        Err(UNDECLARED)
    }

    /// Turns this command's access into everything, for a rare case that its parameters do not show.
    ///
    /// Call it before changing anything: unless every group happens to be stopped already, it
    /// aborts, and the command runs again from the start once they are. The command keeps its place
    /// among its client's commands.
    pub fn widen(&mut self) -> Result<(), Abort> {
        if self.access.read_only {
            return Err(UNDECLARED);
        }
        if !self.holds_everything() {
            return Err(Abort(Cause::Detour));
        }
        (self.access.scope, self.access.keys_only) = (Scope::All, false);
        Ok(())
    }

    /// Microseconds since the Unix epoch by the log, which never go back within a group. A read
    /// outside the log aborts, and runs again in it.
    pub fn time_us(&self) -> Result<u64, Abort> {
        self.clock.map(|clock| clock.time_us).ok_or(Abort(Cause::Detour))
    }

    /// Whether the [time](Self::time_us) is `time_us` or later. A read outside the log can tell unless that
    /// is about now, and a piece of a read only if it is still to come. Otherwise it aborts, and runs again in the log.
    #[inline]
    pub fn has_reached(&self, time_us: u64) -> Result<bool, Abort> {
        match (self.clock, self.time_bounds) {
            (Some(clock), _) => Ok(clock.time_us >= time_us),
            (None, bounds) if time_us <= bounds.reached_us => Ok(true),
            (None, bounds) if time_us > bounds.latest_us => Ok(false),
            (None, _) => Err(Abort(Cause::Detour)),
        }
    }

    /// Drops `garbage` on another thread, so that freeing a large state holds up no command. If several
    /// are waiting for that already, or the command runs as a piece, it is dropped here.
    pub fn discard(&self, garbage: impl Send + 'static) {
        if let Some(disposal) = self.disposal {
            disposal.dispose(Box::new(garbage));
        }
    }

    /// A random number that is the same on every replica, and no secret. A read outside the log
    /// aborts, and runs again in it.
    pub fn random(&mut self) -> Result<u64, Abort> {
        let clock = self.clock.as_mut().filter(|_| !self.runs_pieces);
        let clock = clock.ok_or(Abort(Cause::Detour))?;
        clock.seed = xxhash_rust::xxh3::xxh3_64(&clock.seed.to_le_bytes());
        Ok(clock.seed)
    }

    /// Aborts a read that only this replica runs, so that it runs again where it can [attach](Self::attach).
    #[doc(hidden)]
    pub fn prepare_to_attach(&self) -> Result<(), Abort> {
        self.attachments.map(drop).ok_or(Abort(Cause::Unshared))
    }

    /// Keeps what is too long for a reply, and returns the id by which the client fetches it. The replica's
    /// attachments hold up to `bytes_max`, and beyond that the client finds this one lost.
    #[doc(hidden)]
    pub fn attach(
        &mut self,
        attachment: Arc<dyn Attachment>,
        bytes_max: u64,
    ) -> Result<u64, Abort> {
        let (attachments, id) = (self.attachments.ok_or(Abort(Cause::Unshared))?, self.random()?);
        attachments.add(id, attachment, bytes_max);
        Ok(id)
    }

    /// Lends this state to the service that this one wraps.
    #[doc(hidden)]
    pub fn delegate<T, R>(&mut self, work: impl FnOnce(&mut State<'_, T>) -> R) -> R
    where
        T: Service<Shared = S::Shared, Partition = S::Partition>,
    {
        let Self { partitions, clock, version, time_bounds, disposal, runs_pieces, .. } = *self;
        let shards = self.shards.iter_mut().map(|shard| &mut **shard).collect();
        let (shared, access) = (self.shared.reborrow(), self.access.clone());
        let coming_keys = self.coming_keys.clone();
        let mut state = State {
            shared,
            shards,
            partitions,
            access,
            coming_keys,
            clock,
            version,
            time_bounds,
            disposal,
            attachments: self.attachments,
            runs_pieces,
            wide_writes: std::mem::take(&mut self.wide_writes),
        };
        let outcome = work(&mut state);
        (self.access, self.clock, self.wide_writes) =
            (state.access, state.clock, state.wide_writes);
        outcome
    }

    #[inline]
    fn holds_everything(&self) -> bool {
        matches!(self.shared, SharedRef::Writable(_))
    }

    #[inline]
    fn find(&self, key: Key) -> Option<&S::Partition> {
        let index = key.partition(self.partitions);
        self.shards.iter().find_map(|shard| shard[index].as_ref())
    }
}
