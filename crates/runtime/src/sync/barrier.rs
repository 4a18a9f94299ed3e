//! The barrier at which workers lend their state to one of them.
//!
//! Each worker has a [`Participant`] and owns one value. At a meeting, every member but the leader writes
//! the meeting's name to its own cache line, and leaves its value alone until the leader has wiped
//! that line. So the leader may use all their values, and the shared one too if nobody is missing.
//! Nothing here waits: a worker asks again when its doorbell rings.
//!
//! A meeting can take several steps. Each member says how many it is ready for, and all learn how
//! many were taken.

#![allow(unsafe_code)]

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crossbeam_utils::CachePadded;
use psmr_paxos::plant::{Bug, planted};
use smallvec::SmallVec;

use super::Doorbell;
use super::primitives::{AtomicU64, UnsafeCell};
use crate::groups::Groups;

/// The `lent` of an entry whose owner may use it.
const AT_HOME: u64 = 0;

struct Table<Shared, Owned> {
    shared: UnsafeCell<Shared>,
    entries: Box<[Entry<Owned>]>,
    leader_rank: usize,
}

struct Entry<Owned> {
    loan: CachePadded<Loan>,
    value: CachePadded<UnsafeCell<Owned>>,
    doorbell: Arc<Doorbell>,
}

struct Loan {
    /// The meeting that the value is lent to, which names its leader. Only the owner sets it, and
    /// only that leader resets it.
    lent: AtomicU64,
    /// The steps that the owner is ready for, then those that were taken. Published by `lent`.
    steps: AtomicU64,
}

// SAFETY: `Participant::hold` gives each `Owned` to one thread at a time, and `Shared` to many readers or
// one writer, as a `Mutex` and an `RwLock` would.
unsafe impl<Shared: Send + Sync, Owned: Send> Sync for Table<Shared, Owned> {}

/// One worker's access to the state.
pub(crate) struct Participant<Shared, Owned> {
    table: Arc<Table<Shared, Owned>>,
    index: usize,
    /// This participant has lent its value, and has not yet seen it come back.
    away: bool,
}

/// What a worker holds for the length of one call.
pub(crate) struct Held<'a, Shared, Owned> {
    pub(crate) shared: SharedRef<'a, Shared>,
    /// The members and their values, lowest first.
    pub(crate) owned: SmallVec<[(usize, &'a mut Owned); 4]>,
}

/// The shared value, which is writable exactly while every group is held.
pub(crate) enum SharedRef<'a, T> {
    Readable(&'a T),
    Writable(&'a mut T),
}

impl<T> SharedRef<'_, T> {
    #[inline]
    pub(crate) fn get(&self) -> &T {
        match self {
            Self::Readable(shared) => shared,
            Self::Writable(shared) => shared,
        }
    }

    pub(crate) fn reborrow(&mut self) -> SharedRef<'_, T> {
        match self {
            Self::Readable(shared) => SharedRef::Readable(shared),
            Self::Writable(shared) => SharedRef::Writable(shared),
        }
    }
}

/// One participant for each value and doorbell, of which there are between 1 and 64. A meeting's
/// leader is found by counting `leader_rank` members on from the lowest, round and round.
pub(crate) fn participants<Shared, Owned>(
    shared: Shared,
    owned: impl IntoIterator<Item = (Owned, Arc<Doorbell>)>,
    leader_rank: usize,
) -> Vec<Participant<Shared, Owned>> {
    let entry = |(value, doorbell)| Entry {
        loan: CachePadded::new(Loan { lent: AtomicU64::new(AT_HOME), steps: AtomicU64::new(0) }),
        value: CachePadded::new(UnsafeCell::new(value)),
        doorbell,
    };
    let entries = owned.into_iter().map(entry).collect();
    let table = Arc::new(Table { shared: UnsafeCell::new(shared), entries, leader_rank });
    assert!((1..=64).contains(&table.entries.len()));
    (0..table.entries.len())
        .map(|index| Participant { table: table.clone(), index, away: false })
        .collect()
}

