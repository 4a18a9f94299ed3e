//! Wakes a thread that sleeps on its ring, and costs no system call while it is awake.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, SeqCst};

use crossbeam_utils::CachePadded;

use super::primitives::{AtomicBool, AtomicU8, fence};

const AWAKE: u8 = 0;
const RUNG: u8 = 1;
const ASLEEP: u8 = 2;

/// The owner loops over [`answer`](Self::answer), its work, and [`may_sleep`](Self::may_sleep).
/// Whatever another thread did before [`ring`](Self::ring) is then seen before the owner next sleeps,
/// or ends that sleep.
pub(crate) struct Doorbell {
    state: CachePadded<AtomicU8>,
    /// The owner stands at a marker. Until then, what the other workers do is no news to it.
    is_waiting: CachePadded<AtomicBool>,
    /// Ends the owner's sleep, or its next one.
    wake: Box<dyn Fn() + Send + Sync>,
}

impl Doorbell {
    pub(crate) fn new(wake: impl Fn() + Send + Sync + 'static) -> Self {
        Self {
            state: CachePadded::new(AtomicU8::new(AWAKE)),
            is_waiting: CachePadded::new(AtomicBool::new(false)),
            wake: Box::new(wake),
        }
    }

    pub(crate) fn ring(&self) {
        if self.state.swap(RUNG, AcqRel) == ASLEEP {
            (self.wake)();
        }
    }

    /// Rings only if the owner has [begun to wait](Self::begin_waiting). If not, it will see then
    /// whatever this thread has done.
    pub(crate) fn ring_if_waiting(&self) {
        fence(SeqCst);
        if self.is_waiting.load(Relaxed) {
            self.ring();
        }
    }

    /// The owner calls this before it looks for what it waits for.
    pub(crate) fn begin_waiting(&self) {
        if !self.is_waiting.load(Relaxed) {
            self.is_waiting.store(true, Relaxed);
            fence(SeqCst);
        }
    }

    pub(crate) fn end_waiting(&self) {
        self.is_waiting.store(false, Relaxed);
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
