//! Following a coordinator: voting, learning and acknowledging.

use std::time::Duration;

use crate::config::ELECTION_TIMEOUT;
use crate::log::{Log, Vote};
use crate::message::{Ack, Body, Lead, Progress};
use crate::stream::{Role, Stream};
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
    acknowledged: Ack,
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

    /// Whether the leader was heard from in the `span` before `now`.
    pub(crate) fn heard(&self, now: Duration, span: Duration) -> bool {
        self.heard_at.is_some_and(|at| now < at + span)
    }

    /// The slot that this member takes next. Taking slots in order keeps holes out of the log.
    pub(crate) fn matched(&self, log: &Log) -> Slot {
        self.voted.max(log.decided())
    }
}

impl Stream {
    /// Takes in an accept for `slot`, or without a batch a heartbeat that follows all earlier slots.
    pub(crate) fn on_lead(&mut self, from: NodeId, lead: Lead, slot: Slot, batch: Option<&[u8]>) {
        if lead.ballot < self.promised {
            return self.outbox.send(from, Body::Reject { promised: self.promised });
        }
        // Also when the prepare never came: or an older coordinator could overwrite this vote.
        self.raise_promise(lead.ballot);
        let Role::Follower(follower) = &mut self.role else { return };
        (follower.leader, follower.elected) = (Some(from), true);
        follower.round = follower.round.max(lead.round);
        if lead.first > follower.matched(&self.log) {
            self.log.trim(lead.first);
        }

        follower.voted = follower.matched(&self.log);
        follower.missing = slot > follower.voted;
        if let Some(batch) = batch.filter(|_| slot == follower.voted) {
            self.log.put(slot, Vote { ballot: lead.ballot, batch: batch.into() });
            follower.voted += 1;
        }

        let by_voting = self.config.decides_by_voting(self.config.me);
        let decided = if by_voting { lead.voted.max(lead.decided) } else { lead.decided };
        self.log.decide(decided.min(follower.voted));
        self.horizon.raise(lead.horizon);
        self.hear_leader();
    }

    /// Puts off the next election.
    pub(crate) fn hear_leader(&mut self) {
        if let Role::Follower(follower) = &mut self.role {
            follower.heard_at = Some(self.now);
        }
        self.canvass.take_if(|canvass| !canvass.outlasts_leader(self.now));
        self.canvass_after(ELECTION_TIMEOUT);
    }

    /// Tells the coordinator what has changed. A follower's votes leave here and nowhere else.
    pub(crate) fn acknowledge(&mut self) {
        let progress = self.progress();
        let Role::Follower(follower) = &mut self.role else { return };
        let Some(coordinator) = follower.coordinator() else { return };
        let last = follower.acknowledged;
        let ack = Ack {
            ballot: self.promised,
            round: follower.round,
            matched: follower.matched(&self.log),
            missing: follower.missing,
            progress,
            fit: self.fit,
        };
        // Execution alone is news only in steps large enough to matter to the stream's pace.
        let applied = last.progress.applied;
        let executed = self.log.offset(progress.applied).saturating_sub(self.log.offset(applied));
        let news = Ack { progress: Progress { applied, ..progress }, ..ack } != last;
        // What a full log has dropped can no longer be weighed.
        let unweighed = applied < progress.applied.min(self.log.first());
        if news || unweighed || executed > self.config.lag_bytes_max() / 4 {
            follower.acknowledged = ack;
            self.outbox.send(coordinator, Body::Ack(ack));
        }
    }
}