impl<Shared, Owned> Participant<Shared, Owned> {
    /// Runs `work` on this participant's own value, unless that is lent.
    pub(crate) fn alone<R>(
        &mut self,
        work: impl FnOnce(Held<'_, Shared, Owned>) -> R,
    ) -> Option<R> {
        // SAFETY: this participant is at home, and holds nobody else.
        (!self.away).then(|| unsafe { self.hold(Groups::one(self.index), work) })
    }

    /// Takes part in meeting number `ticket` of `members`, this participant among them, for at most
    /// `steps`. Returns how many were taken once it is over. Until then, call it again with the same
    /// `ticket` and `members`.
    ///
    /// The leader runs `work`, which is told how many steps every member is ready for, and
    /// says how many of them it has taken.
    pub(crate) fn meet(
        &mut self,
        ticket: u64,
        members: Groups,
        steps: usize,
        work: impl FnOnce(Held<'_, Shared, Owned>, usize) -> usize,
    ) -> Option<usize> {
        assert!(members.contains(self.index), "at a meeting of others");
        let leader = members.iter().nth(self.table.leader_rank % members.len());
        let leader = leader.expect("a remainder is below their number");
        let meeting = ticket << 7 | 1 << 6 | leader as u64;
        if planted(Bug::EarlyBarrier) {
            if self.index == leader {
                // SAFETY: not upheld among threads. Only the simulator plants bugs, and it has one.
                unsafe { self.hold(members, |held| work(held, 1)) };
            }
            return Some(1);
        }
        let entries = &self.table.entries;
        let own = &entries[self.index].loan;
        if self.away {
            self.away = own.lent.load(Acquire) != AT_HOME;
            return (!self.away).then(|| own.steps.load(Relaxed) as usize);
        }
        if self.index != leader {
            self.away = true;
            own.steps.store(steps as u64, Relaxed);
            own.lent.store(meeting, Release);
            entries[leader].doorbell.ring_if_waiting();
            return None;
        }

        entries[leader].doorbell.begin_waiting();
        let guests = || members.iter().filter(move |&member| member != leader);
        if guests().any(|guest| entries[guest].loan.lent.load(Acquire) != meeting) {
            return None;
        }
        let offers = guests().map(|guest| entries[guest].loan.steps.load(Relaxed) as usize);
        let agreed = offers.fold(steps, usize::min);
        // SAFETY: this participant is at home, and every guest has lent its value to a meeting that this
        // participant leads. If `work` panics they stay lent, so nobody sees what it left half done.
        let taken = unsafe { self.hold(members, |held| work(held, agreed)) };
        for guest in guests().map(|guest| &self.table.entries[guest]) {
            guest.loan.steps.store(taken as u64, Relaxed);
            guest.loan.lent.store(AT_HOME, Release);
            if !planted(Bug::LostWakeUp) {
                guest.doorbell.ring();
            }
        }
        Some(taken)
    }

    /// # Safety
    ///
    /// This participant is at home and one of `members`, and the others have lent their values to it.
    unsafe fn hold<R>(
        &mut self,
        members: Groups,
        work: impl FnOnce(Held<'_, Shared, Owned>) -> R,
    ) -> R {
        let table = &*self.table;
        let pointers: SmallVec<[_; 4]> =
            members.iter().map(|member| (member, table.entries[member].value.get_mut())).collect();
        let (writable, readable);
        let shared = if members.len() == table.entries.len() {
            writable = table.shared.get_mut();
            // SAFETY: only a participant at home uses the shared value, and all the others are away.
            SharedRef::Writable(unsafe { writable.deref() })
        } else {
            readable = table.shared.get();
            // SAFETY: a writer needs this participant to be away, and it is at home.
            SharedRef::Readable(unsafe { readable.deref() })
        };
        // SAFETY: the members are distinct. A participant that is away touches no value, and `&mut self`
        // keeps this one from holding anything twice.
        let owned = pointers.iter().map(|(member, value)| (*member, unsafe { value.deref() }));
        work(Held { shared, owned: owned.collect() })
    }
}
