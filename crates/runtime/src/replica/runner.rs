//! Runs one batch against the groups that a worker holds.

use std::sync::Arc;

use psmr_paxos::plant::{Bug, planted};
use psmr_paxos::{NodeId, Slot};

use super::cursor::CommandCursor;
use super::decoding::{DecodedRun, Rules, Undecodable};
use super::group::Group;
use super::reads::Overflows;
use super::run_context::{PieceNumbers, RunContext};
use super::sessions::Numbers;
use super::system::System;
use super::written::Written;
use super::{JobQueue, ServicePanic};
use crate::cluster::{Cluster, CommandId, Replies};
use crate::meters::WorkerMeters;
use crate::service::{Attachments, Clock, Service};
use crate::sync::{Held, SharedRef};
use crate::version::{Catalog, Version};
use crate::wire::{Action, BatchHeader, Run, SCREENED, Stop, after_runs};

/// The groups at hand: a worker's own, or at a barrier all the batch's destinations.
pub(crate) type HeldGroups<'a, S> = Held<'a, <S as Service>::Shared, Group<S>>;

pub(crate) struct Runner<S: Service> {
    pub(super) service: Arc<S>,
    system: System<S>,
    pub(super) meters: Arc<WorkerMeters>,
    skip: Vec<CommandId>,
    /// Answers every logged command, whichever replica its client named.
    answers_all: bool,
    /// Why it has run no more batches, and never will.
    pub(crate) stopped: Option<String>,
    /// As of the worker's turn, unless it is in doubt. Nothing that is replicated depends on it.
    pub(crate) cluster_time_us: Option<u64>,
    /// This replica has asked for timers to fire, and one of them needs other groups.
    pub(crate) timers_need_all: bool,
    /// The same for all runners of a replica.
    pub(crate) attachments: Arc<Attachments>,
    overflows: Overflows,
    /// These four are empty between batches, and kept for their memory.
    pub(super) written: Written,
    commands: Vec<S::Command>,
    parts: Vec<DecodedRun>,
    read_replies: Vec<u8>,
}

impl<S: Service> Runner<S> {
    /// For one worker of the replica `me`.
    pub(crate) fn new(
        cluster: &Cluster,
        (service, catalog): (Arc<S>, Arc<Catalog<S>>),
        job_queue: Arc<JobQueue<S>>,
        me: NodeId,
        meters: Arc<WorkerMeters>,
    ) -> Self {
        Self {
            system: System { job_queue, service: service.clone(), catalog, me },
            service,
            meters,
            answers_all: cluster.replies == Replies::All,
            skip: cluster.skip.clone(),
            stopped: None,
            cluster_time_us: None,
            timers_need_all: false,
            attachments: Arc::default(),
            overflows: Overflows::default(),
            written: Written::default(),
            commands: Vec::new(),
            parts: Vec::new(),
            read_replies: Vec::new(),
        }
    }

    pub(super) fn with_attachments(self, attachments: Arc<Attachments>) -> Self {
        Self { attachments, ..self }
    }

    /// Runs the decided `batch` of `slot`, and returns whether it could. If not, it has
    /// [`stopped`](Self::stopped), before the first command that it could not follow.
    pub(crate) fn run_batch(
        &mut self,
        held: &mut HeldGroups<'_, S>,
        slot: Slot,
        batch: &[u8],
    ) -> bool {
        let (header, runs) = BatchHeader::split(batch);
        if let Err(cause) = self.decode(runs, held.owned[0].1.metadata.version, Some(header.seed)) {
            self.stopped = Some(format!("slot {slot} of a log holds {cause}"));
            self.commands.clear();
            self.parts.clear();
            return false;
        }
        let times = held.owned.iter().map(|(_, group)| group.metadata.time_us);
        let time_us = times.fold(header.time_us, u64::max);
        held.owned.iter_mut().for_each(|(_, group)| group.metadata.advance_time(time_us));
        self.written.wants_keys = held.owned.iter().any(|(_, group)| group.wants_keys());
        let commands =
            self.run(held, runs, Source::Log(slot, Clock { time_us, seed: header.seed }));
        held.owned.iter_mut().for_each(|(_, group)| group.record(&self.written));
        self.written.clear();
        if commands > 0 {
            self.meters.logged_commands.add(commands);
            self.meters.executed_bytes.add(batch.len() as u64);
        }
        if held.owned.len() > 1 {
            self.meters.barrier_commands.add(commands);
        }
        self.stopped.is_none()
    }

