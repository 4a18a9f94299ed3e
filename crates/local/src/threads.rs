//! Threads that are waited for.

use std::panic::resume_unwind;
use std::thread::{self, ScopedJoinHandle};

/// Waits for the `thread`, and passes its panic on.
pub fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| resume_unwind(panic))
}

/// For work that changes the thread which does it, as pinning does.
pub fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| join(scope.spawn(work)))
}
