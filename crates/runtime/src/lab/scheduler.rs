//! The paper's scheduler: one thread delivers the only stream, and hands its commands to others.
//!
//! It takes batches of new commands, and of reads. Anything else, such as a command that was sent
//! again, is left to the executor's own step once the threads have finished.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use psmr_paxos::NodeId;

use super::buckets::{Buckets, is_independent};
use super::pool::Pool;
use crate::replica::executor::Step;
use crate::replica::relay::Item;
use crate::replica::runner::HeldGroups;
use crate::replica::{Executor, Slots, Strategy};
use crate::service::{Access, Clock, Service};
use crate::support::decode;
use crate::wire::{Action, BatchHeader, Frame, RepliesHeader, Run, runs};

/// How far the scheduler reads ahead of its replies.
const IN_FLIGHT_MAX: usize = 8192;
/// Fewer independent commands than this, next to a dependent one, cost more to hand over than to run.
const HANDOVER_COMMANDS_MIN: usize = 256;

pub(super) struct Scheduler<S: Service> {
    pool: Arc<Pool<S>>,
    buckets: Buckets<S>,
    replier: Option<NodeId>,
    /// The rest of the batch that is being scheduled, and its clock.
    commands: VecDeque<(S::Command, Access)>,
    clock: Option<Clock>,
    /// The batch has a dependent command.
    is_mixed: bool,
    /// The runs that are not answered, oldest first, and the first one's replies so far.
    runs: VecDeque<Unanswered>,
    replies: Vec<u8>,
    /// For the sessions of those runs: the number of the command to take next.
    expected: BTreeMap<u64, u64>,
    /// A step of the executor's own, to take once the threads have finished.
    aside: Option<OwnStep<S>>,
}

type OwnStep<S> = fn(&mut Executor<S>, &dyn Slots) -> Step;

struct Unanswered {
    run: Run,
    time_us: u64,
    commands: usize,
    missing: usize,
}

impl<S: Service> Strategy<S> for Scheduler<S> {
    fn step(&mut self, executor: &mut Executor<S>, stream: &dyn Slots) -> Step {
        if let Some(Item::Freeze(..)) = executor.inbox.head() {
            self.aside = Some(|executor, _| {
                executor.step_freeze();
                Step::Ran(0)
            });
        } else if executor.marker().is_some() {
            self.aside = Some(Executor::step_log);
        }
        self.buckets.exchange(&executor.doorbell);
        let mut taken = None;
        if self.commands.is_empty()
            && self.aside.is_none()
            && self.buckets.in_flight() < IN_FLIGHT_MAX
        {
            taken = self.take_next(executor, stream);
        }
        let work = |mut held: HeldGroups<'_, S>| {
            let scheduled = self.schedule(&mut held);
            self.buckets.exchange(&executor.doorbell);
            let answered = self.answer(&mut held);
            let rests =
                self.aside.is_some() && self.runs.is_empty() && self.buckets.gather(&mut held);
            (scheduled || answered, rests)
        };
        let (got_on, rests) =
            executor.participant.alone(work).expect("the only group is never lent");
        if let Some(own_step) = self.aside.take_if(|_| rests) {
            return own_step(executor, stream);
        }
        match taken {
            Some(bytes) => Step::Ran(bytes),
            None if got_on => Step::Ran(0),
            // Spinning would take the core from a thread that needs it.
            None if self.runs.is_empty() || !self.pool.is_pinned => Step::Idle,
            None => Step::AtBarrier,
        }
    }
}

impl<S: Service> Scheduler<S> {
    /// With a `replier`, it answers only the logged commands that name it.
    pub(super) fn new(pool: Arc<Pool<S>>, partitions: usize, replier: Option<NodeId>) -> Self {
        let (commands, clock, is_mixed, runs, replies, expected, aside) = Default::default();
        let buckets = Buckets::new(pool.clone(), partitions);
        Self { pool, buckets, replier, commands, clock, is_mixed, runs, replies, expected, aside }
    }

    /// Whether it has work with other threads, which will ring.
    pub(super) fn is_working(&self) -> bool {
        !self.runs.is_empty()
    }

    /// Takes on the next reads that are due, or else the next batch, and returns their size.
    fn take_next(&mut self, executor: &mut Executor<S>, stream: &dyn Slots) -> Option<usize> {
        let (header, content) = match executor.reads.due(executor.applied) {
            Some((_, reads)) => (None, reads),
            None => {
                let (header, content) = BatchHeader::split(stream.batch(executor.applied)?);
                (Some(header), content)
            }
        };
        let (bytes, runs_before) = (content.len(), self.runs.len());
        if executor.participant.alone(|mut held| self.take(&mut held, header, content))?.is_none() {
            self.commands.clear();
            self.runs.truncate(runs_before);
            self.aside = Some(match header {
                Some(_) => Executor::step_log,
                None => |executor, _| Step::Idle.beside(executor.step_reads()),
            });
            return None;
        }
        match header {
            Some(_) => executor.applied += 1,
            None => executor.reads.pop(),
        }
        Some(bytes)
    }

