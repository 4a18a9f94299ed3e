//! Ending a run early, in a way that lets it remove its folders.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::{Duration, Instant};

use crate::error::Error;

/// How long a sleeper may miss an interruption.
const NAP: Duration = Duration::from_millis(50);

static SIGNAL: LazyLock<Arc<AtomicUsize>> = LazyLock::new(Arc::default);

/// Where a signal handler stores its signal's number. Once that is not zero, every run in this
/// process soon fails, having ended its children and removed its folders.
pub fn interrupting_signal() -> Arc<AtomicUsize> {
    Arc::clone(&SIGNAL)
}

/// Fails once the process is interrupted.
pub fn check() -> Result<(), Error> {
    if SIGNAL.load(Ordering::Relaxed) == 0 { Ok(()) } else { Err(Error::Interrupted) }
}

/// Fails early if the process is interrupted.
pub fn sleep_until(deadline: Instant) -> Result<(), Error> {
    while let Some(left) = deadline.checked_duration_since(Instant::now()) {
        check()?;
        thread::sleep(left.min(NAP));
    }
    check()
}