    /// Takes note that this worker leads a meeting of the groups that are `held`.
    pub(crate) fn count_meeting(&self, held: &HeldGroups<'_, S>) {
        self.meters.barriers.add(u64::from(held.owned.len() > 1));
    }

    /// Whether this replica sends the replies to a logged `run`.
    pub(super) fn answers(&self, run: &Run) -> bool {
        self.answers_all || run.replier == self.system.me
    }

    /// Whether the cluster file says to skip a command of the batch with this `seed`.
    pub(super) fn skips_in(&self, seed: u64) -> bool {
        self.skip.iter().any(|id| id.seed == seed)
    }

    /// Any client can repeat such a read, so only ever fewer are logged.
    pub(super) fn report_panicked_reads(&self, count: u64, last: &ServicePanic) {
        if self.meters.panicked_reads.add_to_next_doubling(count) {
            tracing::error!("{last}");
        }
    }

    pub(crate) fn catalog(&self) -> &Catalog<S> {
        &self.system.catalog
    }

    pub(crate) fn wake_snapshotter(&self) {
        self.system.job_queue.doorbell.ring();
    }

    /// Answers runs of reads that are in no log. They change nothing, whatever they say.
    pub(super) fn run_reads(
        &mut self,
        held: &mut HeldGroups<'_, S>,
        runs: &[u8],
        point: ReadPoint,
    ) {
        let decoded = self.decode(runs, held.owned[0].1.metadata.version, None);
        decoded.expect("a read is refused, and stops nothing");
        let reads = self.run(held, runs, Source::Reads(point));
        self.meters.unlogged_reads.add(reads);
    }

    /// The whole batch is decoded first, so that prefetching reaches across its clients. `seed` is
    /// that of a logged batch. An error names what this program cannot follow.
    fn decode(&mut self, bytes: &[u8], active: Version, seed: Option<u64>) -> Result<(), String> {
        let is_screened = seed.is_some() && (active.format > 1 || after_runs(bytes) == SCREENED);
        let mut rest = bytes;
        for (index, (run, items)) in std::iter::from_fn(|| Run::take(&mut rest)).enumerate() {
            let only_reads = run.action.only_reads();
            let is_shared = seed.is_some() && run.action.is_for_every_replica();
            if !(is_shared || only_reads && run.replier == self.system.me) {
                continue;
            }
            if is_screened {
                run.check_known(items, &self.system.catalog.program)?;
            }
            let skips = self.skip.iter().filter(|id| (Some(id.seed), id.run) == (seed, index));
            let skipped = skips.map(|id| id.item).min();
            let is_screened = is_screened && !only_reads;
            let rules = Rules { service: &*self.service, active, is_screened, skipped };
            let part = DecodedRun::decode((index, run), items, &rules, &mut self.commands);
            self.parts.push(part.map_err(|Undecodable(item)| {
                format!(
                    "a command, {}, that this program cannot decode. A node with a newer program \
                     has logged it, and may have run it; run that program here",
                    CommandId { seed: seed.unwrap_or(0), run: index, item }
                )
            })?);
        }
        if is_screened && !rest.is_empty() && rest != SCREENED {
            return Err("something that this psmr does not know; run a newer release".into());
        }
        Ok(())
    }

