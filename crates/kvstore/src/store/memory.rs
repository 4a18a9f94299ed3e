//! The memory limit, kept exactly and without a counter that groups share.

use psmr_runtime::{Abort, Allowance, Key};
use serde::{Deserialize, Serialize};

use super::hash::Hashed;

use super::write::{Outline, Write};
use super::{Failure, Partition, State};
use crate::collection::Kind;
use crate::limits::OVERDRAFT_BYTES_MAX;
use crate::primitives::buffer::block_bytes;
use crate::primitives::pages::MOVED_BYTES_MAX;
use crate::tree::Record;
use crate::{Error, Layout};

/// What an entry is charged beside its key and value: its share of the tree's nodes, and the header and
/// rounding of its record. It takes at most one and a half times its charge, in the sparsest tree.
pub(crate) const ENTRY_BYTES: usize = 64;
/// The same in the shared layout. There a deadline takes an entry of its own, so the key counts twice.
const SHARED_ENTRY_BYTES: usize = 160;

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
pub(crate) struct Booking {
    pub(crate) key: Key,
    pub(crate) bytes: i64,
    /// The room that it leaves empty in the allocator's pages.
    pub(crate) vacated_bytes: u64,
}

impl Booking {
    /// From the `old` entry of `key`, or none, to the `new`, or none.
    #[inline]
    pub(crate) fn of(
        state: &State<'_>,
        layout: Layout,
        key: Hashed<'_>,
        old: Option<Outline>,
        new: Option<Outline>,
    ) -> Self {
        let size = |it: Outline| entry_bytes(state, layout, key.bytes.len(), it.len) as i64;
        let block = |it: Outline| match layout {
            Layout::Partitioned => Record::block_bytes(key.bytes.len() + it.len),
            Layout::Shared => block_bytes(it.len),
        };
        let bytes = new.map_or(0, size) - old.map_or(0, size);
        let vacated = match old {
            // Its blocks are not known here. As they grow or shrink, they leave about this much behind.
            Some(old) if old.kind != Kind::String => bytes.unsigned_abs() as usize,
            _ => {
                let vacated = old.map(block).filter(|&it| Some(it) != new.map(block));
                vacated.filter(|&it| it <= MOVED_BYTES_MAX).map_or(0, |it| it + ENTRY_BYTES)
            }
        };
        Self { key: key.hash, bytes, vacated_bytes: vacated as u64 }
    }
}

/// What an entry is charged. It goes by lengths alone, and so is the same on every replica.
#[inline]
pub(crate) fn entry_bytes(
    state: &State<'_>,
    layout: Layout,
    key_len: usize,
    value_len: usize,
) -> usize {
    key_len
        + value_len
        + match layout {
            _ if state.version() == 1 => 0,
            Layout::Partitioned => ENTRY_BYTES,
            Layout::Shared => key_len + SHARED_ENTRY_BYTES,
        }
}

/// What the entries of a `partition` are charged, from what version 1 has charged for them.
pub(super) fn recount(partition: &Partition, layout: Layout) -> i64 {
    let plain = partition.first_allowance.used();
    let besides = match layout {
        Layout::Partitioned => (ENTRY_BYTES * partition.tree.len()) as u64,
        Layout::Shared => {
            let value_bytes: usize = partition.values.iter().map(|value| value.len()).sum();
            let key_bytes = plain.saturating_sub(value_bytes as u64);
            key_bytes.saturating_add((SHARED_ENTRY_BYTES * partition.values.iter().count()) as u64)
        }
    };
    plain.saturating_add(besides).try_into().unwrap_or(i64::MAX)
}

/// Books and makes one `write` to `key`, whose stored entry is `old`.
pub(crate) fn write(
    state: &mut State<'_>,
    layout: Layout,
    key: Hashed<'_>,
    old: Option<Outline>,
    write: Write<'_>,
) -> Result<(), Failure> {
    let change = Booking::of(state, layout, key, old, write.outline(old));
    charge(state, &[change], 0)?;
    book_in_database(state, key, change.bytes)?;
    Ok(layout.write(state, key, old.is_some(), write)?)
}

/// Comes with each change that is booked, so that a database can be emptied without a look at its entries.
#[inline]
pub(super) fn book_in_database(
    state: &mut State<'_>,
    key: Hashed<'_>,
    bytes: i64,
) -> Result<(), Abort> {
    if key.database != 0 {
        let database = state.partition_mut(key.hash)?.databases.entry(key.database);
        database.bytes = database.bytes.saturating_add_signed(bytes);
    }
    Ok(())
}

