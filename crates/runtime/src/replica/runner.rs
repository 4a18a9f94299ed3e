//! Runs one batch against the groups that a worker holds.

use std::sync::Arc;

use psmr_paxos::plant::{Bug, planted};
use psmr_paxos::{NodeId, Slot};
use smallvec::SmallVec;

use super::JobQueue;
use super::cursor::CommandCursor;
use super::decoding::{DecodedRun, Rules, Undecodable};
use super::group::{Group, GroupMetadata, Outbox};
use super::reads::Overflows;
use super::restore::RestoreState;
use super::sessions::Session;
use super::system::System;
use crate::cluster::{Cluster, CommandId, Replies};
use crate::limits::KEPT_REPLY_BYTES_MAX;
use crate::meters::WorkerMeters;
use crate::service::{Clock, Service, State};
use crate::sync::{Held, SharedRef};
use crate::version::{Catalog, Version};
use crate::wire::{Action, BatchHeader, Frame, RepliesHeader, Run, SCREENED, Stop, after_runs};

/// The groups at hand: a worker's own, or at a barrier all the batch's destinations.
pub(crate) type HeldGroups<'a, S> = Held<'a, <S as Service>::Shared, Group<S>>;

pub(crate) struct Runner<S: Service> {
    service: Arc<S>,
    system: System<S>,
    meters: Arc<WorkerMeters>,
    skip: Vec<CommandId>,
    /// Answers every logged command, whichever replica its client named.
    answers_all: bool,
    /// Why it has run no more batches, and never will.
    pub(crate) stopped: Option<String>,
    overflows: Overflows,
    /// These three are empty between batches, and kept for their memory.
    commands: Vec<S::Command>,
    parts: Vec<DecodedRun>,
    read_replies: Vec<u8>,
}

