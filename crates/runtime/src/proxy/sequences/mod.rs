//! Sequences: commands that take effect in the order given, whatever their keys.
//!
//! All that a sequence is given between two turns travels together, in the narrowest lane that holds
//! it, or as pieces if it only reads. Later commands follow into that lane if they fit. If not, they wait
//! here, where they hold up no other sequence.

mod agenda;
mod backlog;
mod gather;
mod withdrawing;

use std::time::Duration;

use psmr_paxos::plant::{Bug, planted};

use super::Error;
use super::lane::Lane;
use super::order::CommandRef;
use crate::groups::{Groups, PartitionMap};
use crate::limits::WINDOW_BYTES_MAX;
use crate::service::Service;
use crate::wire::ItemResult;
use agenda::Agenda;
use backlog::{Backlog, Next};

/// The sequence of those several-group reads that are ordered by their keys. The callers' come after it.
pub(super) const KEYED_READS: u32 = 0;
/// The most bytes of replies that wait for other pieces. Reads that bring more take the log.
const HELD_BYTES_MAX: usize = WINDOW_BYTES_MAX / 2;
/// After so many bytes of replies that nobody awaits, the rest of such pieces are cancelled. That has their
/// lanes start again, which is not worth it for short ones.
const WASTED_BYTES_MAX: usize = 1 << 20;
/// After so many commands have followed others into a wider lane than they need, the next ones wait.
const FOLLOWERS_MAX: usize = 1 << 14;
/// So many backlogs are kept for their memory, each with room for so many commands.
const SPARES_MAX: usize = 64;
const SPARE_COMMANDS: usize = 512;

pub(super) struct Sequences<S: Service> {
    sequences: Vec<Sequence<S>>,
    agenda: Agenda,
    #[allow(clippy::vec_box, reason = "they move in and out of their boxes' places")]
    spares: Vec<Box<Backlog<S>>>,
    /// The commands in all backlogs, and their size.
    commands: usize,
    bytes: usize,
    /// Of the replies that all backlogs hold.
    held_bytes: usize,
    wasted_bytes: usize,
    /// These two are empty between turns, and kept for their memory.
    pieces: Vec<S::Command>,
    due: Vec<u32>,
}

struct Sequence<S: Service> {
    /// The last command that a lane has taken.
    last: Option<CommandRef>,
    /// The number of the next piece, while there is no backlog. A late reply then fits no other.
    next_piece: u32,
    /// How many in a row have taken a wider lane than they need.
    followers: usize,
    entry: agenda::Entry,
    backlog: Option<Box<Backlog<S>>>,
}

/// What a backlog starts its commands with.
struct Context<'a, S: Service> {
    service: &'a S,
    map: &'a PartitionMap,
    lanes: &'a mut [Lane],
    pieces: &'a mut Vec<S::Command>,
}

/// Names a piece to its lane.
#[derive(Clone, Copy)]
struct PieceTag {
    sequence: u32,
    number: u32,
}

impl PieceTag {
    /// That of a piece which has been cancelled.
    const NOBODY: u64 = u64::MAX;

    fn pack(self) -> u64 {
        u64::from(self.sequence) << 32 | u64::from(self.number)
    }

    fn unpack(packed: u64) -> Self {
        Self { sequence: (packed >> 32) as u32, number: packed as u32 }
    }
}

impl<S: Service> Sequence<S> {
    fn new() -> Self {
        let (last, next_piece, followers, entry, backlog) = Default::default();
        Self { last, next_piece, followers, entry, backlog }
    }

    /// Its command in a lane, if that is not settled.
    fn ahead(&self, lanes: &[Lane]) -> Option<CommandRef> {
        self.last.filter(|last| last.number >= lanes[last.lane].settled())
    }
}

impl<S: Service> Sequences<S> {
    pub(super) fn new() -> Self {
        let (agenda, spares, commands, bytes, held_bytes, wasted_bytes, pieces, due) =
            Default::default();
        // That one keeps its backlog, since the key order goes by its numbers.
        let sequences = vec![Sequence { backlog: Some(Box::default()), ..Sequence::new() }];
        Self { sequences, agenda, spares, commands, bytes, held_bytes, wasted_bytes, pieces, due }
    }