/// Books `changes`, at most one for each partition, or else none of them. Up to `exempt` bytes of
/// them may [pass the limit](overdraw).
///
/// It may widen the command, so it comes before any other write.
#[inline]
pub(crate) fn charge(
    state: &mut State<'_>,
    changes: &[Booking],
    exempt: u32,
) -> Result<(), Failure> {
    let net: i64 = changes.iter().map(|change| change.bytes).sum();
    let needed = net - i64::from(exempt);
    match state.shared().shortage {
        Some(Shortage { free }) if exceeds(needed, free) => return Err(Error::OutOfMemory.into()),
        Some(_) if net < 0 => {
            state.widen()?;
            state.shared_mut()?.shortage = None;
        }
        _ => {}
    }
    for change in changes {
        if exceeds(change.bytes, allowance(state, change.key)?.room()) {
            return charge_whole_store(state, changes, net, needed);
        }
    }
    Ok(book(state, changes)?)
}

/// Whether commands that add at most so many `bytes` to the partition of `key`, or free any, are sure to
/// concern no other.
#[inline]
pub(crate) fn has_own_room(state: &State<'_>, key: Key, bytes: u64) -> bool {
    state.shared().shortage.is_none()
        && allowance(state, key).is_ok_and(|allowance| bytes <= allowance.room())
}

#[cold]
fn charge_whole_store(
    state: &mut State<'_>,
    changes: &[Booking],
    net: i64,
    needed: i64,
) -> Result<(), Failure> {
    state.widen()?;
    let free = state.shared().memory_limit.saturating_sub(used(state)?);
    if exceeds(needed, free) {
        state.shared_mut()?.shortage = Some(Shortage { free });
        return Err(Error::OutOfMemory.into());
    } else if exceeds(net, free) {
        return overdraw(state, changes);
    }
    book(state, changes)?;
    // A store that an upgrade has left beyond its limit grants nothing, or a deletion would make room.
    let free = state.shared().memory_limit.checked_sub(used(state)?);
    Ok(free.map_or(Ok(()), |free| redistribute(state, free))?)
}

/// Books `changes` beyond the allowances, which still add up to no more than the limit. So what a
/// partition frees first repays its debt, and other writes get none of the margin.
fn overdraw(state: &mut State<'_>, changes: &[Booking]) -> Result<(), Failure> {
    let (limit, mut promised) = (state.shared().memory_limit, used(state)?);
    let is_in_debt = promised > limit;
    if is_in_debt {
        for key in state.partition_keys() {
            promised = promised.saturating_add(allowance(state, key)?.room());
        }
    }
    let added = changes.iter().map(|change| change.bytes.max(0)).sum();
    if exceeds(added, limit.saturating_add(OVERDRAFT_BYTES_MAX).saturating_sub(promised)) {
        return Err(Error::OutOfMemory.into());
    } else if !is_in_debt {
        redistribute(state, 0)?;
    }
    Ok(book(state, changes)?)
}

/// The bytes that the whole store holds.
pub(crate) fn used(state: &State<'_>) -> Result<u64, Abort> {
    let add = |sum: u64, key| Ok(sum.saturating_add(allowance(state, key)?.used()));
    state.partition_keys().try_fold(0, add)
}

pub(crate) fn set_limit(state: &mut State<'_>, limit: u64) -> Result<(), Failure> {
    let free = limit.checked_sub(used(state)?).ok_or(Error::OutOfMemory)?;
    let shared = state.shared_mut()?;
    (shared.memory_limit, shared.shortage) = (limit, None);
    Ok(redistribute(state, free)?)
}

/// Books `changes` for which there is [room](has_own_room).
#[inline]
pub(super) fn book(state: &mut State<'_>, changes: &[Booking]) -> Result<(), Abort> {
    let version = state.version();
    for change in changes {
        let partition = state.partition_mut(change.key)?;
        partition.vacated_bytes += change.vacated_bytes;
        allowance_mut(partition, version).book(change.bytes);
    }
    Ok(())
}

fn redistribute(state: &mut State<'_>, free: u64) -> Result<(), Abort> {
    let version = state.version();
    Allowance::redistribute(state, free, |partition| allowance_mut(partition, version))
}

#[inline]
fn allowance<'a>(state: &'a State<'_>, key: Key) -> Result<&'a Allowance, Abort> {
    Ok(allowance_of(state.partition(key)?, state.version()))
}

#[inline]
pub(crate) fn allowance_of(partition: &Partition, version: u32) -> &Allowance {
    if version == 1 { &partition.first_allowance } else { &partition.allowance }
}

#[inline]
fn allowance_mut(partition: &mut Partition, version: u32) -> &mut Allowance {
    if version == 1 { &mut partition.first_allowance } else { &mut partition.allowance }
}

#[inline]
fn exceeds(bytes: i64, room: u64) -> bool {
    u64::try_from(bytes).is_ok_and(|bytes| bytes > room)
}
