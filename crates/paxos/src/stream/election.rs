//! Elections: a pre-vote that disturbs nobody, then phase 1 of Paxos for all open slots at once.
//!
//! Any acceptor can win, however far behind it is, because it fetches what it lacks before it starts
//! to lead. So the stream goes on whenever one acceptor reaches a quorum.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use super::coordinator::Coordinator;
use super::follower::Follower;
use super::{Role, Stream};
use crate::config::{ELECTION_TIMEOUT, HEARTBEAT_INTERVAL};
use crate::log::{Kind, Value, Vote};
use crate::message::Body;
use crate::plant::{Bug, planted};
use crate::round_trip::stretched;
use crate::{Ballot, Health, Members, NodeId, Slot};

/// How often the time for a candidacy doubles.
const DOUBLINGS_MAX: u32 = 8;

/// A pre-vote.
pub(crate) struct PreVote {
    supporters: BTreeSet<NodeId>,
    highest: Ballot,
    /// Until then it goes on although the coordinator is alive, because that asked for it.
    invited_until: Duration,
}

impl PreVote {
    pub(crate) fn outlasts_leader(&self, now: Duration) -> bool {
        now < self.invited_until
    }
}

/// Phase 1 under way.
#[derive(Default)]
pub(crate) struct Candidate {
    /// The slots that each acceptor has reported, to tell whether its promise arrived whole.
    reported: BTreeSet<(NodeId, Slot)>,
    /// The reported vote with the highest ballot, for each slot.
    votes: BTreeMap<Slot, Vote>,
    /// The other acceptors that have promised, with how far each knows the stream as decided.
    promises: BTreeMap<NodeId, (Slot, Health)>,
    /// Signs of life prolong it no further than this, since its prepares may have been lost.
    pub(crate) deadline: Duration,
}

impl Candidate {
    /// The promiser that knows the most decided slots, if it knows some from `decided` on.
    pub(crate) fn ahead_of(&self, decided: Slot) -> Option<NodeId> {
        let furthest = self.promises.iter().max_by_key(|(_, (frontier, _))| *frontier);
        furthest.filter(|(_, (frontier, _))| *frontier > decided).map(|(node, _)| *node)
    }

    /// Whether `peer` has yet to send its promise, or decided slots.
    pub(crate) fn awaits(&self, peer: NodeId, decided: Slot) -> bool {
        !self.promises.contains_key(&peer) || self.ahead_of(decided) == Some(peer)
    }

    /// Whether the promises are sure to show every chosen value. A damaged acceptor may have
    /// forgotten votes, so it counts only when all have answered: a chosen value is then lost only if
    /// a whole quorum lost it, and a torn write was never synced, so it never counted. Outdated
    /// records may be as good as any, since moving them is copying them, and none better will turn up.
    fn has_heard_enough(&self, own: Health, members: &Members) -> bool {
        let healths = || self.promises.values().map(|(_, health)| *health).chain([own]);
        let count = |wanted| healths().filter(|&health| health == wanted).count();
        let whole =
            if planted(Bug::DamagedLogVotes) { healths().count() } else { count(Health::Whole) };
        let all_answered = healths().count() == members.acceptors.len();
        whole >= members.quorum() || all_answered && count(Health::Rotted) < members.quorum()
    }
}

impl Stream {
    pub(crate) fn tick_election(&mut self) {
        let electing = match &self.role {
            Role::Follower(follower) => follower.leader() != follower.coordinator(),
            Role::Candidate(_) | Role::Coordinator(_) => true,
        };
        if let Some(waited) = self.journal.state_pending_for(self.now).filter(|_| electing) {
            // An election takes as long as its promises take to sync, here and likely elsewhere.
            self.pre_vote_at =
                self.now + self.election_timeout() + waited.min(7 * ELECTION_TIMEOUT);
        } else if self.journal.is_stalled(self.now) || self.may_have_forgotten_promises() {
            self.pre_vote_at = self.pre_vote_at.max(self.now + HEARTBEAT_INTERVAL);
        }
        if self.now >= self.pre_vote_at && self.votes() {
            match self.role {
                Role::Follower(_) => self.start_pre_vote(false),
                Role::Candidate(_) => self.step_down(),
                Role::Coordinator(_) => {}
            }
        }
    }

    /// Sets the next pre-vote to `delay` from now, and later for each acceptor that is preferred.
    pub(crate) fn pre_vote_after(&mut self, delay: Duration) {
        let successors =
            self.members().acceptors.iter().filter(|&&node| node != self.promised.node);
        let rank = successors.take_while(|&&node| node != self.config.me).count();
        let turn = stretched(HEARTBEAT_INTERVAL, self.longest_round_trip());
        self.pre_vote_at = self.now + delay + turn * rank as u32;
    }

    /// Gives this member's election more time, up to `deadline`, and has the acceptors wait for it.
    pub(crate) fn prolong_candidacy(&mut self, deadline: Duration) {
        self.pre_vote_at = self.pre_vote_at.max(deadline.min(self.now + self.election_timeout()));
        for acceptor in self.membership.members.acceptors_but(self.config.me) {
            self.outbox.send(acceptor, Body::Electing { ballot: self.promised });
        }
    }

    pub(crate) fn on_invite(&mut self, ballot: Ballot) {
        let following = ballot == self.promised && matches!(self.role, Role::Follower(_));
        if following && self.votes() {
            self.start_pre_vote(true);
        }
    }

