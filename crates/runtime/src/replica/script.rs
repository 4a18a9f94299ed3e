//! A batch's decoded commands, and the loop that executes them.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::vec::Drain;

use super::restore::Gate;
use super::{CommandId, ServicePanic};
use crate::limits::REPLY_BYTES_MAX;
use crate::monitor::Meter;
use crate::service::{Abort, Access, Cause, Scope, Service, State};
use crate::wire::{Action, Failure, Items, Run, Stop, decode_onto, push_failure, push_value, runs};

/// As many commands as can have their cache misses under way together.
const PREFETCH_COMMANDS: usize = 64;

/// One run's share of a [`Script`].
pub(super) struct Part {
    /// The run's place in its batch.
    pub(super) index: usize,
    pub(super) run: Run,
    commands: usize,
    /// The commands are followed by one that cannot run. Any after that must be sent again.
    flaw: Option<Failure>,
}

impl Part {
    /// Appends the run's commands to `commands`, as far as the item that is to be `skipped`.
    pub(super) fn decode<S: Service>(
        index: usize,
        run: Run,
        items: Items<'_>,
        skipped: Option<usize>,
        commands: &mut Vec<S::Command>,
    ) -> Self {
        let before = commands.len();
        let has_commands = matches!(run.action, Action::Commands { .. } | Action::Reads { .. });
        let decode_all = || {
            items.take_while(|_| has_commands).enumerate().try_for_each(|(place, item)| {
                if Some(place) == skipped {
                    return Err(Failure::Skipped);
                }
                item.ok().and_then(|bytes| decode_onto(bytes, commands)).ok_or(Failure::Malformed)
            })
        };
        let decoded = catch_unwind(AssertUnwindSafe(decode_all)).unwrap_or(Err(Failure::Malformed));
        Self { index, run, commands: commands.len() - before, flaw: decoded.err() }
    }
}

/// Goes through a batch's commands, run by run.
pub(super) struct Script<'a, S: Service> {
    service: &'a S,
    commands: Drain<'a, S::Command>,
    /// The runs that they are from, and if those are in a log the seed of their batch.
    source: (&'a [u8], Option<u64>),
    /// By partition: counts its commands. Empty at a barrier, whose cost no move would change.
    load: &'a [Meter],
    pub(super) executed: u64,
    /// How many of the next commands the service has seen.
    prefetched: usize,
    /// The current run's place and length, and what is left of it.
    run: (usize, usize),
    left: usize,
    flaw: Option<Failure>,
    only_reads: bool,
}

impl<'a, S: Service> Script<'a, S> {
    pub(super) fn new(
        service: &'a S,
        commands: Drain<'a, S::Command>,
        source: (&'a [u8], Option<u64>),
        load: &'a [Meter],
    ) -> Self {
        let (executed, prefetched, run, left, flaw, only_reads) = Default::default();
        Self { service, commands, source, load, executed, prefetched, run, left, flaw, only_reads }
    }

    /// Moves on to the next run.
    pub(super) fn begin(&mut self, part: &Part) {
        self.skip(u64::MAX);
        (self.run, self.left, self.flaw) = ((part.index, part.commands), part.commands, part.flaw);
        self.only_reads = matches!(part.run.action, Action::Reads { .. });
    }

    /// How many commands of the run are left to answer.
    pub(super) fn remaining(&self) -> u64 {
        self.left as u64 + u64::from(self.flaw.is_some())
    }

    /// Passes over at most `count` commands of the run.
    pub(super) fn skip(&mut self, count: u64) {
        self.flaw.take_if(|_| count > self.left as u64);
        let count = count.min(self.left as u64) as usize;
        self.commands.by_ref().take(count).for_each(drop);
        self.left -= count;
        self.prefetched = self.prefetched.saturating_sub(count);
    }

    /// Executes the rest of the run while `replies`, which gets an item for each command, is shorter
    /// than `bytes_max`. Returns how many were answered, and why no more were.
    pub(super) fn play(
        &mut self,
        state: &mut State<'_, S>,
        gate: &mut Gate,
        replies: &mut Vec<u8>,
        bytes_max: usize,
    ) -> (u64, Option<Stop>) {
        let play = AssertUnwindSafe(|| self.play_unguarded(state, gate, replies, bytes_max));
        catch_unwind(play).unwrap_or_else(|panic| {
            let ((bytes, seed), (run, item)) = (self.source, (self.run.0, self.run.1 - self.left));
            let Some(item) = item.checked_sub(1) else { resume_unwind(panic) };
            let command = runs(bytes).nth(run).and_then(|(_, mut items)| items.nth(item)?.ok());
            let id = seed.map(|seed| CommandId { seed, run, item });
            resume_unwind(Box::new(ServicePanic::new::<S>(command.unwrap_or(&[]), id, &*panic)))
        })
    }

    fn play_unguarded(
        &mut self,
        state: &mut State<'_, S>,
        gate: &mut Gate,
        replies: &mut Vec<u8>,
        bytes_max: usize,
    ) -> (u64, Option<Stop>) {
        let mut answered = 0;
        while self.remaining() > 0 {
            if replies.len() >= bytes_max {
                return (answered, Some(Stop::Full));
            }
            let Some(command) = self.next(state) else {
                push_failure(replies, self.flaw.unwrap_or(Failure::Malformed));
                return (answered + 1, Some(Stop::Gap));
            };
            let access = self.service.access(&command);
            let is_held = state.holds(&access);
            if !is_held && access.scope == Scope::Keys {
                return (answered, Some(Stop::Moved));
            } else if !is_held || self.only_reads && !access.read_only {
                push_failure(replies, Failure::Misrouted);
            } else if !gate.admits(&access) {
                push_failure(replies, Failure::Restoring);
            } else {
                self.count(&access);
                match state.execute(self.service, command, access) {
                    Ok(ref reply) => push_value(replies, reply, REPLY_BYTES_MAX)
                        .unwrap_or_else(|_| push_failure(replies, Failure::BadReply)),
                    Err(Abort(Cause::Undeclared)) => push_failure(replies, Failure::Undeclared),
                    Err(Abort(Cause::Detour)) => return (answered, Some(Stop::Detour)),
                }
            }
            answered += 1;
        }
        (answered, None)
    }

    #[inline]
    fn count(&mut self, access: &Access) {
        self.executed += 1;
        if let (Some(key), false) = (access.keys.first(), self.load.is_empty()) {
            self.load[key.partition(self.load.len())].add(1);
        }
    }

    #[inline]
    fn next(&mut self, state: &mut State<'_, S>) -> Option<S::Command> {
        self.left = self.left.checked_sub(1)?;
        if self.prefetched == 0 {
            let coming = self.commands.as_slice();
            self.prefetched = coming.len().min(PREFETCH_COMMANDS);
            // It changes nothing, and no one command could be blamed for its panic.
            let prefetch = || state.prefetch(self.service, &coming[..self.prefetched]);
            let _ = catch_unwind(AssertUnwindSafe(prefetch));
        }
        self.prefetched -= 1;
        self.commands.next()
    }
}
