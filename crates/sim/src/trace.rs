//! The record of a run: always as a hash, and on request as text.

use std::fmt;
use std::io::Write;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::thread::Thread;

/// A frame's start holds its headers, and hashing large values would slow every run down.
const HASHED_BYTES: usize = 128;

/// How much a run prints to standard output. It runs the same way at every level.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Trace {
    /// Nothing.
    Off,
    /// The set-up, faults, elections, commands, executions and replies.
    Events,
    /// Also every event on a connection.
    Frames,
}

pub(crate) struct Tracer {
    level: Trace,
    hash: u64,
}

impl Tracer {
    pub(crate) fn new(level: Trace) -> Self {
        Self { level, hash: 0 }
    }

    /// Covers when each thread ran, and what it received.
    pub(crate) fn hash(&self) -> u64 {
        self.hash
    }

    pub(crate) fn record(&mut self, now: Duration, thread: Thread, bytes: &[u8]) {
        let seed = (self.hash ^ now.as_nanos() as u64).rotate_left(8) ^ thread.number() as u64;
        self.hash = xxh3_64_with_seed(&bytes[..bytes.len().min(HASHED_BYTES)], seed);
    }

    pub(crate) fn event(&self, now: Duration, text: fmt::Arguments<'_>) {
        self.print(Trace::Events, now, text);
    }

    pub(crate) fn frame(&self, now: Duration, text: fmt::Arguments<'_>) {
        self.print(Trace::Frames, now, text);
    }

    fn print(&self, level: Trace, now: Duration, text: fmt::Arguments<'_>) {
        if level <= self.level {
            // A reader such as `head` may leave early.
            let _ = writeln!(std::io::stdout(), "{:10.6} {}", now.as_secs_f64(), brief(text));
        }
    }
}

/// Cuts a text short that holds a large value.
pub(crate) fn brief(text: fmt::Arguments<'_>) -> String {
    text.to_string().chars().take(600).collect()
}