/// What one run works on.
struct RunContext<'a, S: Service> {
    state: State<'a, S>,
    /// Those of the run's lane.
    metadata: &'a mut GroupMetadata,
    outbox: &'a mut Outbox,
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
            overflows: Overflows::default(),
            commands: Vec::new(),
            parts: Vec::new(),
            read_replies: Vec::new(),
        }
    }

    /// Runs the decided `batch` of `slot`, and returns whether it could. If not, it has changed
    /// nothing, and has [`stopped`](Self::stopped).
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
        for (_, group) in &mut held.owned {
            group.metadata.time_us = time_us;
            group.metadata.sessions.expire(time_us);
        }
        let commands = self.run(held, runs, Some((slot, Clock { time_us, seed: header.seed })));
        if commands > 0 {
            self.meters.logged_commands.add(commands);
            self.meters.executed_bytes.add(batch.len() as u64);
        }
        if held.owned.len() > 1 {
            self.meters.barrier_commands.add(commands);
        }
        true
    }

    /// Takes note that this worker leads a meeting of the groups that are `held`.
    pub(crate) fn count_meeting(&self, held: &HeldGroups<'_, S>) {
        self.meters.barriers.add(u64::from(held.owned.len() > 1));
    }

    pub(crate) fn catalog(&self) -> &Catalog<S> {
        &self.system.catalog
    }

    pub(crate) fn wake_snapshotter(&self) {
        self.system.job_queue.doorbell.ring();
    }

    /// Answers runs of reads that are in no log. They change nothing, whatever they say.
    pub(crate) fn run_reads(&mut self, held: &mut HeldGroups<'_, S>, runs: &[u8]) {
        let decoded = self.decode(runs, held.owned[0].1.metadata.version, None);
        decoded.expect("a read is refused, and stops nothing");
        let reads = self.run(held, runs, None);
        self.meters.unlogged_reads.add(reads);
    }

    /// The whole batch is decoded first, so that prefetching reaches across its clients. `seed` is
    /// that of a logged batch. An error names what this program cannot follow.
    fn decode(&mut self, bytes: &[u8], active: Version, seed: Option<u64>) -> Result<(), String> {
        let is_screened = seed.is_some() && (active.format > 1 || after_runs(bytes) == SCREENED);
        let mut rest = bytes;
        for (index, (run, items)) in std::iter::from_fn(|| Run::take(&mut rest)).enumerate() {
            let only_reads = matches!(run.action, Action::Reads { .. });
            if !(if only_reads { run.replier == self.system.me } else { seed.is_some() }) {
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
    fn run(
        &mut self,
        held: &mut HeldGroups<'_, S>,
        bytes: &[u8],
        logged: Option<(Slot, Clock)>,
    ) -> u64 {
        let seed = logged.map(|(_, clock)| clock.seed);
        let load = if held.owned.len() == 1 { &*self.meters.partitions } else { &[] };
        let mut cursor =
            CommandCursor::new(&*self.service, self.commands.drain(..), (bytes, seed), load);
        cursor.keeps_panics = held.owned[0].1.metadata.version.format > 1;
        for part in self.parts.drain(..) {
            let (index, run) = (part.index, &{ part.run });
            cursor.begin(part);
            if let (Some((slot, _)), SharedRef::Writable(_)) = (logged, &held.shared) {
                self.system.run(held, (slot, index), run, bytes);
            }
            // Each run has its own randomness, since not every replica executes every run.
            let clock = logged.map(|(_, clock)| Clock { seed: clock.seed ^ index as u64, ..clock });
            let Some(mut context) = RunContext::new(held, run.lane.group.into(), clock) else {
                continue;
            };
            let answers = self.answers_all || run.replier == self.system.me;
            let time_us = clock.map_or(0, |clock| clock.time_us);
            match run.action {
                Action::Open => context.open(run, time_us, answers),
                Action::Close { session } => context.metadata.sessions.close((run.proxy, session)),
                Action::Commands { session, first, acknowledged } => {
                    let numbers = Numbers { session, first, acknowledged };
                    context.commands(run, numbers, time_us, answers, &mut cursor);
                }
                Action::Reads { first } if !self.overflows.contains(run) => {
                    let stop = context.reads(run, first, &mut self.read_replies, &mut cursor);
                    if stop == Some(Stop::Full) {
                        self.overflows.note(run);
                    }
                }
                _ => {}
            }
        }
        if let (count, Some(panic)) = &cursor.panicked {
            // Any client can repeat it, so only ever fewer are logged.
            let before = self.meters.panicked_reads.get();
            self.meters.panicked_reads.add(*count);
            if before.checked_ilog2() < (before + count).checked_ilog2() {
                tracing::error!("{panic}");
            }
        }
        cursor.executed
    }
}

/// The fields of [`Action::Commands`].
#[derive(Clone, Copy)]
struct Numbers {
    session: u64,
    first: u64,
    acknowledged: u64,
}

impl<'a, S: Service> RunContext<'a, S> {
    /// Absent if the group `home` is not held, which no proxy of ours brings about.
    fn new(held: &'a mut HeldGroups<'_, S>, home: usize, clock: Option<Clock>) -> Option<Self> {
        let mut shards = SmallVec::new();
        let mut tables = None;
        for (index, group) in &mut held.owned {
            let Group { shard, metadata, outbox } = &mut **group;
            shards.push(shard);
            if *index == home {
                tables = Some((metadata, outbox));
            }
        }
        let (metadata, outbox) = tables?;
        let state = State::new(held.shared.reborrow(), shards, clock);
        Some(Self { state: state.at_version(metadata.version.service), metadata, outbox })
    }

    fn open(&mut self, run: &Run, time_us: u64, answers: bool) {
        let session = self.metadata.sessions.open(run.proxy, time_us);
        if answers {
            self.outbox.push(run.proxy, Frame::Opened { lane: run.lane, session }, &[]);
        }
    }

    fn commands(
        &mut self,
        run: &Run,
        numbers: Numbers,
        time_us: u64,
        answers: bool,
        cursor: &mut CommandCursor<'_, S>,
    ) {
        let mut answer = |first, stop, replies: &[u8]| {
            let (lane, attempt, session) = (run.lane, run.attempt, numbers.session);
            let header = RepliesHeader { lane, session, attempt, first, stop };
            if answers {
                self.outbox.push(run.proxy, Frame::Replies(header), replies);
            }
        };
        let restore_state = &mut self.metadata.restore_state;
        let found =
            self.metadata.sessions.visit((run.proxy, numbers.session), time_us, |session| {
                session.acknowledge(numbers.acknowledged.min(u64::MAX / 2));
                if numbers.first > session.next {
                    return answer(session.next, Some(Stop::Gap), &[]);
                }
                let first = numbers.first.max(session.first);
                let end = match cursor.remaining() {
                    0 => session.next,
                    count => first.max(numbers.first + count),
                };
                let start = session.offset_of(first);
                let stop =
                    run_in_session(session, numbers.first, cursor, &mut self.state, restore_state);
                answer(first, stop, &session.replies[start..session.offset_of(end)]);
            });
        if found.is_none() {
            answer(0, Some(Stop::Expired), &[]);
        }
    }

    fn reads(
        &mut self,
        run: &Run,
        first: u64,
        replies: &mut Vec<u8>,
        cursor: &mut CommandCursor<'_, S>,
    ) -> Option<Stop> {
        if self.outbox.is_full() {
            return None;
        }
        let (_, stop) = cursor.execute(
            &mut self.state,
            &mut self.metadata.restore_state,
            replies,
            KEPT_REPLY_BYTES_MAX,
        );
        let header =
            RepliesHeader { lane: run.lane, session: 0, attempt: run.attempt, first, stop };
        self.outbox.push(run.proxy, Frame::Replies(header), replies);
        replies.clear();
        stop
    }
}

/// Runs those commands of a run, numbered from `first`, that the session has not run before.
fn run_in_session<S: Service>(
    session: &mut Session,
    first: u64,
    cursor: &mut CommandCursor<'_, S>,
    state: &mut State<'_, S>,
    restore_state: &mut RestoreState,
) -> Option<Stop> {
    let repeated = session.next - first;
    if planted(Bug::RepeatedCommand) && cursor.remaining() <= repeated {
        return cursor.execute(state, restore_state, &mut Vec::new(), usize::MAX).1;
    }
    cursor.skip(repeated);
    let (count, stop) = cursor.execute(
        state,
        restore_state,
        &mut session.replies,
        session.start + KEPT_REPLY_BYTES_MAX,
    );
    session.next += count;
    stop
}
