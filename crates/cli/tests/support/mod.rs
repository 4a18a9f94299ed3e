//! What the tests of the program share. A test file takes it with `mod support;`, and a test folder
//! with `#[path = "../support/mod.rs"]` before that.

#![allow(dead_code, unused_imports, reason = "no one test program uses all of it")]

mod needs;
mod program;
mod running;

use std::thread;
use std::time::{Duration, Instant};

pub(crate) use needs::{can_make_networks, has, installed, skip};
pub(crate) use program::{Home, PROGRAM, Run};
pub(crate) use running::{NODES, Running, SMALL_LOG_BYTES, STORAGES, small_logs};

/// Only a test that fails waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub(crate) fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// The first thing that `look` finds.
#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(20));
    }
}
