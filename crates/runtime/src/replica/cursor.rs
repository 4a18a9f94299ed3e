//! A batch's decoded commands, and the loop that executes them.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::vec::Drain;

use psmr_paxos::Slot;
use smallvec::SmallVec;

use super::ServicePanic;
use super::decoding::DecodedRun;
use super::recent_writes::RecentWrites;
use super::restore::RestoreState;
use super::written::Written;
use crate::cluster::CommandId;
use crate::limits::{FIRST_FORMAT_BYTES_MAX, REPLY_BYTES_MAX};
use crate::meters::Meter;
use crate::service::{Abort, Access, Cause, Key, PREFETCH_COMMANDS, Scope, Service, State};
use crate::wire::{Failure, Stop, push_failure, push_value, runs};

/// What each command of a run has to pass.
pub(super) struct Gate<'a> {
    pub(super) restore_state: &'a mut RestoreState,
    pub(super) written: &'a mut Written,
    /// For pieces of reads: the point after which their keys must not have been written.
    pub(super) noted: Option<(&'a RecentWrites, Slot)>,
    /// How many have been.
    pub(super) overwritten: u64,
}

impl Gate<'_> {
    #[inline]
    fn admit(&mut self, access: &Access) -> Result<(), Failure> {
        if !self.restore_state.admits(access) {
            return Err(Failure::Restoring);
        }
        if access.read_only
            && self.noted.is_some_and(|(writes, noted)| writes.has_changed(access, noted))
        {
            self.overwritten += 1;
            return Err(Failure::Overwritten);
        }
        Ok(())
    }
}

/// Goes through a batch's commands, run by run.
pub(super) struct CommandCursor<'a, S: Service> {
    service: &'a S,
    commands: Drain<'a, S::Command>,
    /// The runs that they are from, and if those are in a log the seed of their batch.
    source: (&'a [u8], Option<u64>),
    /// By partition: counts its commands. Empty at a barrier, whose cost no move would change.
    load: &'a [Meter],
    executed: u64,
    /// Of the commands that the service has prefetched for. So many of those have had their turn.
    accesses: SmallVec<[Access; PREFETCH_COMMANDS]>,
    passed: usize,
    /// The current run's place and length, and what is left of it.
    run: (usize, usize),
    left: usize,
    /// As in its [`DecodedRun`].
    refused: Vec<(usize, Failure)>,
    is_cut: bool,
    only_reads: bool,
    /// While a command that changes nothing is under way: where its reply starts.
    read_at: Option<usize>,
    answered: u64,
    /// Format 1 cannot keep the answer to a read that panics in a session.
    keeps_panics: bool,
    reply_bytes_max: usize,
    /// The reads that the service has panicked on, and the last of them.
    panicked: (u64, Option<ServicePanic>),
}

