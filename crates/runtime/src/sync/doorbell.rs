//! Wakes a thread that sleeps on its ring, and costs no system call while it is awake.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use crossbeam_utils::CachePadded;

use super::primitives::AtomicU8;

const AWAKE: u8 = 0;
const RUNG: u8 = 1;
const ASLEEP: u8 = 2;

/// The owner loops over [`answer`](Self::answer), its work, and [`may_sleep`](Self::may_sleep).
/// Whatever another thread did before [`ring`](Self::ring) is then seen before the owner next sleeps,
/// or ends that sleep.
pub(crate) struct Doorbell {
    state: CachePadded<AtomicU8>,
    /// Ends the owner's sleep, or its next one.
    wake: Box<dyn Fn() + Send + Sync>,
}

impl Doorbell {
    pub(crate) fn new(wake: impl Fn() + Send + Sync + 'static) -> Self {
        Self { state: CachePadded::new(AtomicU8::new(AWAKE)), wake: Box::new(wake) }
    }

    pub(crate) fn ring(&self) {
        if self.state.swap(RUNG, AcqRel) == ASLEEP {
            (self.wake)();
        }
    }

    /// Takes note of every ring so far.
    pub(crate) fn answer(&self) {
        self.state.swap(AWAKE, AcqRel);
    }

    /// Spins at most `spins` times for a ring, and answers it.
    pub(crate) fn spin(&self, spins: u32) -> bool {
        for _ in 0..spins {
            if self.state.load(Relaxed) == RUNG {
                self.answer();
                return true;
            }
            std::hint::spin_loop();
        }
        false
    }

    /// Whether nothing has rung since the last answer. If so, the next ring wakes the owner.
    pub(crate) fn may_sleep(&self) -> bool {
        self.state.compare_exchange(AWAKE, ASLEEP, AcqRel, Acquire).is_ok()
    }
}
