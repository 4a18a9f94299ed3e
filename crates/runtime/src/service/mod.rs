//! What a replicated service implements, and what it is given.

mod access;
mod advance;
mod allowance;
mod attachments;
mod bound;
mod compactor;
mod dependencies;
mod earlier;
mod key_map;
mod occupancy;
mod size;
mod standalone;
mod state;
mod timers;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use access::Scope;
pub use access::{Access, Key};
pub use advance::Advance;
pub(crate) use advance::advance_encoded;
pub use allowance::Allowance;
pub(crate) use attachments::Attachments;
pub use attachments::{ATTACHMENT_RENEWAL, Attachment, PartStart};
pub use bound::{Bound, Glance};
pub use compactor::Compactor;
pub use dependencies::{Dependencies, Dependency};
pub use earlier::EarlierVersion;
pub(crate) use earlier::Encoding;
pub(crate) use key_map::KeyMap;
pub use occupancy::Occupancy;
pub use size::deserialize_size;
pub use standalone::Standalone;
pub use state::{Abort, State};
pub(crate) use state::{
    Cause, Clock, Disposal, PREFETCH_COMMANDS, Shard, TimeBounds, WideWrites, new_state,
};

pub(crate) use timers::first_timer;
pub use timers::{TimerError, TimerId, Timers};

