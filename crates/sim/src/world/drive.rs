//! How long the workers' writes take.

use std::io;
use std::time::Duration;

use fastrand::Rng;
use psmr_storage::Write;

use crate::random::RngExt;
use crate::thread::{Thread, Threads};

pub(super) struct Drives {
    latency_max: Duration,
    /// Each with its delay, and its end.
    slowdowns: Vec<(Threads, Duration, Duration)>,
}

impl Drives {
    pub(super) fn new(latency_max: Duration) -> Self {
        Self { latency_max, slowdowns: Vec::new() }
    }

    pub(super) fn slow_down(&mut self, threads: Threads, delay: Duration, until: Duration) {
        self.slowdowns.push((threads, delay, until));
    }

    /// Until when a slow disk holds up a write that `worker` starts `now`.
    pub(super) fn held_until(&self, worker: Thread, now: Duration) -> Option<Duration> {
        let slowdowns = self.slowdowns.iter().filter(|(threads, ..)| threads.contains(worker));
        slowdowns.map(|&(_, delay, until)| until.min(now + delay)).max().filter(|&at| at > now)
    }

    pub(super) fn latency(&self, rng: &mut Rng) -> Duration {
        rng.up_to(self.latency_max)
    }
}

/// A write that is in the disk's cache, where a power cut can tear it.
pub(super) struct PendingWrite {
    pub(super) token: u64,
    pub(super) due_at: Duration,
    write: Write,
    pub(super) written: io::Result<()>,
}

impl PendingWrite {
    pub(super) fn start(token: u64, write: Write, due_at: Duration) -> Self {
        let written = write.file.write_at(write.offset, &write.buffer[write.start..]);
        Self { token, due_at, write, written }
    }

    /// Syncs the write, and gives its buffer back.
    pub(super) fn finish(self) -> (Vec<u8>, io::Result<()>) {
        (self.write.buffer, self.written.and_then(|()| self.write.file.sync()))
    }
}