    /// How many commands are here, and their size.
    pub(super) fn unanswered(&self) -> (usize, usize) {
        (self.commands, self.bytes)
    }

    /// The [keyed reads](KEYED_READS) before this number are finished, or in a lane.
    pub(super) fn keyed_reads_settled(&self) -> u64 {
        self.sequences[0].backlog.as_ref().map_or(0, |backlog| backlog.queue.head())
    }

    /// Adds a command of a version, with its tag. Returns its number and its size.
    #[inline]
    pub(super) fn push(
        &mut self,
        sequence: u32,
        (command, version, tag): (&S::Command, u32, u64),
        groups: Groups,
        may_skip_log: bool,
    ) -> Result<(u64, usize), Error> {
        if self.sequences.len() <= sequence as usize {
            self.sequences.resize_with(sequence as usize + 1, Sequence::new);
        }
        let Sequence { backlog, next_piece, entry, .. } = &mut self.sequences[sequence as usize];
        self.agenda.add(sequence, entry);
        let backlog = backlog.get_or_insert_with(|| {
            let mut backlog = self.spares.pop().unwrap_or_default();
            backlog.gather.reset(*next_piece);
            backlog
        });
        let is_first = backlog.queue.len() == 0;
        let (number, bytes) = backlog.queue.push(command, version, tag, groups)?;
        backlog.groups = if is_first { groups } else { backlog.groups.union(groups) };
        if !may_skip_log {
            backlog.logged_before = number + 1;
        }
        (self.commands, self.bytes) = (self.commands + 1, self.bytes + bytes);
        Ok((number, bytes))
    }

    /// Has the next commands of `sequence` wait for none of those in lanes.
    pub(super) fn end(&mut self, sequence: u32) {
        if let Some(sequence) = self.sequences.get_mut(sequence as usize) {
            sequence.last = None;
        }
    }

    /// Starts what can start. What has no `deadline` yet gets this one. Returns the first of the
    /// [keyed reads](KEYED_READS) and where it is now, if they have gone to a lane.
    pub(super) fn advance(
        &mut self,
        (service, map): (&S, &PartitionMap),
        lanes: &mut [Lane],
        deadline: Duration,
    ) -> Option<(u64, CommandRef)> {
        let (mut pieces, mut due) =
            (std::mem::take(&mut self.pieces), std::mem::take(&mut self.due));
        self.agenda.take_due(lanes, &mut due);
        let context = &mut Context { service, map, lanes, pieces: &mut pieces };
        let mut keyed_reads_moved = None;
        for id in due.drain(..) {
            let moved = self.advance_one(id, context);
            keyed_reads_moved = keyed_reads_moved.or(moved.filter(|_| id == KEYED_READS));
            self.end_turn(id, deadline);
        }
        pieces.clear();
        (self.pieces, self.due) = (pieces, due);
        if self.wasted_bytes > WASTED_BYTES_MAX {
            self.wasted_bytes = 0;
            self.cancel_dead_pieces(lanes);
        }
        keyed_reads_moved
    }

    /// Sends the [keyed reads](KEYED_READS) through the log at once. Returns what
    /// [`advance`](Self::advance) does.
    pub(super) fn log_keyed_reads(&mut self, lanes: &mut [Lane]) -> Option<(u64, CommandRef)> {
        self.change(KEYED_READS, |backlog| {
            backlog.take_log();
            backlog.hand_over(lanes, backlog.narrowest_lane())
        })
    }

