//! Deadlines, by the log's time. A key is absent to every command once its deadline has passed,
//! whether or not it has been reclaimed.

use psmr_runtime::{Abort, Key};

use super::hash::Hashed;
use super::memory::change;
use super::{Failure, State};
use crate::Settings;

/// How many keys one command reclaims, during which its group does nothing else.
const RECLAIMED_KEYS_MAX: usize = 128;

pub(crate) fn now_ms(state: &State<'_>) -> Result<u64, Abort> {
    Ok(state.time_us()? / 1000)
}

#[inline]
pub(crate) fn deadline(state: &State<'_>, key: Hashed<'_>) -> Result<Option<u64>, Abort> {
    Ok(state.partition(key.hash)?.deadlines.get(key.bytes))
}

/// Asks for the time only if there is a deadline, because that sends a read through the log.
#[inline]
pub(crate) fn has_passed(state: &State<'_>, deadline_ms: Option<u64>) -> Result<bool, Abort> {
    deadline_ms.map_or(Ok(false), |deadline_ms| Ok(deadline_ms < now_ms(state)?))
}

/// The earliest deadline in the partition of `key`.
pub(crate) fn earliest(state: &State<'_>, key: Key) -> Result<Option<u64>, Abort> {
    Ok(state.partition(key)?.deadlines.iter().next().map(|(deadline_ms, _)| deadline_ms))
}

/// Frees a key whose deadline has passed. Nobody can tell, so the command may still abort.
pub(crate) fn reclaim(
    state: &mut State<'_>,
    settings: Settings,
    key: Hashed<'_>,
) -> Result<(), Failure> {
    let old_len = settings.layout.get(state, key)?.map(|old| old.len());
    change(state, settings, key, old_len, None)?;
    state.partition_mut(key.hash)?.deadlines.set(key.bytes, None);
    Ok(())
}

/// Frees some of the expired keys in one partition. Returns the earliest deadline left, if that has
/// passed too.
pub(crate) fn reclaim_some(
    state: &mut State<'_>,
    settings: Settings,
    partition: Key,
) -> Result<Option<u64>, Failure> {
    let now_ms = now_ms(state)?;
    let deadlines = state.partition(partition)?.deadlines.iter().take(RECLAIMED_KEYS_MAX);
    let expired: Vec<_> = deadlines.take_while(|(deadline_ms, _)| *deadline_ms < now_ms).collect();
    settings.layout.prefetch(state, expired.iter().map(|(_, key)| Hashed::new(key)));
    for (_, key) in &expired {
        reclaim(state, settings, Hashed::new(key))?;
    }
    Ok(earliest(state, partition)?.filter(|deadline_ms| *deadline_ms < now_ms))
}
