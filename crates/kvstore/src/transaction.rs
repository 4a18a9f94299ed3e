//! Transactions, which are worked out in full before any entry changes and so need no undoing.

use std::collections::BTreeMap;

use psmr_runtime::Abort;

use crate::execute::Failure;
use crate::hash::Hashed;
use crate::layout::Entries;
use crate::limits::{REPLY_BYTES_MAX, TRANSACTION_STEPS_MAX, check_key, check_value, in_reply};
use crate::memory::{Change, charge};
use crate::service::State;
use crate::{Bytes, Error, Operation, Reply, Transaction};

/// More would push the first out of the cache before they are used.
const PREFETCHED_KEYS_MAX: usize = 256;

/// The last value that is put under each key, or `None` where the key is deleted.
type Writes<'a> = BTreeMap<&'a Bytes, Option<&'a Bytes>>;

pub(crate) fn execute<E: Entries>(
    state: &mut State<'_>,
    transaction: &Transaction,
    memory_limit: u64,
) -> Result<Reply, Failure> {
    check_limits(transaction)?;
    E::prefetch(state, transaction.keys().take(PREFETCHED_KEYS_MAX));
    let held = comparisons_hold::<E>(state, transaction)?;
    let branch = if held { &transaction.then } else { &transaction.otherwise };
    let (reads, writes) = rehearse::<E>(state, branch)?;
    charge(state, &changes::<E>(state, &writes)?, memory_limit)?;
    apply::<E>(state, &writes)?;
    Ok(Reply::Transaction { held, reads })
}

fn check_limits(transaction: &Transaction) -> Result<(), Error> {
    let steps = transaction.keys().count();
    if steps > TRANSACTION_STEPS_MAX {
        return Err(Error::TransactionTooLong { steps, limit: TRANSACTION_STEPS_MAX });
    }
    transaction.keys().try_for_each(|key| check_key(key))?;
    transaction.operations().try_for_each(|operation| match operation {
        Operation::Put { value, .. } => check_value(value),
        Operation::Delete { .. } | Operation::Read { .. } => Ok(()),
    })
}

fn comparisons_hold<E: Entries>(
    state: &State<'_>,
    transaction: &Transaction,
) -> Result<bool, Abort> {
    for comparison in &transaction.comparisons {
        if !comparison.holds(E::get(state, Hashed::new(comparison.key()))?.as_ref()) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// What `operations` would read and write.
fn rehearse<'a, E: Entries>(
    state: &State<'_>,
    operations: &'a [Operation],
) -> Result<(Vec<Option<Bytes>>, Writes<'a>), Failure> {
    let (mut reads, mut writes, mut reply_bytes) = (Vec::new(), Writes::new(), 0);
    for operation in operations {
        match operation {
            Operation::Put { key, value } => _ = writes.insert(key, Some(value)),
            Operation::Delete { key } => _ = writes.insert(key, None),
            Operation::Read { key } => {
                let value = match writes.get(key) {
                    Some(written) => written.cloned(),
                    None => E::get(state, Hashed::new(key))?,
                };
                reply_bytes += in_reply(value.as_ref().map_or(0, |value| value.len()));
                if reply_bytes > REPLY_BYTES_MAX {
                    return Err(Error::ReplyTooLong { limit: REPLY_BYTES_MAX }.into());
                }
                reads.push(value);
            }
        }
    }
    Ok((reads, writes))
}

/// The net change to each partition that `writes` touch.
fn changes<E: Entries>(state: &State<'_>, writes: &Writes<'_>) -> Result<Vec<Change>, Abort> {
    let mut changes = BTreeMap::new();
    for (key, new) in writes {
        let key = Hashed::new(key);
        let old_len = E::get(state, key)?.map(|old| old.len());
        let change = Change::of(key, old_len, new.map(|new| new.len()));
        changes
            .entry(key.hash.partition(state.partition_count()))
            .and_modify(|total: &mut Change| total.bytes += change.bytes)
            .or_insert(change);
    }
    Ok(changes.into_values().collect())
}

fn apply<E: Entries>(state: &mut State<'_>, writes: &Writes<'_>) -> Result<(), Abort> {
    for (key, value) in writes {
        let key = Hashed::new(key);
        match value {
            Some(value) => {
                if E::replace_if(state, key, value, |_| true)?.is_none() {
                    E::insert(state, key, value)?;
                }
            }
            None => E::remove(state, key)?,
        }
    }
    Ok(())
}
