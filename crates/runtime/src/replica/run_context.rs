//! Executes one run, and answers it.

use psmr_paxos::Slot;
use psmr_paxos::plant::{Bug, planted};
use smallvec::SmallVec;

use super::cursor::{CommandCursor, Gate};
use super::group::{Group, GroupMetadata};
use super::outbox::Outbox;
use super::recent_writes::RecentWrites;
use super::restore::RestoreState;
use super::runner::HeldGroups;
use super::sessions::{Numbers, Session};
use super::written::Written;
use crate::limits::KEPT_REPLY_BYTES_MAX;
use crate::service::{Clock, Disposal, Service, State, TimeBounds};
use crate::wire::{Failure, Frame, RepliesHeader, Run, Stop, push_failure};

/// What one run works on.
pub(super) struct RunContext<'a, S: Service> {
    pub(super) state: State<'a, S>,
    pub(super) written: &'a mut Written,
    /// Those of the run's lane.
    pub(super) metadata: &'a mut GroupMetadata,
    outbox: &'a mut Outbox,
    writes: &'a mut RecentWrites,
}

/// The fields of [`Action::Pieces`](crate::wire::Action::Pieces), and how far the group has `executed`.
pub(super) struct PieceNumbers {
    pub(super) first: u64,
    pub(super) noted: Slot,
    pub(super) executed: Slot,
}

impl<'a, S: Service> RunContext<'a, S> {
    /// Absent if the group `home` is not held, which no proxy of ours brings about.
    pub(super) fn new(
        held: &'a mut HeldGroups<'_, S>,
        home: usize,
        clock: Option<Clock>,
        (written, disposal): (&'a mut Written, &'a dyn Disposal),
    ) -> Option<Self> {
        let mut shards = SmallVec::new();
        let mut tables = None;
        for (index, group) in &mut held.owned {
            let Group { shard, metadata, outbox, writes, .. } = &mut **group;
            shards.push(shard);
            if *index == home {
                tables = Some((metadata, outbox, writes));
            }
        }
        let (metadata, outbox, writes) = tables?;
        let state = State::new(held.shared.reborrow(), shards, clock);
        let mut state = state.at_version(metadata.version.service).with_disposal(disposal);
        state.wide_writes.is_wanted = written.wants_keys;
        Some(Self { state, written, metadata, outbox, writes })
    }

    pub(super) fn open(&mut self, run: &Run, time_us: u64, answers: bool) {
        let session = self.metadata.sessions.open(run.proxy, time_us);
        if answers {
            self.outbox.push(run.proxy, Frame::Opened { lane: run.lane, session }, &[]);
        }
    }

    pub(super) fn close(&mut self, run: &Run, session: u64) {
        self.metadata.sessions.close((run.proxy, session));
    }

    pub(super) fn commands(
        &mut self,
        run: &Run,
        numbers: Numbers,
        time_us: u64,
        answers: bool,
        cursor: &mut CommandCursor<'_, S>,
    ) {
        let mut answer = |first, stop, replies: &[u8]| {
            if answers {
                let header = run.replies(numbers.session, first, stop);
                self.outbox.push(run.proxy, Frame::Replies(header), replies);
            }
        };
        let gate = &mut gate(&mut self.metadata.restore_state, self.written);
        let found =
            self.metadata.sessions.visit((run.proxy, numbers.session), time_us, |session| {
                session.acknowledge(numbers.acknowledged);
                if numbers.first > session.next {
                    return answer(session.next, Some(Stop::Gap), &[]);
                }
                let first = numbers.first.max(session.first);
                let end = match cursor.remaining() {
                    0 => session.next,
                    count => first.max(numbers.first + count),
                };
                let start = session.offset_of(first);
                let stop = run_in_session(session, numbers.first, cursor, &mut self.state, gate);
                answer(first, stop, &session.replies[start..session.offset_of(end)]);
            });
        if found.is_none() {
            answer(0, Some(Stop::Expired), &[]);
        }
    }

    /// Tells reads outside the log what is known of the time, given that of the cluster. A piece cannot
    /// go by its group's time: that has passed like a write, perhaps after its read's other pieces.
    pub(super) fn bound_time(&mut self, cluster_time_us: Option<u64>, are_pieces: bool) {
        let bounds = self.metadata.time_bounds(cluster_time_us);
        let reached_us = if are_pieces { 0 } else { bounds.reached_us };
        self.state.set_time_bounds(TimeBounds { reached_us, ..bounds });
    }

    /// Returns why the run has stopped short. `replies` is empty before and after.
    pub(super) fn reads(
        &mut self,
        run: &Run,
        (first, answers): (u64, bool),
        replies: &mut Vec<u8>,
        cursor: &mut CommandCursor<'_, S>,
    ) -> Option<Stop> {
        if self.outbox.is_full() {
            return None;
        }
        let gate = &mut gate(&mut self.metadata.restore_state, self.written);
        let (_, stop) = cursor.execute(&mut self.state, gate, replies, KEPT_REPLY_BYTES_MAX);
        if answers {
            let header =
                RepliesHeader { executed: self.writes.end(), ..run.replies(0, first, stop) };
            self.outbox.push(run.proxy, Frame::Replies(header), replies);
        }
        recycle(replies);
        stop
    }

    /// Like [`reads`](Self::reads), and also returns how many have met a write.
    pub(super) fn pieces(
        &mut self,
        run: &Run,
        PieceNumbers { first, noted, executed }: PieceNumbers,
        replies: &mut Vec<u8>,
        cursor: &mut CommandCursor<'_, S>,
    ) -> (Option<Stop>, u64) {
        if self.outbox.is_full() {
            return (None, 0);
        }
        self.writes.want_keys();
        let mut gate = gate(&mut self.metadata.restore_state, self.written);
        gate.noted = (!planted(Bug::UncheckedRead)).then_some((&*self.writes, noted));
        let stop = loop {
            match cursor.execute(&mut self.state, &mut gate, replies, KEPT_REPLY_BYTES_MAX).1 {
                // Only its own read has to take the log. The other pieces are of other reads.
                Some(Stop::Detour | Stop::Moved | Stop::Unshared) => {
                    push_failure(replies, Failure::Misrouted)
                }
                stop => break stop,
            }
        };
        let header = RepliesHeader { executed, ..run.replies(0, first, stop) };
        self.outbox.push(run.proxy, Frame::Replies(header), replies);
        recycle(replies);
        (stop, gate.overwritten)
    }
}

/// Empties a buffer, and gives back what one long reply has taken.
fn recycle(replies: &mut Vec<u8>) {
    replies.clear();
    replies.shrink_to(2 * KEPT_REPLY_BYTES_MAX);
}

fn gate<'a>(restore_state: &'a mut RestoreState, written: &'a mut Written) -> Gate<'a> {
    Gate { restore_state, written, noted: None, overwritten: 0 }
}

/// Runs those commands of a run, numbered from `first`, that the session has not run before.
fn run_in_session<S: Service>(
    session: &mut Session,
    first: u64,
    cursor: &mut CommandCursor<'_, S>,
    state: &mut State<'_, S>,
    gate: &mut Gate<'_>,
) -> Option<Stop> {
    let repeated = session.next - first;
    if planted(Bug::RepeatedCommand) && cursor.remaining() <= repeated {
        return cursor.execute(state, gate, &mut Vec::new(), usize::MAX).1;
    }
    cursor.skip(repeated);
    let bytes_max = session.start + KEPT_REPLY_BYTES_MAX;
    let (count, stop) = cursor.execute(state, gate, &mut session.replies, bytes_max);
    session.next += count;
    stop
}