    /// Decodes the `content` of a batch, or without a `header` reads. `None` if it is not plain.
    fn take(
        &mut self,
        held: &mut HeldGroups<'_, S>,
        header: Option<BatchHeader>,
        content: &[u8],
    ) -> Option<()> {
        let metadata = &mut held.owned[0].1.metadata;
        if metadata.is_restoring() || header.is_some_and(|header| header.marker != 0) {
            return None;
        }
        if self.runs.is_empty() {
            self.expected.clear();
        }
        let time_us = header.map_or(0, |header| header.time_us).max(metadata.time_us);
        self.is_mixed = false;
        for (run, items) in runs(content) {
            let before = self.commands.len();
            for item in items {
                let command = decode(item.ok()?)?;
                let access = self.pool.service.access(&command);
                (header.is_some() || access.read_only).then_some(())?;
                self.is_mixed |= !is_independent(&access);
                self.commands.push_back((command, access));
            }
            let commands = self.commands.len() - before;
            match (run.action, header) {
                (Action::Commands { session, first, acknowledged, .. }, Some(_)) => {
                    let next = self.expected.entry(session);
                    let next = next.or_insert(metadata.sessions.open.get(&session)?.next);
                    (first == *next && acknowledged <= first).then_some(())?;
                    *next += commands as u64;
                }
                (Action::Reads { .. }, None) => {}
                _ => return None,
            }
            self.runs.push_back(Unanswered { run, time_us, commands, missing: commands });
        }
        if header.is_some() {
            metadata.time_us = time_us;
            metadata.sessions.expire(time_us);
        }
        self.clock = header.map(|header| Clock { time_us, seed: header.seed });
        Some(())
    }

    /// Schedules the next stretch of the batch, and returns whether it could. Where a command runs
    /// follows from the batch alone, since only those that run here can widen their access.
    fn schedule(&mut self, held: &mut HeldGroups<'_, S>) -> bool {
        let (mut here, mut independent) = (0, self.commands.len());
        if self.is_mixed {
            (here, independent) = next_stretch(self.commands.iter().map(|(_, access)| access));
        }
        if here > 0 && self.buckets.gather(held) {
            self.buckets.run_here(held, self.commands.drain(..here), self.clock);
        } else if here == 0 && independent > 0 {
            self.buckets.schedule(held, self.commands.drain(..independent), self.clock);
        } else {
            return false;
        }
        self.clock.iter_mut().for_each(|clock| clock.seed = clock.seed.wrapping_add(1 << 32));
        true
    }

    /// Answers the runs whose commands have all run, and returns whether there were any.
    fn answer(&mut self, held: &mut HeldGroups<'_, S>) -> bool {
        let (group, before) = (&mut *held.owned[0].1, self.runs.len());
        while let Some(Unanswered { run, time_us, commands, .. }) =
            self.runs.pop_front_if(|oldest| {
                oldest.missing -= self.buckets.take_replies(oldest.missing, &mut self.replies);
                oldest.missing == 0
            })
        {
            let (session, first, answers) = match run.action {
                Action::Commands { session, first, acknowledged, .. } => {
                    group.metadata.sessions.visit((run.proxy, session), time_us, |session| {
                        session.acknowledge(acknowledged);
                        session.replies.extend_from_slice(&self.replies);
                        session.next += commands as u64;
                    });
                    (session, first, self.replier.is_none_or(|me| me == run.replier))
                }
                Action::Reads { first, .. } => (0, first, true),
                _ => unreachable!("only commands and reads are taken"),
            };
            if answers {
                let (lane, attempt) = (run.lane, run.attempt);
                let header =
                    RepliesHeader { lane, session, attempt, first, stop: None, executed: 0 };
                group.outbox.push(run.proxy, Frame::Replies(header), &self.replies);
            }
            self.replies.clear();
        }
        self.runs.len() < before
    }
}

/// Of commands with these `accesses`: how many come before the first stretch that is worth handing
/// over, and how long that is.
fn next_stretch<'a>(accesses: impl Iterator<Item = &'a Access>) -> (usize, usize) {
    let (mut before, mut length) = (0, 0);
    for access in accesses {
        if is_independent(access) {
            length += 1;
        } else if length < HANDOVER_COMMANDS_MIN {
            (before, length) = (before + length + 1, 0);
        } else {
            break;
        }
    }
    if length < HANDOVER_COMMANDS_MIN { (before + length, 0) } else { (before, length) }
}