impl<'a, S: Service> CommandCursor<'a, S> {
    pub(super) fn new(
        service: &'a S,
        commands: Drain<'a, S::Command>,
        source: (&'a [u8], Option<u64>),
        load: &'a [Meter],
        format: u32,
    ) -> Self {
        let (executed, run, left, refused, is_cut, only_reads) = Default::default();
        Self {
            service,
            commands,
            source,
            load,
            executed,
            accesses: SmallVec::new(),
            passed: 0,
            run,
            left,
            refused,
            is_cut,
            only_reads,
            read_at: None,
            answered: 0,
            keeps_panics: format > 1,
            reply_bytes_max: if format > 1 { REPLY_BYTES_MAX } else { FIRST_FORMAT_BYTES_MAX },
            panicked: (0, None),
        }
    }

    /// How many commands the service has executed, and the reads that it has panicked on.
    pub(super) fn finish(self) -> (u64, (u64, Option<ServicePanic>)) {
        (self.executed, self.panicked)
    }

    /// Moves on to the next run.
    pub(super) fn begin(&mut self, part: DecodedRun) {
        self.skip(u64::MAX);
        (self.run, self.left) = ((part.index, part.items), part.items);
        (self.refused, self.is_cut) = (part.refused, part.is_cut);
        self.only_reads = part.run.action.only_reads();
    }

    /// How many commands of the run are left to answer.
    pub(super) fn remaining(&self) -> u64 {
        self.left as u64
    }

    /// Passes over at most `count` commands of the run.
    pub(super) fn skip(&mut self, count: u64) {
        let mut count = count.min(self.left as u64) as usize;
        self.left -= count;
        while self.refused.pop_if(|(place, _)| *place < self.run.1 - self.left).is_some() {
            count -= 1;
        }
        self.commands.by_ref().take(count).for_each(drop);
        self.passed += count;
    }

    /// Executes the rest of the run while `replies`, which gets an item for each command, is shorter
    /// than `bytes_max`. Returns how many were answered, and why no more were.
    pub(super) fn execute(
        &mut self,
        state: &mut State<'_, S>,
        gate: &mut Gate<'_>,
        replies: &mut Vec<u8>,
        bytes_max: usize,
    ) -> (u64, Option<Stop>) {
        self.answered = 0;
        loop {
            let execute =
                AssertUnwindSafe(|| self.execute_unguarded(state, gate, replies, bytes_max));
            let panic = match catch_unwind(execute) {
                Ok(stop) => return (self.answered, stop),
                Err(panic) => self.blame(panic),
            };
            // A read has changed nothing, so the replica can go on.
            let Some(start) = self.read_at.take().filter(|_| self.only_reads || self.keeps_panics)
            else {
                resume_unwind(Box::new(panic))
            };
            replies.truncate(start);
            push_failure(replies, Failure::Panicked);
            self.answered += 1;
            self.panicked = (self.panicked.0 + 1, Some(ServicePanic { id: None, ..panic }));
        }
    }

    /// Names the command that was under way.
    fn blame(&self, panic: Box<dyn Any + Send>) -> ServicePanic {
        let ((bytes, seed), (run, item)) = (self.source, (self.run.0, self.run.1 - self.left));
        let Some(item) = item.checked_sub(1) else { resume_unwind(panic) };
        let command = runs(bytes).nth(run).and_then(|(_, mut items)| items.nth(item)?.ok());
        let id = seed.map(|seed| CommandId { seed, run, item });
        ServicePanic::new::<S>(command.unwrap_or(&[]), id, &*panic)
    }

    fn execute_unguarded(
        &mut self,
        state: &mut State<'_, S>,
        gate: &mut Gate<'_>,
        replies: &mut Vec<u8>,
        bytes_max: usize,
    ) -> Option<Stop> {
        while self.remaining() > 0 {
            if replies.len() >= bytes_max {
                return Some(Stop::Full);
            }
            if let Some(failure) = self.next_refusal() {
                push_failure(replies, failure);
                self.answered += 1;
                if self.is_cut && self.left == 0 {
                    return Some(Stop::Gap);
                }
                continue;
            }
            self.read_at = self.only_reads.then_some(replies.len());
            if self.passed >= self.accesses.len() {
                self.look_ahead(state, gate.written);
            }
            let access = &mut self.accesses[self.passed];
            self.passed += 1;
            let command = self.commands.next().expect("each item is refused or has its command");
            self.read_at = access.read_only.then_some(replies.len());
            let is_held = state.holds(access);
            if !is_held && access.scope == Scope::Keys {
                return Some(Stop::Moved);
            } else if !is_held || self.only_reads && !access.read_only {
                push_failure(replies, Failure::Misrouted);
            } else if let Err(failure) = gate.admit(access) {
                push_failure(replies, failure);
            } else {
                self.executed += 1;
                if let (Some(key), false) = (access.keys.first(), self.load.is_empty()) {
                    self.load[key.partition(self.load.len())].add(1);
                }
                match state.execute(self.service, command, access) {
                    Ok(ref reply) => push_value(replies, reply, self.reply_bytes_max)
                        .unwrap_or_else(|_| push_failure(replies, Failure::BadReply)),
                    Err(Abort(Cause::Undeclared)) => push_failure(replies, Failure::Undeclared),
                    Err(Abort(Cause::Detour)) => return Some(Stop::Detour),
                    Err(Abort(Cause::Unshared)) => return Some(Stop::Unshared),
                }
            }
            self.answered += 1;
        }
        None
    }

    /// Moves on to the run's next item, and says why if that is refused.
    #[inline]
    fn next_refusal(&mut self) -> Option<Failure> {
        let place = self.run.1 - self.left;
        self.left -= 1;
        self.refused.pop_if(|(each, _)| *each == place).map(|(_, failure)| failure)
    }

    /// Works out the accesses of the next commands, and prefetches for them. A command whose `access`
    /// panics is left for its own turn.
    fn look_ahead(&mut self, state: &mut State<'_, S>, written: &mut Written) {
        self.accesses.clear();
        self.passed = 0;
        let (service, coming) = (self.service, self.commands.as_slice());
        let add_all = AssertUnwindSafe(|| {
            for command in coming.iter().take(PREFETCH_COMMANDS) {
                self.accesses.push(service.access(command));
            }
        });
        if let (Err(panic), true) = (catch_unwind(add_all), self.accesses.is_empty()) {
            self.commands.next();
            resume_unwind(panic);
        }
        // Some may turn out not to run. Noting each at its turn would keep their cache misses apart.
        if self.source.1.is_some() {
            self.accesses.iter().filter(|it| !it.read_only).for_each(|it| written.note(it));
        }
        prefetch(state, service, coming, self.accesses.iter().map(Access::some_key));
    }
}

/// It changes nothing, and no one command could be blamed for its panic.
#[inline]
pub(super) fn prefetch<S: Service>(
    state: &mut State<'_, S>,
    service: &S,
    coming: &[S::Command],
    keys: impl Iterator<Item = Key>,
) {
    let _ = catch_unwind(AssertUnwindSafe(|| state.prefetch(service, coming, keys)));
}
