//! The two ways to lay entries out in the state, behind one trait.

mod partitioned;
mod shared;
mod values;

use psmr_runtime::{Abort, Access, Key};

pub(crate) use self::partitioned::TreePerPartition;
pub(crate) use self::shared::SharedTree;
pub(crate) use self::values::Values;
use crate::hash::{Hashed, hash};
use crate::service::{Partition, State};
use crate::{Bytes, Command, Transaction};

/// The operations that commands are made of. They check no limit and count no memory.
pub(crate) trait Entries {
    /// What `command` needs in this layout.
    fn access(&self, command: &Command) -> Access;

    /// Loads into the cache what using `keys` will touch.
    fn prefetch<'a>(state: &'a State<'_>, keys: impl Iterator<Item = &'a Bytes> + Clone);

    fn get(state: &State<'_>, key: Hashed<'_>) -> Result<Option<Bytes>, Abort>;

    /// Replaces the value of `key` if it is present and `accept` agrees, given the old value's
    /// length. Returns that length either way.
    fn replace_if(
        state: &mut State<'_>,
        key: Hashed<'_>,
        value: &Bytes,
        accept: impl FnOnce(usize) -> bool,
    ) -> Result<Option<usize>, Abort>;

    /// Adds a key that is absent.
    fn insert(state: &mut State<'_>, key: Hashed<'_>, value: &Bytes) -> Result<(), Abort>;

    fn remove(state: &mut State<'_>, key: Hashed<'_>) -> Result<(), Abort>;

    /// The entries whose keys are `from` or greater, in order.
    fn iter_from(
        state: &State<'_>,
        from: &[u8],
    ) -> Result<impl Iterator<Item = (Bytes, Bytes)>, Abort>;
}

pub(crate) fn partitions<'a>(state: &'a State<'_>) -> Result<Vec<&'a Partition>, Abort> {
    state.partition_keys().map(|key| state.partition(key)).collect()
}

/// What a transaction needs, with `to_write` giving the access of one that may change its keys.
fn transaction_access(transaction: &Transaction, to_write: fn(Vec<Key>) -> Access) -> Access {
    let keys: Vec<_> = transaction.keys().map(|key| hash(key)).collect();
    if keys.is_empty() {
        Access::any()
    } else if transaction.only_reads() {
        Access::keys(keys).read_only()
    } else {
        to_write(keys)
    }
}
