//! The memory limit, kept exactly and without a counter that groups share.
//!
//! Each partition has an allowance, and the allowances add up to no more than the limit. A command
//! that stays within them concerns no other group. One that does not stops all groups, and either
//! deals the free memory out anew or is refused.

use psmr_runtime::{Abort, Key};
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::execute::Failure;
use crate::hash::Hashed;
use crate::layout::{partition_keys, partitions};
use crate::service::State;

/// The bytes of keys and values in one partition.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Account {
    used: u64,
    allowance: u64,
    /// What was used when the allowance was set.
    settled: u64,
}

impl Account {
    pub(crate) fn new(allowance: u64) -> Self {
        Self { used: 0, allowance, settled: 0 }
    }

    fn growth(&self) -> u64 {
        self.used.saturating_sub(self.settled)
    }
}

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

/// Books `changes`, at most one for each partition, or else none of them.
///
/// It may widen the command, so it comes before any other write.
#[inline]
pub(crate) fn charge(state: &mut State<'_>, changes: &[Change], limit: u64) -> Result<(), Failure> {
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
        let account = &state.partition(change.key)?.account;
        if exceeds(change.bytes, account.allowance.saturating_sub(account.used)) {
            return charge_whole_store(state, changes, net, limit);
        }
    }
    Ok(book(state, changes)?)
}

#[cold]
fn charge_whole_store(
    state: &mut State<'_>,
    changes: &[Change],
    net: i64,
    limit: u64,
) -> Result<(), Failure> {
    state.widen()?;
    let used = partitions(state)?.iter().map(|partition| partition.account.used).sum();
    let free = limit.saturating_sub(used);
    if exceeds(net, free) {
        state.shared_mut()?.shortage = Some(Shortage { free });
        return Err(Error::OutOfMemory.into());
    }
    book(state, changes)?;
    Ok(redistribute(state, free.saturating_sub_signed(net))?)
}

#[inline]
fn book(state: &mut State<'_>, changes: &[Change]) -> Result<(), Abort> {
    for change in changes {
        let account = &mut state.partition_mut(change.key)?.account;
        account.used = account.used.saturating_add_signed(change.bytes);
    }
    Ok(())
}

/// Deals `free` bytes out: half evenly, and half by how much each partition has grown since the
/// last time. Under a steady load, however skewed, the next time comes when half of them are gone.
fn redistribute(state: &mut State<'_>, free: u64) -> Result<(), Abort> {
    let growth: u64 = partitions(state)?.iter().map(|partition| partition.account.growth()).sum();
    let even_share = free / 2 / state.partition_count() as u64;
    let rest = free - even_share * state.partition_count() as u64;
    for key in partition_keys(state) {
        let account = &mut state.partition_mut(key)?.account;
        let share = u128::from(rest) * u128::from(account.growth()) / u128::from(growth.max(1));
        account.allowance = account.used + even_share + share as u64;
        account.settled = account.used;
    }
    Ok(())
}

#[inline]
fn exceeds(bytes: i64, room: u64) -> bool {
    u64::try_from(bytes).is_ok_and(|bytes| bytes > room)
}