    fn start_pre_vote(&mut self, invited: bool) {
        let invited_until = if invited { self.now + self.election_timeout() } else { self.now };
        let supporters = BTreeSet::new();
        self.pre_vote = Some(PreVote { supporters, highest: self.promised, invited_until });
        self.pre_vote_at = self.now + HEARTBEAT_INTERVAL.mul_f32(1.0 + self.rng.f32());
        for acceptor in self.membership.members.acceptors_but(self.config.me) {
            self.outbox.send(acceptor, Body::PreVote { invited });
        }
        self.on_support(self.config.me, self.promised);
    }

    pub(crate) fn on_pre_vote(&mut self, from: NodeId, invited: bool) {
        let content = match &self.role {
            Role::Follower(follower) => {
                follower.leader() != Some(from) && self.has_heard_leader(ELECTION_TIMEOUT)
            }
            Role::Candidate(_) | Role::Coordinator(_) => true,
        };
        if invited || !content {
            self.outbox.send(from, Body::Support { promised: self.promised });
        }
    }

    pub(crate) fn on_support(&mut self, from: NodeId, promised: Ballot) {
        let members = &self.membership.members;
        let counts = members.votes(from) && promised.epoch == self.membership.epoch;
        let Some(pre_vote) = self.pre_vote.as_mut().filter(|_| counts) else { return };
        pre_vote.supporters.insert(from);
        pre_vote.highest = pre_vote.highest.max(promised);
        if pre_vote.supporters.len() < members.quorum() {
            return;
        }
        let ballot = pre_vote.highest.max(self.promised).next(self.config.me);
        self.pre_vote = None;
        if ballot > self.promised {
            self.promise(ballot);
            self.candidacies = (self.candidacies + 1).min(DOUBLINGS_MAX);
            let deadline = self.now + self.election_timeout() * (4 << self.candidacies);
            self.role = Role::Candidate(Candidate { deadline, ..Candidate::default() });
            self.pre_vote_at = self.now + self.election_timeout();
            // A ballot that a crash could make this member forget might be used twice.
            for acceptor in self.membership.members.acceptors_but(self.config.me) {
                self.outbox.hold(self.journal.written(), acceptor, Body::Prepare { ballot }, None);
            }
            self.try_to_lead();
        }
    }

    pub(crate) fn on_prepare(&mut self, from: NodeId, ballot: Ballot) {
        let is_new = ballot > self.promised;
        self.raise_promise(ballot);
        if ballot != self.promised {
            return self.outbox.send(from, Body::Reject { promised: self.promised });
        }
        if is_new {
            self.role = Role::Follower(Follower::of_candidate(from));
            self.pre_vote = None;
            self.hear_leader();
        }
        let (decided, end, records) = (self.log.decided(), self.log.end(), self.journal.written());
        for (slot, vote) in (decided..end).filter_map(|slot| Some((slot, self.log.get(slot)?))) {
            let report = Body::Report { ballot, slot, voted: vote.ballot, kind: vote.value.kind };
            self.outbox.hold(records, from, report, Some(&vote.value.bytes));
        }
        let promise = Body::Promise { ballot, decided, end, health: self.health() };
        self.outbox.hold(records, from, promise, None);
    }

    pub(crate) fn on_report(
        &mut self,
        from: NodeId,
        ballot: Ballot,
        slot: Slot,
        voted: Ballot,
        value: Value,
    ) {
        let Some(candidate) = self.candidate_in(ballot, from) else { return };
        candidate.reported.insert((from, slot));
        if candidate.votes.get(&slot).is_none_or(|best| best.ballot < voted) {
            candidate.votes.insert(slot, Vote { ballot: voted, value });
        }
    }

    pub(crate) fn on_promise(
        &mut self,
        from: NodeId,
        ballot: Ballot,
        mut open: Range<Slot>,
        health: Health,
    ) {
        let Some(candidate) = self.candidate_in(ballot, from) else { return };
        let decided = open.start;
        if open.all(|slot| candidate.reported.contains(&(from, slot))) {
            candidate.promises.insert(from, (decided, health));
            self.fetcher.hurry(self.now);
            self.try_to_lead();
        }
    }

    /// This member's candidacy, if `from` may answer it and does so in the right `ballot`.
    fn candidate_in(&mut self, ballot: Ballot, from: NodeId) -> Option<&mut Candidate> {
        let Role::Candidate(candidate) = &mut self.role else { return None };
        (ballot == self.promised && self.membership.members.votes(from)).then_some(candidate)
    }

    /// Becomes coordinator once enough acceptors have promised and this member holds all that they
    /// know as decided. In each open slot it proposes the vote with the highest ballot again.
    pub(crate) fn try_to_lead(&mut self) {
        let health = self.health();
        let Role::Candidate(candidate) = &mut self.role else { return };
        if !candidate.has_heard_enough(health, &self.membership.members)
            || candidate.ahead_of(self.log.decided()).is_some()
            || self.log.decided() < self.membership.start
            || self.journal.state_pending_for(self.now).is_some()
        {
            return;
        }
        let mut reported = std::mem::take(&mut candidate.votes);
        if planted(Bug::ForgottenVotes) {
            reported.clear();
        }
        // No log has holes, so the first slot without a vote has none after it that could be chosen.
        // Nor was anything chosen after an open change, or here by earlier members.
        let mut end = self.log.decided();
        while let Some(best) = (self.log.get(end).into_iter().chain(reported.get(&end)))
            .filter(|vote| vote.ballot.epoch == self.membership.epoch)
            .max_by_key(|vote| vote.ballot)
        {
            let kind = best.value.kind;
            self.vote(end, self.promised, best.value.clone());
            end += 1;
            if kind == Kind::Change {
                break;
            }
        }
        self.log.truncate(end);
        self.note_repair();
        self.candidacies = 0;
        self.role = Role::Coordinator(Coordinator::new(self.now));
        self.enlist_peers();
        self.count_votes();
    }
}
