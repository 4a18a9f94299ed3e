//! A batch's decoded commands, and the loop that executes them.

use std::vec::Drain;

use super::restore::Gate;
use crate::limits::REPLY_BYTES_MAX;
use crate::service::{Abort, Cause, Service, State};
use crate::wire::{Action, Failure, Items, Run, Stop, decode, push_failure, push_value};

/// As many commands as can have their cache misses under way together.
const PREFETCH_COMMANDS: usize = 64;

/// One run's share of a [`Script`].
pub(super) struct Part {
    /// The run's place in its batch.
    pub(super) index: u64,
    pub(super) run: Run,
    commands: usize,
    /// The commands are followed by one that does not decode. Any after that must be sent again.
    malformed: bool,
}

impl Part {
    /// Appends the run's commands to `commands`.
    pub(super) fn decode<S: Service>(
        index: usize,
        run: Run,
        items: Items<'_>,
        commands: &mut Vec<S::Command>,
    ) -> Self {
        let before = commands.len();
        let mut malformed = false;
        let has_commands = matches!(run.action, Action::Commands { .. } | Action::Reads { .. });
        for item in items.take_while(|_| has_commands) {
            let Some(command) = item.ok().and_then(decode) else {
                malformed = true;
                break;
            };
            commands.push(command);
        }
        Self { index: index as u64, run, commands: commands.len() - before, malformed }
    }
}

/// Goes through a batch's commands, run by run.
pub(super) struct Script<'a, S: Service> {
    service: &'a S,
    commands: Drain<'a, S::Command>,
    /// How many of the next commands the service has seen.
    prefetched: usize,
    /// What is left of the current run.
    left: usize,
    malformed: bool,
    only_reads: bool,
}

impl<'a, S: Service> Script<'a, S> {
    pub(super) fn new(service: &'a S, commands: Drain<'a, S::Command>) -> Self {
        Self { service, commands, prefetched: 0, left: 0, malformed: false, only_reads: false }
    }

    /// Moves on to the next run.
    pub(super) fn begin(&mut self, part: &Part) {
        self.skip(u64::MAX);
        (self.left, self.malformed) = (part.commands, part.malformed);
        self.only_reads = matches!(part.run.action, Action::Reads { .. });
    }

    /// How many commands of the run are left to answer.
    pub(super) fn remaining(&self) -> u64 {
        self.left as u64 + u64::from(self.malformed)
    }

    /// Passes over at most `count` commands of the run.
    pub(super) fn skip(&mut self, count: u64) {
        self.malformed &= count <= self.left as u64;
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
        let mut answered = 0;
        while self.remaining() > 0 {
            if replies.len() >= bytes_max {
                return (answered, Some(Stop::Full));
            }
            let Some(command) = self.next(state) else {
                push_failure(replies, Failure::Malformed);
                return (answered + 1, Some(Stop::Gap));
            };
            let access = self.service.access(&command);
            if !state.holds(&access) || self.only_reads && !access.read_only {
                push_failure(replies, Failure::Misrouted);
            } else if !gate.admits(&access) {
                push_failure(replies, Failure::Restoring);
            } else {
                match state.execute(self.service, command, access) {
                    Ok(reply) => push_value(replies, &reply, REPLY_BYTES_MAX)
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
    fn next(&mut self, state: &mut State<'_, S>) -> Option<S::Command> {
        self.left = self.left.checked_sub(1)?;
        if self.prefetched == 0 {
            let coming = self.commands.as_slice();
            self.prefetched = coming.len().min(PREFETCH_COMMANDS);
            state.prefetch(self.service, &coming[..self.prefetched]);
        }
        self.prefetched -= 1;
        self.commands.next()
    }
}
