//! Large writes with a window for each group, so that no link waits for another.

use std::ops::Range;
use std::time::{Duration, Instant};

use psmr_kvstore::{Command, KvStore};
use psmr_local::{Context, Error, interrupt};
use psmr_runtime::{ClientOptions, Cluster, Key, Pipeline};
use xxhash_rust::xxh3::xxh3_64;

/// Eight fill a batch.
pub(super) const VALUE_BYTES: usize = 1000;
/// The writes in flight in each group.
pub(super) const WINDOW: usize = 128;

const NAP: Duration = Duration::from_millis(50);

pub(super) struct Writers {
    pipeline: Pipeline<KvStore>,
    /// One for each group.
    commands: Vec<Command>,
}

impl Writers {
    /// For a cluster that has just formed, whose groups hold the partitions in turn.
    pub(super) fn connect(cluster: &Cluster) -> Result<Writers, Error> {
        let options = ClientOptions::default().with_window(WINDOW * cluster.workers);
        let pipeline = Pipeline::connect(cluster, KvStore::new(cluster.settings()?), options)
            .trying_to("start a client")?;
        let group_of = |key: &String| {
            Key(xxh3_64(key.as_bytes())).partition(cluster.partitions) % cluster.workers
        };
        let command = |group| {
            let key = (0_u64..).map(|number| number.to_string()).find(|key| group_of(key) == group);
            let value = Vec::from_iter((0..VALUE_BYTES).map(|_| fastrand::u8(..)));
            Command::put(key.expect("every group has keys"), value)
        };
        Ok(Writers { pipeline, commands: (0..cluster.workers).map(command).collect() })
    }

    /// Keeps the windows of `groups` full for `length`. Returns how many writes each has done, and
    /// the time until the last reply.
    pub(super) fn run(
        &mut self,
        groups: Range<usize>,
        length: Duration,
    ) -> Result<(Vec<u64>, Duration), Error> {
        let failed = |cause| Error::Unavailable(format!("a write failed: {cause}"));
        let (start, mut done) = (Instant::now(), vec![0; groups.len()]);
        let mut due = Vec::from_iter(groups.clone().cycle().take(WINDOW * groups.len()));
        loop {
            for group in due.drain(..) {
                let sent = self.pipeline.send(&self.commands[group], group as u64);
                sent.map_err(|error| failed(error.to_string()))?;
            }
            if self.pipeline.unanswered() == 0 {
                return Ok((done, start.elapsed()));
            }
            let mut verdict = interrupt::check();
            let polled = self.pipeline.poll(NAP, |group, outcome| match outcome {
                Ok(Ok(_)) => due.push(group as usize),
                Ok(Err(refusal)) => verdict = Err(failed(refusal.to_string())),
                Err(error) => verdict = Err(failed(error.to_string())),
            });
            polled.trying_to("send commands").and(verdict)?;
            due.iter().for_each(|group| done[group - groups.start] += 1);
            if start.elapsed() >= length {
                due.clear();
            }
        }
    }
}
