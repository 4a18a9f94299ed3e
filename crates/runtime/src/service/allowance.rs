//! A size limit for the whole state, without a counter that groups share.

use serde::{Deserialize, Serialize};

use super::{Abort, Service, State};

/// The bytes that one partition holds, and how many it may hold without asking the others.
///
/// The allowances add up to no more than the service's limit. A command that stays within its
/// partition's [`room`](Self::room) concerns no other group. One that does not should
/// [widen](State::widen), add up what is [`used`](Self::used), and either refuse or
/// [`redistribute`](Self::redistribute).
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Allowance {
    used: u64,
    granted: u64,
    /// What was used at the last grant.
    settled: u64,
}

impl Allowance {
    /// An even share of `limit`, for one of `partitions` empty partitions.
    pub fn new(limit: u64, partitions: usize) -> Self {
        Self { used: 0, granted: limit / partitions as u64, settled: 0 }
    }

    /// The bytes that are booked.
    #[inline]
    pub fn used(&self) -> u64 {
        self.used
    }

    /// The bytes that may be booked besides.
    #[inline]
    pub fn room(&self) -> u64 {
        self.granted.saturating_sub(self.used)
    }

    /// Notes that the partition has grown by `bytes`, or shrunk.
    #[inline]
    pub fn book(&mut self, bytes: i64) {
        self.used = self.used.saturating_add_signed(bytes);
    }

    /// Deals `free` bytes out to the allowances, which `of` finds in their partitions: half evenly,
    /// and half by how much each has grown since the last time. Under a steady load, however
    /// skewed, the next time comes when half of them are gone.
    ///
    /// # Errors
    ///
    /// Unless the command may change everything.
    pub fn redistribute<S: Service>(
        state: &mut State<'_, S>,
        free: u64,
        of: impl Fn(&mut S::Partition) -> &mut Self,
    ) -> Result<(), Abort> {
        let mut growth = 0_u64;
        for key in state.partition_keys() {
            growth = growth.saturating_add(of(state.partition_mut(key)?).growth());
        }
        let even_share = free / 2 / state.partition_count() as u64;
        let rest = free - even_share * state.partition_count() as u64;
        for key in state.partition_keys() {
            let each = of(state.partition_mut(key)?);
            let share = u128::from(rest) * u128::from(each.growth()) / u128::from(growth.max(1));
            each.granted = each.used.saturating_add(even_share + share as u64);
            each.settled = each.used;
        }
        Ok(())
    }

    fn growth(&self) -> u64 {
        self.used.saturating_sub(self.settled)
    }
}
