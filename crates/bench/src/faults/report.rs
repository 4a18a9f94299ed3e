//! What a fault run found, for people and as JSON.

use std::fmt;
use std::path::PathBuf;

use serde::Serialize;

use super::clients::door_of;
use super::driver::is_watched;
use super::history::{Outcome, Record};
use super::options::Fault;
use super::schedule::{NODES, Step};
use crate::text::{count, list, rows};

/// The result of [`run`](super::run).
#[derive(Clone, Debug, Default, Serialize)]
pub struct Report {
    /// What decided the faults.
    pub(crate) seed: u64,
    /// `disk` or `memory`.
    pub(crate) storage: &'static str,
    /// The kinds of fault.
    pub(crate) faults: Vec<Fault>,
    /// The rounds that passed.
    pub(crate) rounds: u32,
    /// How long the run took.
    pub(crate) seconds: f64,
    /// The faults that struck.
    pub(crate) struck: FaultCounts,
    /// The commands of the histories.
    pub(crate) commands: Commands,
    /// The jobs that went to blocking pops.
    pub(crate) jobs: usize,
    /// The checkpoints that were seen to appear, on all nodes together.
    pub(crate) checkpoints: u64,
    /// The longest time from a round's last step until every node was voting and had caught up.
    pub(crate) recovery_seconds_max: f64,
    /// What ended the run, if it failed.
    pub violation: Option<Violation>,
    /// The folder of a run that failed, with the nodes' logs and data.
    pub kept: Option<PathBuf>,
}

/// How often each fault struck.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct FaultCounts {
    /// Kills of one node, of two, and of all three.
    pub(crate) kills: [u64; 3],
    /// Pauses, of any number of nodes.
    pub(crate) pauses: u64,
    /// Wiped folders.
    pub(crate) wipes: u64,
    /// Partitions, full or partial.
    pub(crate) partitions: u64,
}

/// Commands, by what their clients heard.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Commands {
    /// Those that had a reply.
    pub(crate) done: u64,
    /// Those of them that named several keys.
    pub(crate) several_keys: u64,
    /// Those of them that went through each node's Redis front door.
    pub(crate) through_redis: [u64; NODES.len()],
    /// Those of these that wrote several keys which they had read under `WATCH`.
    pub(crate) watched_writes: u64,
    /// Those that were said to have no effect.
    pub(crate) not_done: u64,
    /// Those whose outcome was unknown.
    pub(crate) unknown: u64,
}

/// A promise that was broken.
#[derive(Clone, Debug, Serialize)]
pub struct Violation {
    /// Which promise.
    pub(crate) property: Property,
    /// How it shows.
    pub(crate) cause: String,
    /// The commands that show it, one a line. They are written to the run's folder.
    #[serde(skip)]
    pub(super) history: String,
}

/// What a fault run checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Property {
    /// Some order of the commands explains every reply.
    Linearizability,
    /// That order can be one in which each Redis pipeline runs as it was sent.
    PipelineOrder,
    /// No acknowledged write is lost.
    Durability,
    /// A write that was "not done" never appears.
    NotDone,
    /// Every reply fits its request, and holds only values that were written.
    Replies,
    /// The replicas have equal digests.
    Agreement,
    /// No node stops by itself, and once the faults end, every node and client is served again.
    Progress,
}

impl Property {
    pub(super) fn violated(self, cause: impl fmt::Display) -> Violation {
        Violation { property: self, cause: cause.to_string(), history: String::new() }
    }
}

impl Violation {
    pub(super) fn with_history(self, records: &[Record]) -> Violation {
        Violation { history: records.iter().map(|record| format!("{record}\n")).collect(), ..self }
    }
}

impl FaultCounts {
    pub(super) fn add(&mut self, step: &Step) {
        match step {
            Step::Kill(nodes) => self.kills[nodes.len() - 1] += 1,
            Step::Pause(_) => self.pauses += 1,
            Step::Wipe(_) => self.wipes += 1,
            Step::Cut(_) => self.partitions += 1,
            Step::Start(_) | Step::Resume(_) | Step::Mend => {}
        }
    }
}

impl Commands {
    pub(super) fn add(&mut self, record: &Record) {
        match record.outcome {
            Outcome::NotDone => self.not_done += 1,
            Outcome::Unknown => self.unknown += 1,
            Outcome::Written | Outcome::Found(_) | Outcome::Nonsense(_) => {
                self.done += 1;
                self.several_keys += u64::from(record.request.keys.len() > 1);
                if let Some(node) = door_of(record.client) {
                    self.through_redis[node] += 1;
                    self.watched_writes += u64::from(has_written_several_under_watch(record));
                }
            }
        }
    }
}

fn has_written_several_under_watch(record: &Record) -> bool {
    let request = &record.request;
    let has_written = record.found().is_some_and(|found| request.apply(*found) != *found);
    has_written && request.keys.len() > 1 && is_watched(request)
}

impl fmt::Display for Violation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let broken = match self.property {
            Property::Linearizability => "the history is not shown to be linearizable",
            Property::PipelineOrder => "a pipeline has not run in the order sent",
            Property::Durability => "an acknowledged write is lost",
            Property::NotDone => "a write that was \"not done\" has appeared",
            Property::Replies => "a reply is wrong",
            Property::Agreement => "the replicas differ",
            Property::Progress => "the cluster has not recovered",
        };
        write!(formatter, "{broken}: {}", self.cause)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Report { seed, storage, rounds, seconds, .. } = self;
        let FaultCounts { kills: [one, two, all], pauses, wipes, partitions } = self.struck;
        let Commands { done, several_keys, through_redis, watched_writes, not_done, unknown } =
            self.commands;
        let doors = list(through_redis.into_iter().map(|number| count(number as f64)));
        let watched = count(watched_writes as f64);
        let [done, several, not_done, unknown] =
            [done, several_keys, not_done, unknown].map(|number| count(number as f64));
        let result = match self.violation {
            None => format!("{rounds} of {rounds} rounds passed"),
            Some(_) => format!("round {} failed", rounds + 1),
        };
        formatter.write_str(&rows([
            ("run", format!("seed {seed}, storage {storage}, {seconds:.0} s")),
            ("kills", format!("{one} of one node, {two} of two, {all} of all")),
            ("other faults", format!("pauses {pauses}, wipes {wipes}, partitions {partitions}")),
            ("commands", format!("{done} done, {several} of them on several keys")),
            ("by Redis", format!("{doors}; {watched} wrote several keys under WATCH")),
            ("queues", format!("{} jobs went to blocking pops", count(self.jobs as f64))),
            ("given up", format!("{not_done} not done, {unknown} outcome unknown")),
            ("checkpoints", count(self.checkpoints as f64)),
            ("recovery", format!("at most {:.2} s", self.recovery_seconds_max)),
            ("result", result),
        ]))
    }
}
