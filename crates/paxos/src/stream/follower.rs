//! Following a coordinator: voting, learning and acknowledging.

use std::time::Duration;

use super::{Role, Stream};
use crate::config::ELECTION_TIMEOUT;
use crate::log::{Log, Value};
use crate::message::{Ack, Body, Lead, Progress};
use crate::round_trip::stretched;
use crate::{NodeId, Slot};

/// What a member knows of the ballot that it has promised.
#[derive(Default)]
pub(crate) struct Follower {
    /// The ballot's holder, once it has spoken to this member itself.
    leader: Option<NodeId>,
    /// The leader has won its election.
    elected: bool,
    pub(crate) heard_at: Option<Duration>,
    /// Each earlier slot has this member's vote in the ballot, or is decided.
    voted: Slot,
    round: u64,
    missing: bool,
    /// The end of the coordinator's log when it was first heard. Every vote that this member may
    /// have forgotten, and that could matter, is in a slot before it.
    joined_at: Option<Slot>,
    acknowledged: Ack,
    /// The next ack is sent even without news, and to a leader that is not known to have won.
    pub(crate) owes_ack: bool,
}

impl Follower {
    /// A follower that has just promised `candidate`.
    pub(crate) fn of_candidate(candidate: NodeId) -> Self {
        Self { leader: Some(candidate), ..Self::default() }
    }

    /// The candidate or coordinator that is followed.
    pub(crate) fn leader(&self) -> Option<NodeId> {
        self.leader
    }

    pub(crate) fn coordinator(&self) -> Option<NodeId> {
        self.leader.filter(|_| self.elected)
    }

    /// Whether this member has all that its coordinator had at first, or has none to compare with.
    pub(crate) fn has_joined(&self, log: &Log) -> bool {
        self.joined_at.is_none_or(|end| self.matched(log) >= end)
    }

    /// The slot that this member takes next. Taking slots in order keeps holes out of the log.
    pub(crate) fn matched(&self, log: &Log) -> Slot {
        self.voted.max(log.decided())
    }
}

impl Stream {
    /// Takes in an accept for `slot`, or without a value a heartbeat that follows all earlier slots.
    pub(crate) fn on_lead(&mut self, from: NodeId, lead: Lead, slot: Slot, value: Option<Value>) {
        // Also when the prepare never came: or an older coordinator could overwrite this vote.
        self.raise_promise(lead.ballot);
        if lead.ballot != self.promised {
            return self.outbox.send(from, Body::Reject { promised: self.promised });
        }
        let Role::Follower(follower) = &self.role else { return };
        // Without room for its record, a slot is as good as lost. It is asked for once there is room.
        let has_room = !self.journal.is_full();
        if has_room && lead.first > follower.matched(&self.log) {
            self.skip_to(lead.first);
        }
        let Role::Follower(follower) = &mut self.role else { return };
        let next = follower.matched(&self.log);
        let value = value.filter(|_| has_room && slot == next);
        let voted = next + u64::from(value.is_some());
        (follower.leader, follower.elected) = (Some(from), true);
        (follower.voted, follower.missing) = (voted, has_room && slot > next);
        follower.round = follower.round.max(lead.round);
        let repaired = voted >= *follower.joined_at.get_or_insert(lead.end);
        self.horizon.raise(lead.horizon);
        self.candidacies = 0;
        self.hear_leader();

        if let Some(value) = value {
            // First, so that whoever holds a change knows all that went before it as decided.
            self.decide(lead.decided.min(slot));
            // That may have taught this member the slot itself, if it holds its own membership.
            if slot >= self.log.decided() {
                self.vote(slot, lead.ballot, value);
            }
        }
        if repaired {
            self.note_repair();
        }
        let by_voting = self.members().decides_by_voting(self.config.me, &self.config);
        self.decide(voted.min(if by_voting { lead.end } else { lead.decided }));
    }

    /// Puts off the next election.
    pub(crate) fn hear_leader(&mut self) {
        let Role::Follower(follower) = &mut self.role else { return };
        follower.heard_at = Some(self.now);
        self.pre_vote.take_if(|pre_vote| !pre_vote.outlasts_leader(self.now));
        self.pre_vote_after(stretched(ELECTION_TIMEOUT, self.round_trip(self.promised.node)));
    }

    /// Tells the coordinator what has changed. A follower's votes leave here and nowhere else.
    pub(crate) fn acknowledge(&mut self) {
        let own = self.own_ack();
        let Role::Follower(follower) = &mut self.role else { return };
        let is_owed = std::mem::take(&mut follower.owes_ack);
        let Some(leader) = follower.leader.filter(|_| follower.elected || is_owed) else { return };
        let missing = follower.missing.then(|| follower.matched(&self.log));
        let (ack, last) = (Ack { round: follower.round, missing, ..own }, follower.acknowledged);
        // Execution alone is news only in steps large enough to matter to the stream's pace.
        let (before, applied) = (last.progress.applied, ack.progress.applied);
        let executed = self.log.offset(applied).saturating_sub(self.log.offset(before));
        let progress = Progress { applied: before, ..ack.progress };
        let news = Ack { progress, decided: last.decided, ..ack } != last;
        // What a full log has dropped can no longer be weighed.
        let unweighed = before < applied.min(self.log.first());
        if is_owed || news || unweighed || executed > self.config.lag_bytes_max() / 4 {
            follower.acknowledged = ack;
            self.outbox.send(leader, Body::Ack(ack));
        }
    }

    /// What this member can answer for, even after a crash.
    pub(crate) fn own_ack(&self) -> Ack {
        let synced = self.synced_point();
        Ack {
            ballot: self.promised,
            round: 0,
            matched: if synced.ballot == self.promised { synced.voted } else { synced.decided },
            decided: synced.decided,
            missing: None,
            progress: Progress {
                applied: self.needed().min(synced.decided),
                executing: self.applied.is_some(),
                fenced: self.fenced,
                fence_asked: self.fence_asked,
                awaited: self.awaited,
            },
            fit: self.fit && !self.journal.is_stalled(self.now),
        }
    }
}
