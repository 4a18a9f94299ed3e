//! Where the workers of a lone replica sleep, having no rings. Their work is over when all of them do.

use std::sync::{Condvar, Mutex, MutexGuard};

use crate::groups::Groups;

pub(super) struct Dormitory {
    beds: Mutex<Beds>,
    alarms: Vec<Condvar>,
}

#[derive(Default)]
struct Beds {
    /// The workers whose sleep, or next sleep, is ended.
    woken: u64,
    /// Those that sleep until another worker wakes them.
    resting: u64,
}

impl Dormitory {
    pub(super) fn new(workers: usize) -> Self {
        Self { beds: Mutex::default(), alarms: (0..workers).map(|_| Condvar::new()).collect() }
    }

    /// Starts anew, with everybody awake.
    pub(super) fn open(&self) {
        *self.beds() = Beds::default();
    }

    pub(super) fn wake(&self, worker: usize) {
        let mut beds = self.beds();
        beds.woken |= 1 << worker;
        beds.resting &= !(1 << worker);
        drop(beds);
        self.alarms[worker].notify_one();
    }

    /// Returns whether the worker was woken, which it never will be once all of them `rest`.
    pub(super) fn sleep(&self, worker: usize, rests: bool) -> bool {
        let (me, everyone) = (1 << worker, Groups::first(self.alarms.len()).0);
        let mut beds = self.beds();
        if rests && beds.woken & me == 0 {
            beds.resting |= me;
        }
        while beds.woken & me == 0 {
            if beds.resting == everyone {
                self.alarms.iter().for_each(Condvar::notify_one);
                return false;
            }
            beds = self.alarms[worker].wait(beds).expect("nothing panics under this lock");
        }
        beds.woken &= !me;
        true
    }

    fn beds(&self) -> MutexGuard<'_, Beds> {
        self.beds.lock().expect("nothing panics under this lock")
    }
}
