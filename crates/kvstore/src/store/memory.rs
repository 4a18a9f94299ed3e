//! The memory limit, kept exactly and without a counter that groups share.

use psmr_runtime::{Abort, Allowance, Key};
use serde::{Deserialize, Serialize};

use super::hash::Hashed;
use super::layout::partitions;
use super::{Failure, State};
use crate::{Bytes, Error, Settings};

/// Left by a refusal: the whole store has at most `free` bytes to give.
///
/// With it, each group refuses larger requests by itself, so clients that keep writing to a full
/// store do not keep stopping it. The next command that frees memory has to withdraw it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Shortage {
    free: u64,
}

/// The bytes that a command adds to the partition of `key`, or takes from it.
#[derive(Clone, Copy)]
pub(crate) struct Change {
    pub(crate) key: Key,
    pub(crate) bytes: i64,
}

impl Change {
    /// From an entry with a value of `old_len` bytes, or none, to one with `new_len`, or none.
    #[inline]
    pub(crate) fn of(key: Hashed<'_>, old_len: Option<usize>, new_len: Option<usize>) -> Self {
        let size = |len: Option<usize>| len.map_or(0, |len| (key.bytes.len() + len) as i64);
        Self { key: key.hash, bytes: size(new_len) - size(old_len) }
    }
}

/// Turns the entry of `key`, whose value has `old_len` bytes if there is one, into `new`.
pub(crate) fn change(
    state: &mut State<'_>,
    settings: Settings,
    key: Hashed<'_>,
    old_len: Option<usize>,
    new: Option<&Bytes>,
) -> Result<(), Failure> {
    charge(state, &[Change::of(key, old_len, new.map(|new| new.len()))])?;
    Ok(settings.layout.store(state, key, old_len.is_some(), new)?)
}

/// Books `changes`, at most one for each partition, or else none of them.
///
/// It may widen the command, so it comes before any other write.
#[inline]
pub(crate) fn charge(state: &mut State<'_>, changes: &[Change]) -> Result<(), Failure> {
    let net = changes.iter().map(|change| change.bytes).sum();
    match state.shared().shortage {
        Some(Shortage { free }) if exceeds(net, free) => return Err(Error::OutOfMemory.into()),
        Some(_) if net < 0 => {
            state.widen()?;
            state.shared_mut()?.shortage = None;
        }
        _ => {}
    }
    for change in changes {
        if exceeds(change.bytes, state.partition(change.key)?.allowance.room()) {
            return charge_whole_store(state, changes, net);
        }
    }
    Ok(book(state, changes)?)
}

/// Whether commands that add at most so many `bytes` to the partition of `key`, or free any, are sure to
/// concern no other.
#[inline]
pub(crate) fn has_own_room(state: &State<'_>, key: Key, bytes: u64) -> bool {
    state.shared().shortage.is_none()
        && state.partition(key).is_ok_and(|partition| bytes <= partition.allowance.room())
}

#[cold]
fn charge_whole_store(state: &mut State<'_>, changes: &[Change], net: i64) -> Result<(), Failure> {
    state.widen()?;
    let free = state.shared().memory_limit.saturating_sub(used(state)?);
    if exceeds(net, free) {
        state.shared_mut()?.shortage = Some(Shortage { free });
        return Err(Error::OutOfMemory.into());
    }
    book(state, changes)?;
    let free = free.saturating_sub_signed(net);
    Ok(Allowance::redistribute(state, free, |partition| &mut partition.allowance)?)
}

/// The bytes that the whole store holds.
pub(crate) fn used(state: &State<'_>) -> Result<u64, Abort> {
    let each = partitions(state)?.into_iter().map(|partition| partition.allowance.used());
    Ok(each.fold(0, u64::saturating_add))
}

pub(crate) fn set_limit(state: &mut State<'_>, limit: u64) -> Result<(), Failure> {
    let free = limit.checked_sub(used(state)?).ok_or(Error::OutOfMemory)?;
    let shared = state.shared_mut()?;
    (shared.memory_limit, shared.shortage) = (limit, None);
    Ok(Allowance::redistribute(state, free, |partition| &mut partition.allowance)?)
}

#[inline]
fn book(state: &mut State<'_>, changes: &[Change]) -> Result<(), Abort> {
    for change in changes {
        state.partition_mut(change.key)?.allowance.book(change.bytes);
    }
    Ok(())
}

#[inline]
fn exceeds(bytes: i64, room: u64) -> bool {
    u64::try_from(bytes).is_ok_and(|bytes| bytes > room)
}
