//! Deadlines, by the log's time. A key is absent to every command once its deadline has passed,
//! whether or not it has been reclaimed.

use psmr_runtime::{Abort, Key};

use super::channels::Class;
use super::events::notify;
use super::hash::Hashed;
use super::write::Write;
use super::{Failure, State, memory};
use crate::Layout;

/// How many keys one command reclaims, during which its group does nothing else.
const RECLAIMED_KEYS_MAX: usize = 128;

#[inline]
pub(crate) fn now_ms(state: &State<'_>) -> Result<u64, Abort> {
    Ok(state.time_us()? / 1000)
}

#[inline]
pub(crate) fn has_passed(state: &State<'_>, deadline_ms: Option<u64>) -> Result<bool, Abort> {
    let end_us = deadline_ms.and_then(|at_ms| at_ms.checked_add(1)?.checked_mul(1000));
    end_us.map_or(Ok(false), |end_us| state.has_reached(end_us))
}

/// The earliest deadline in the partition of `key`.
pub(crate) fn earliest(state: &State<'_>, key: Key) -> Result<Option<u64>, Abort> {
    Ok(state.partition(key)?.trees().filter_map(|(_, tree)| tree.earliest_ms()).min())
}

/// Frees a key whose deadline has passed. No command can tell, so this one may still abort.
pub(crate) fn reclaim(
    state: &mut State<'_>,
    layout: Layout,
    key: Hashed<'_>,
) -> Result<(), Failure> {
    memory::write(state, layout, key, layout.outline(state, key)?, Write::Remove)?;
    Ok(notify(state, Class::Expired, "expired", key)?)
}

/// Frees some of the expired keys in one partition. Returns the earliest deadline left, if that has
/// passed too.
pub(crate) fn reclaim_some(
    state: &mut State<'_>,
    layout: Layout,
    partition: Key,
) -> Result<Option<u64>, Failure> {
    let now_ms = now_ms(state)?;
    let trees = state.partition(partition)?.trees();
    let due = trees.flat_map(|(number, tree)| tree.due(now_ms).map(move |it| (number, it.key())));
    let expired = Vec::from_iter(due.take(RECLAIMED_KEYS_MAX));
    let keys = expired.iter().map(|(database, key)| Hashed::new(key).within(*database));
    layout.prefetch(state, keys.clone());
    for key in keys {
        reclaim(state, layout, key)?;
    }
    Ok(earliest(state, partition)?.filter(|deadline_ms| *deadline_ms < now_ms))
}