    /// Takes in what has become of a piece, and finishes the reads that it completes.
    #[inline]
    pub(super) fn on_piece(
        &mut self,
        service: &S,
        (tag, item): (u64, ItemResult<'_>),
        done: &mut impl FnMut(u64, Result<S::Reply, Error>),
    ) {
        let tag = PieceTag::unpack(tag);
        if !self.awaits(tag) {
            self.wasted_bytes = self.wasted_bytes.saturating_add(item.map_or(0, <[u8]>::len));
            return;
        }
        let room = HELD_BYTES_MAX.saturating_sub(self.held_bytes);
        self.change(tag.sequence, |backlog| {
            let held_bytes = backlog.gather.held_bytes;
            backlog.gather.take(tag.number, item);
            while let Some(reply) = backlog.gather.pop(service) {
                let tag = backlog.queue.pop_before(u64::MAX).expect("each read is in the queue");
                done(tag, Ok(reply));
            }
            if backlog.gather.held_bytes > held_bytes + room {
                backlog.take_log();
            }
        });
    }

    #[inline]
    fn awaits(&self, PieceTag { sequence, number }: PieceTag) -> bool {
        let backlog = self.sequences.get(sequence as usize).and_then(|it| it.backlog.as_ref());
        backlog.is_some_and(|backlog| backlog.gather.awaits(number))
    }

    /// If its commands have gone to a lane: the old number of the first, and its new place.
    fn advance_one(&mut self, id: u32, context: &mut Context<'_, S>) -> Option<(u64, CommandRef)> {
        let sequence = &mut self.sequences[id as usize];
        // Or what this turn changes would make it due again.
        sequence.entry.is_due = true;
        let ahead = sequence.ahead(context.lanes).filter(|_| !planted(Bug::OvertakenSequence));
        let may_follow = sequence.followers < FOLLOWERS_MAX;
        let next = self.change(id, |backlog| backlog.advance(id, (ahead, may_follow), context))?;
        let sequence = &mut self.sequences[id as usize];
        match next {
            Next::Nothing => None,
            Next::Await(command) => {
                self.agenda.add_after(command, id, &mut sequence.entry);
                None
            }
            Next::Lane { lane, followers } => {
                sequence.followers = followers.map_or(0, |count| sequence.followers + count);
                let moved = self.change(id, |backlog| backlog.hand_over(context.lanes, lane));
                let last = CommandRef { lane, number: context.lanes[lane].queue.tail() - 1 };
                self.sequences[id as usize].last = (id != KEYED_READS).then_some(last);
                moved
            }
        }
    }

    /// Gives the new commands of the sequence `id` their `deadline`, or puts its empty backlog away.
    fn end_turn(&mut self, id: u32, deadline: Duration) {
        let Sequence { backlog, next_piece, entry, .. } = &mut self.sequences[id as usize];
        entry.is_due = false;
        let Some(queue) = backlog.as_mut().map(|backlog| &mut backlog.queue) else { return };
        queue.set_deadline(deadline);
        self.agenda.note_deadline(queue.next_deadline());
        if let Some(mut idle) = backlog.take_if(|it| it.queue.len() == 0 && id != KEYED_READS) {
            *next_piece = idle.gather.next_number();
            if self.spares.len() < SPARES_MAX {
                idle.gather.shrink_to(SPARE_COMMANDS);
                idle.queue.shrink_to(SPARE_COMMANDS);
                self.spares.push(idle);
            }
        }
    }

    /// Runs `work` on the backlog of the sequence `id`, if it has one, and keeps the totals. The sequence
    /// is then due.
    #[inline]
    fn change<R>(&mut self, id: u32, work: impl FnOnce(&mut Backlog<S>) -> R) -> Option<R> {
        let Sequence { backlog, entry, .. } = &mut self.sequences[id as usize];
        let backlog = backlog.as_deref_mut()?;
        self.agenda.add(id, entry);
        let totals = |it: &Backlog<S>| (it.queue.len(), it.queue.bytes(), it.gather.held_bytes);
        let before = totals(backlog);
        let result = work(backlog);
        let after = totals(backlog);
        self.commands = self.commands + after.0 - before.0;
        self.bytes = self.bytes + after.1 - before.1;
        self.held_bytes = self.held_bytes + after.2 - before.2;
        Some(result)
    }
}
