//! Adds [events](super::channels) to their keys' partitions.

use psmr_runtime::Abort;

use super::channels::{Class, Event};
use super::hash::{Hashed, hash};
use super::{State, expiry};

/// For a write that has taken effect without an overlay.
#[inline(always)]
pub(crate) fn notify(
    state: &mut State<'_>,
    class: Class,
    name: &'static str,
    key: Hashed<'_>,
) -> Result<(), Abort> {
    if state.shared().notifications.are_on() {
        record_if_wanted(state, class, name, key)
    } else {
        Ok(())
    }
}

#[cold]
fn record_if_wanted(
    state: &mut State<'_>,
    class: Class,
    name: &'static str,
    key: Hashed<'_>,
) -> Result<(), Abort> {
    if state.shared().notifications.include(class) {
        record(state, &Event { name, database: key.database, key: key.bytes.into() })?;
    }
    Ok(())
}

pub(super) fn record(state: &mut State<'_>, event: &Event) -> Result<(), Abort> {
    let (now_ms, partitions) = (expiry::now_ms(state)?, state.partition_count());
    let (shared, partition) = state.shared_and_partition_mut(hash(&event.key))?;
    partition.channels.events.add(event, shared.notifications, (now_ms, partitions));
    Ok(())
}
