//! The paper's merge: a worker's two streams take fixed turns, and each command has its own barrier.
//!
//! A turn is a microsecond of the coordinator's clock, and a batch skips the turns before its own. So
//! a worker runs the earlier of its streams' next batches, and can run neither until it has both.

use std::sync::Arc;
use std::time::Duration;

use psmr_paxos::{HEARTBEAT_INTERVAL, Slot, Stream};

use crate::groups::Groups;
use crate::replica::executor::Step;
use crate::replica::relay::Item;
use crate::replica::runner::HeldGroups;
use crate::replica::{Executor, Slots, Strategy};
use crate::service::{PREFETCH_COMMANDS, Service, State};
use crate::support::decode;
use crate::wire::{Action, BatchHeader, Items, Run, runs};

/// How often `all` skips its turns. The groups' streams skip theirs by the markers that this calls
/// for, which mean nothing else here.
const SKIP_INTERVAL: Duration = Duration::from_micros(500);
/// At that pace an idle cluster takes most of a core from the system that is measured beside it. So
/// it slows down once no command has come for a while.
const IDLE_SKIP_INTERVAL: Duration = Duration::from_millis(25);
const IDLE_AFTER: Duration = Duration::from_millis(50);
/// Tells a skip from a fence, which is as empty.
const SKIP_SEED: u64 = 1;

/// Keeps an idle `all` from holding the groups up for ever.
#[derive(Default)]
pub(super) struct Pacer {
    skipped_at: Duration,
    /// When a command was last decided in group 0 or in `all`.
    busy_at: Duration,
    /// In each of those, the first slot that has not been looked at.
    seen: [Slot; 2],
}

impl Pacer {
    /// Proposes a skip if one is due, and returns the time until the next.
    pub(super) fn skip(
        &mut self,
        group: &Stream,
        all: &mut Stream,
        groups: usize,
        unix_time: Duration,
    ) -> Duration {
        if !all.has_room() {
            return HEARTBEAT_INTERVAL;
        }
        let interval = self.interval([group, all], unix_time);
        if unix_time.abs_diff(self.skipped_at) >= interval {
            let (time_us, groups) = (unix_time.as_micros() as u64, Groups::first(groups));
            let mut skip = [0; BatchHeader::BYTES];
            BatchHeader { time_us, seed: SKIP_SEED, groups, ..Default::default() }.write(&mut skip);
            all.propose(&skip);
            self.skipped_at = unix_time;
        }
        interval - unix_time.abs_diff(self.skipped_at)
    }

    fn interval(&mut self, streams: [&Stream; 2], unix_time: Duration) -> Duration {
        for (stream, seen) in streams.into_iter().zip(&mut self.seen) {
            let slots = std::mem::replace(seen, stream.decided()).max(stream.first())..*seen;
            let mut batches = slots.filter_map(|slot| stream.batch(slot));
            if batches.any(|batch| batch.len() > BatchHeader::BYTES) {
                self.busy_at = unix_time;
            }
        }
        let is_idle = unix_time.abs_diff(self.busy_at) > IDLE_AFTER;
        if is_idle { IDLE_SKIP_INTERVAL } else { SKIP_INTERVAL }
    }
}

/// One worker's merge.
pub(super) struct Turns<S: Service> {
    service: Arc<S>,
    /// How many barriers the current batch of `all` has had, and how many it takes.
    met: usize,
    meetings: usize,
    /// On the worker that runs that batch.
    pieces: Pieces<S>,
}

impl<S: Service> Strategy<S> for Turns<S> {
    fn step(&mut self, executor: &mut Executor<S>, stream: &dyn Slots) -> Step {
        executor.step_freeze();
        let read = executor.step_reads();
        self.step_log(executor, stream).beside(read)
    }
}

impl<S: Service> Turns<S> {
    pub(super) fn new(service: Arc<S>) -> Self {
        let (bytes, ends, commands) = Default::default();
        Self { service, met: 0, meetings: 0, pieces: Pieces { bytes, ends, commands } }
    }

