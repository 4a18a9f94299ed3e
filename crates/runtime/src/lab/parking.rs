//! Where the workers of a lone replica sleep, having no rings. Their work is over when all of them do.

use std::sync::{Condvar, Mutex, MutexGuard};

use crate::groups::Groups;

pub(super) struct Parking {
    sleepers: Mutex<Sleepers>,
    wakeups: Vec<Condvar>,
}

#[derive(Default)]
struct Sleepers {
    /// The workers whose sleep, or next sleep, is ended.
    woken: u64,
    /// Those that sleep until another worker wakes them.
    resting: u64,
}

impl Parking {
    pub(super) fn new(workers: usize) -> Self {
        Self { sleepers: Mutex::default(), wakeups: (0..workers).map(|_| Condvar::new()).collect() }
    }

    /// Starts anew, with everybody awake.
    pub(super) fn open(&self) {
        *self.sleepers() = Sleepers::default();
    }

    pub(super) fn wake(&self, worker: usize) {
        let mut sleepers = self.sleepers();
        sleepers.woken |= 1 << worker;
        sleepers.resting &= !(1 << worker);
        drop(sleepers);
        self.wakeups[worker].notify_one();
    }

    /// Returns whether the worker was woken, which it never will be once all of them `rest`.
    pub(super) fn sleep(&self, worker: usize, rests: bool) -> bool {
        let (me, everyone) = (1 << worker, Groups::first(self.wakeups.len()).0);
        let mut sleepers = self.sleepers();
        if rests && sleepers.woken & me == 0 {
            sleepers.resting |= me;
        }
        while sleepers.woken & me == 0 {
            if sleepers.resting == everyone {
                self.wakeups.iter().for_each(Condvar::notify_one);
                return false;
            }
            sleepers = self.wakeups[worker].wait(sleepers).expect("nothing panics under this lock");
        }
        sleepers.woken &= !me;
        true
    }

    fn sleepers(&self) -> MutexGuard<'_, Sleepers> {
        self.sleepers.lock().expect("nothing panics under this lock")
    }
}
