//! The threads that may not have taken up their last replies yet.
//!
//! A reply only wakes the thread that asked, and that thread then puts it into the kernel's caches. If a
//! recall emptied those in between, the stale reply would stay. So it first waits until each has run.

use std::collections::HashMap;
use std::time::{Duration, Instant};
use std::{fs, thread};

/// Any thread is taken to get a processor within this time. It is all there is to go by for one that `/proc` does not show.
pub(super) const TAKE_UP_MAX: Duration = Duration::from_millis(250);

/// A thread that has run for this long is past its reply.
const TAKE_UP_NS: u64 = 1_000_000;

const POLL_PERIOD: Duration = Duration::from_micros(200);

/// The kernel's number for a thread outside the mount's PID namespace.
const HIDDEN: u32 = 0;

/// When each thread was last told something that the kernel keeps.
#[derive(Clone, Default)]
pub(super) struct Listeners(HashMap<u32, Instant>);

impl Listeners {
    pub(super) fn note_reply(&mut self, thread: u32) {
        self.0.insert(thread, Instant::now());
    }

    pub(super) fn note_request(&mut self, thread: u32) {
        if thread != HIDDEN {
            self.0.remove(&thread);
        }
    }

    pub(super) fn drop_old(&mut self) {
        self.0.retain(|_, told_at| told_at.elapsed() < TAKE_UP_MAX);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Blocks until each has taken up its reply.
    pub(super) fn wait(mut self) {
        let mut first_seen_ns = HashMap::new();
        loop {
            self.drop_old();
            self.0.retain(|&thread, _| {
                let has_run =
                    |ns: u64| ns >= *first_seen_ns.entry(thread).or_insert(ns) + TAKE_UP_NS;
                thread == HIDDEN || is_runnable(thread) && !run_time_ns(thread).is_some_and(has_run)
            });
            if self.is_empty() {
                return;
            }
            thread::sleep(POLL_PERIOD);
        }
    }
}

/// A thread that sleeps again, or has ended, is past its reply.
fn is_runnable(thread: u32) -> bool {
    let status = fs::read(format!("/proc/{thread}/status")).unwrap_or_default();
    status.split(|&byte| byte == b'\n').any(|line| line.starts_with(b"State:\tR"))
}

fn run_time_ns(thread: u32) -> Option<u64> {
    fs::read_to_string(format!("/proc/{thread}/schedstat")).ok()?.split(' ').next()?.parse().ok()
}