    /// Runs what was decoded from `bytes`, and returns how many commands the service has executed.
    fn run(&mut self, held: &mut HeldGroups<'_, S>, bytes: &[u8], source: Source) -> u64 {
        let logged = if let Source::Log(slot, clock) = source { Some((slot, clock)) } else { None };
        let seed = logged.map(|(_, clock)| clock.seed);
        let load = if held.owned.len() == 1 { &*self.meters.partitions } else { &[] };
        let (commands, format) = (self.commands.drain(..), held.owned[0].1.metadata.version.format);
        let mut cursor = CommandCursor::new(&*self.service, commands, (bytes, seed), load, format);
        for part in self.parts.drain(..) {
            let (index, run) = (part.index, &{ part.run });
            cursor.begin(part);
            if let (Some((slot, _)), SharedRef::Writable(_)) = (logged, &held.shared) {
                self.system.run(held, (slot, index), run, bytes);
                if run.action.changes_state() {
                    self.written.note_everything();
                }
            }
            // Each run has its own randomness, since not every replica executes every run.
            let clock = logged.map(|(_, clock)| Clock { seed: clock.seed ^ index as u64, ..clock });
            let home = run.lane.group.into();
            let lent = (&mut self.written, &*self.system.job_queue as _);
            let Some(mut context) = RunContext::new(held, home, clock, lent) else {
                continue;
            };
            if logged.is_some() && run.action.is_for_every_replica() {
                context.state.set_attachments(&self.attachments);
            }
            let is_replier = run.replier == self.system.me;
            let answers = self.answers_all || is_replier;
            let time_us = clock.map_or(0, |clock| clock.time_us);
            let (replies, mut stop) = (&mut self.read_replies, None);
            match (run.action, source) {
                (Action::Open, _) => context.open(run, time_us, answers),
                (Action::Close { session }, _) => context.close(run, session),
                (Action::Commands { session, first, acknowledged }, _) => {
                    let numbers = Numbers { session, first, acknowledged };
                    context.commands(run, numbers, time_us, answers, &mut cursor);
                }
                (Action::Timers, Source::Log(_, Clock { seed, .. })) => {
                    let first = CommandId { seed, run: index, item: 0 };
                    let fired = context.fire_timers(&self.service, time_us, first, &self.skip);
                    fired.report(&self.meters);
                    self.timers_need_all |= fired.needs_all && is_replier;
                    if let Some(id) = fired.undecodable {
                        self.stopped = Some(undecodable_timer(id));
                        break;
                    }
                }
                _ if self.overflows.contains(run) => {}
                (Action::Reads { first } | Action::SharedReads { first }, _) => {
                    context.bound_time(self.cluster_time_us, false);
                    stop = context.reads(run, (first, is_replier), replies, &mut cursor);
                }
                (Action::Pieces { first, noted }, Source::Reads(point)) => {
                    let noted = if planted(Bug::IndexBeforeNote) { point.index } else { noted };
                    let numbers = PieceNumbers { first, noted, executed: point.executed };
                    context.bound_time(self.cluster_time_us, true);
                    let overwritten;
                    (stop, overwritten) = context.pieces(run, numbers, replies, &mut cursor);
                    self.meters.overwritten_reads.add(overwritten);
                }
                _ => {}
            }
            context.written.add_wide(&context.state.wide_writes);
            if stop == Some(Stop::Full) {
                self.overflows.note(run);
            }
        }
        let (executed, (count, panic)) = cursor.finish();
        panic.into_iter().for_each(|last| self.report_panicked_reads(count, &last));
        executed
    }
}

fn undecodable_timer(id: CommandId) -> String {
    format!(
        "a timer is due whose command this program cannot decode. Run the program that has set it, or if \
         every replica has stopped on it, add it to skip = [\"{id}\"] in every node's cluster file"
    )
}

/// Where runs are from.
#[derive(Clone, Copy)]
enum Source {
    Log(Slot, Clock),
    Reads(ReadPoint),
}

/// Where reads that are in no log are answered.
#[derive(Clone, Copy)]
pub(super) struct ReadPoint {
    pub(super) index: Slot,
    /// The group has executed the slots before this, which is no less.
    pub(super) executed: Slot,
}