/// A deterministic state machine whose state is one shared value and a fixed number of partitions.
///
/// A service knows nothing of threads. It says what each command needs ([`Service::access`]), and
/// the runtime runs commands side by side whenever their needs allow it. Given the same state and
/// command, [`Service::execute`] must do the same on every replica: take time and randomness from
/// the [`State`], and never let the order of a `HashMap` show.
pub trait Service: Send + Sync + Sized + 'static {
    /// The `service` of the cluster file.
    const NAME: &'static str;

    /// Raise it with each change of the commands, of what they do, of the state's types or of the
    /// [settings](Self::settings). A cluster goes over to it at an [upgrade](crate::admin::upgrade).
    const VERSION: u32 = 1;

    /// A request, which travels in its serde encoding.
    type Command: Serialize + DeserializeOwned + Send + 'static;
    /// The answer to a command, the service's own errors included.
    type Reply: Serialize + DeserializeOwned + Send + 'static;
    /// State that every command may read, and only [`Access::all`] may change.
    type Shared: Data + Sync;
    /// A piece of the state that one worker owns.
    type Partition: Data;

    /// The shared value of a new cluster.
    fn new_shared(&self) -> Self::Shared;

    /// Number `index` of the `partitions` partitions of a new cluster.
    fn new_partition(&self, index: usize, partitions: usize) -> Self::Partition;

    /// What `command` needs. Clients route by it and replicas enforce it.
    fn access(&self, command: &Self::Command) -> Access;

    /// Runs one command.
    ///
    /// # Errors
    ///
    /// Only passes on an [`Abort`] that `state` gave.
    fn execute(
        &self,
        command: Self::Command,
        state: &mut State<'_, Self>,
    ) -> Result<Self::Reply, Abort>;

    /// Sees up to 64 commands just before they run, so that their cache misses can overlap.
    ///
    /// `state` lends, for reading, every partition that the worker holds.
    fn prefetch(&self, _commands: &[Self::Command], _state: &State<'_, Self>) {}

    /// Cuts a command on several keys into pieces, each a command on one of them, so that every group
    /// can run its own. It does not split if `pieces` is left empty.
    ///
    /// The command and its pieces must be [`keys_only`](Access::keys_only). Running the pieces in
    /// order and [joining](Self::join) their replies must do just what `execute` does, in every
    /// version: a replica may take either way.
    fn split(&self, _command: &Self::Command, _pieces: &mut Vec<Self::Command>) {}

    /// The reply to a `command` that [splits](Self::split), from those to its pieces, in their order.
    fn join(
        &self,
        _command: &Self::Command,
        _replies: impl Iterator<Item = Self::Reply>,
    ) -> Self::Reply {
        panic!("the service implements `split`, and not `join`")
    }

    /// Promises that a `piece`, or any other `keys_only` command on one key, will run to its end:
    /// it will not abort, as by [widening](State::widen), draw a random number, or pass a limit that would
    /// refuse its whole command. Without that promise for each piece, one worker runs the whole batch.
    ///
    /// `state` is as it was before some earlier pieces, which may have `grown` this piece's partition
    /// by so many bytes.
    fn bound(
        &self,
        _piece: &Self::Command,
        _state: &mut State<'_, Self>,
        _grown: u64,
    ) -> Option<Bound> {
        None
    }

    /// Says whether the `reply` to a [parked read](crate::Client::wait_for) or a
    /// [subscription](crate::Client::subscribe) is worth sending, and moves the cursor in `read` past it.
    ///
    /// The client and the replica both call it, and must come to the same result.
    fn advance(&self, _read: &mut Self::Command, _reply: &Self::Reply) -> Advance {
        Advance::End
    }

    /// Where a partition keeps its [timers](State::set_timer). Either all do or none does.
    ///
    /// It is called often, so they should be a plain field and not behind a copy-on-write pointer.
    #[inline]
    fn timers(_partition: &mut Self::Partition) -> Option<&mut Timers> {
        None
    }

    /// Recognizes a sound command that is `keys_only` on one key, and that does not split.
    /// `None` says nothing.
    #[doc(hidden)]
    #[inline]
    fn glance(&self, _encoded: &[u8]) -> Option<Glance> {
        None
    }

    /// Whether the bounds from a glance hold while the partition of `key` grows by so many `bytes`.
    #[doc(hidden)]
    #[inline]
    fn has_room(&self, _key: Key, _bytes: u64, _state: &State<'_, Self>) -> bool {
        false
    }

    /// Appends what serde would make of `encoded`, or else leaves it to serde.
    #[doc(hidden)]
    #[inline]
    fn decode_quickly(_encoded: &[u8], _commands: &mut Vec<Self::Command>) -> Option<()> {
        None
    }

    /// What keeps one group's partitions from wasting memory.
    #[doc(hidden)]
    fn compactor(&self) -> Option<Box<dyn Compactor<Self::Partition>>> {
        None
    }

    /// Whether, with TLS, a client, or else a node's front door, is refused the `encoded` command.
    #[doc(hidden)]
    #[inline]
    fn needs_administrator(&self, _encoded: &[u8], _is_from_node: bool) -> bool {
        false
    }

    /// What the `partitions` that one group has hold, in the active `version`. It is asked twice a second.
    #[doc(hidden)]
    fn occupancy(
        &self,
        _shared: &Self::Shared,
        _partitions: &[Option<Self::Partition>],
        _version: u32,
    ) -> Option<Occupancy> {
        None
    }

    /// Shows the simulator the commands that take effect now, as pieces.
    #[doc(hidden)]
    fn observe_pieces(&self, _: impl Iterator<Item = Self::Command>, _: &State<'_, Self>) {}

    /// Shows the simulator a timer that has just fired.
    #[doc(hidden)]
    fn observe_timer(&self, _partition: Key, _timer: TimerId, _: &State<'_, Self>) {}

    /// Settings that shape `access` or `execute`, as a short text. Nodes and clients whose texts
    /// differ refuse each other.
    fn settings(&self) -> String {
        String::new()
    }

    /// Whether a [restore](crate::admin::restore) would lose nothing of `partition` and `shared`, although
    /// commands have written to them. Like [`execute`](Self::execute), it must answer alike on every replica.
    fn is_empty(&self, _shared: &Self::Shared, _partition: &Self::Partition) -> bool {
        false
    }

    /// Takes the first part off a frozen partition, unless that `rest` is small enough to be the last. Snapshots
    /// and digests then encode one part at a time, and never hold a large partition's whole encoding.
    ///
    /// Replicas compare digests of the parts, so equal contents must be cut alike in one `version`.
    fn cut_part(_rest: &mut Self::Partition, _version: u32) -> Option<Self::Partition> {
        None
    }

    /// Adds the next [part](Self::cut_part) to those that have been decoded, and returns whether it can follow them.
    fn append_part(_whole: &mut Self::Partition, _part: Self::Partition) -> bool {
        false
    }

    /// The first version that knows `command`. Until that is active, the command is not done.
    ///
    /// Every later version must give it the same encoding and the same access, so new variants of an
    /// enum go at its end.
    #[inline]
    fn first_version(&self, _command: &Self::Command) -> u32 {
        1
    }

    /// The versions before [`VERSION`](Self::VERSION) that this program can stand in for: it runs in
    /// their clusters, serves their clients and restores their backups. While one is
    /// [active](State::version), [`execute`](Self::execute) must do just what that version did.
    fn earlier_versions(&self) -> Vec<EarlierVersion<Self>> {
        Vec::new()
    }
}

/// A piece of replicated state.
///
/// The runtime freezes state by cloning it while every worker waits, so large state should be
/// copy-on-write. Another thread then encodes the clone. Equal contents must encode equally, because
/// replicas compare digests of the encoding.
pub trait Data: Clone + Serialize + DeserializeOwned + Send + 'static {}

impl<T: Clone + Serialize + DeserializeOwned + Send + 'static> Data for T {}