    fn step_log(&mut self, executor: &mut Executor<S>, stream: &dyn Slots) -> Step {
        let Executor { participant, inbox, runner, applied, fences, .. } = executor;
        let Some(own) = stream.batch(*applied) else { return Step::Idle };
        let Some(&Item::Batch(slot, groups, ref batch)) = inbox.head() else { return Step::Idle };
        participant.alone(|mut held| held.owned[0].1.writes.enter(*applied));
        if turn(own) <= turn(batch) {
            participant.alone(|mut held| runner.run_batch(&mut held, *applied, own));
            *applied += 1;
            return Step::Ran(own.len());
        }
        let (header, content) = BatchHeader::split(batch);
        if content.is_empty() && header.seed == SKIP_SEED {
            inbox.pop();
            return Step::Ran(0);
        }
        if self.meetings == 0 {
            self.meetings = singles(content).count().max(1);
        }
        let work = |mut held: HeldGroups<'_, S>, _| {
            if self.met == 0 {
                self.pieces.cut(batch);
            }
            self.pieces.prefetch(self.met, &self.service, &mut held);
            runner.run_batch(&mut held, slot, self.pieces.get(self.met));
            runner.count_meeting(&held);
            1
        };
        if participant.meet(slot, groups, 1, work).is_none() {
            return Step::AtBarrier;
        }
        self.met += 1;
        if self.met == self.meetings {
            if content.is_empty() {
                fences.pass(slot, *applied);
            }
            (self.met, self.meetings) = (0, 0);
            inbox.pop();
        }
        Step::Ran(0)
    }
}

fn turn(batch: &[u8]) -> u64 {
    BatchHeader::split(batch).0.time_us
}

/// The `content` of a batch as runs of at most one command, each with its items.
fn singles(content: &[u8]) -> impl Iterator<Item = (Run, &[u8])> {
    runs(content).flat_map(|(run, items)| {
        std::iter::successors(Some(split_first(run, items.as_bytes())), |(_, rest)| {
            rest.map(|(run, items)| split_first(run, items))
        })
        .map(|(single, _)| single)
    })
}

type RunWithItems<'a> = (Run, &'a [u8]);

/// A run of the first command, and one of the others if there are any.
fn split_first(run: Run, items: &[u8]) -> (RunWithItems<'_>, Option<RunWithItems<'_>>) {
    let mut rest = run;
    let Action::Commands { first, .. } = &mut rest.action else { return ((run, items), None) };
    *first = first.saturating_add(1);
    let (item, others) = items.split_at(Items::new(items).bytes_of(1));
    ((run, item), (!others.is_empty()).then_some((rest, others)))
}

/// A batch of `all`, cut into one batch for each command.
struct Pieces<S: Service> {
    bytes: Vec<u8>,
    ends: Vec<usize>,
    /// Decoded only to be prefetched.
    commands: Vec<S::Command>,
}

impl<S: Service> Pieces<S> {
    fn cut(&mut self, batch: &[u8]) {
        self.bytes.clear();
        self.ends.clear();
        self.commands.clear();
        let (mut header, content) = BatchHeader::split(batch);
        let mut encoded = Vec::new();
        for (run, item) in singles(content) {
            let start = self.bytes.len();
            self.bytes.resize(start + BatchHeader::BYTES, 0);
            header.seed = header.seed.wrapping_add(1);
            header.write(&mut self.bytes[start..]);
            run.encode(item, &mut encoded);
            self.bytes.extend_from_slice(&encoded);
            self.ends.push(self.bytes.len());
            self.commands.extend(Items::new(item).next().and_then(|item| decode(item.ok()?)));
        }
    }

    /// Empty if the batch was.
    fn get(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        self.ends.get(index).map_or(&[], |&end| &self.bytes[start..end])
    }

    /// Looks as far ahead of piece `index` as a whole batch would.
    fn prefetch(&self, index: usize, service: &S, held: &mut HeldGroups<'_, S>) {
        if index.is_multiple_of(PREFETCH_COMMANDS)
            && let Some(coming) =
                self.commands.chunks(PREFETCH_COMMANDS).nth(index / PREFETCH_COMMANDS)
        {
            let shards = held.owned.iter_mut().map(|(_, group)| &mut group.shard).collect();
            let keys = coming.iter().map(|command| service.access(command).some_key());
            State::new(held.shared.reborrow(), shards, None).prefetch(service, coming, keys);
        }
    }
}
