//! Elections: a pre-vote that disturbs nobody, then phase 1 of Paxos for all open slots at once.
//!
//! Any acceptor can win, however far behind it is, because it fetches what it lacks before it takes
//! office. So the stream goes on whenever one acceptor reaches a quorum.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use crate::config::{ELECTION_TIMEOUT, HEARTBEAT_INTERVAL};
use crate::coordinator::Coordinator;
use crate::follower::Follower;
use crate::log::Vote;
use crate::message::Body;
use crate::plant::{Bug, planted};
use crate::stream::{Role, Stream};
use crate::{Ballot, NodeId, Slot};

/// A pre-vote.
pub(crate) struct Canvass {
    supporters: BTreeSet<NodeId>,
    highest: Ballot,
    /// Until then it goes on although the coordinator is alive, because that asked for it.
    invited_until: Duration,
}

impl Canvass {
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
    /// The other acceptors that have promised, and how far each knows the stream as decided.
    promises: BTreeMap<NodeId, Slot>,
}

impl Candidate {
    /// The promiser that knows the most decided slots, if it knows some from `decided` on.
    pub(crate) fn ahead_of(&self, decided: Slot) -> Option<NodeId> {
        let furthest = self.promises.iter().max_by_key(|(_, frontier)| **frontier);
        furthest.filter(|(_, frontier)| **frontier > decided).map(|(node, _)| *node)
    }
}

impl Stream {
    pub(crate) fn tick_election(&mut self) {
        if self.now >= self.canvass_at && self.config.votes(self.config.me) {
            match self.role {
                Role::Follower(_) => self.start_canvass(false),
                Role::Candidate(_) => self.step_down(),
                Role::Coordinator(_) => {}
            }
        }
    }

    /// Sets the next canvass to `delay` from now, and later for each acceptor that is preferred.
    pub(crate) fn canvass_after(&mut self, delay: Duration) {
        let successors = self.config.acceptors.iter().filter(|&&node| node != self.promised.node);
        let rank = successors.take_while(|&&node| node != self.config.me).count();
        self.canvass_at = self.now + delay + HEARTBEAT_INTERVAL * rank as u32;
    }

    pub(crate) fn on_invite(&mut self, ballot: Ballot) {
        let following = ballot == self.promised && matches!(self.role, Role::Follower(_));
        if following && self.config.votes(self.config.me) {
            self.start_canvass(true);
        }
    }

    fn start_canvass(&mut self, invited: bool) {
        let invited_until = if invited { self.now + ELECTION_TIMEOUT } else { self.now };
        let supporters = BTreeSet::new();
        self.canvass = Some(Canvass { supporters, highest: self.promised, invited_until });
        self.canvass_at = self.now + HEARTBEAT_INTERVAL.mul_f32(1.0 + self.rng.f32());
        for acceptor in self.config.other_acceptors() {
            self.outbox.send(acceptor, Body::Canvass { invited });
        }
        self.on_support(self.config.me, self.promised);
    }

    pub(crate) fn on_canvass(&mut self, from: NodeId, invited: bool) {
        let content = match &self.role {
            Role::Follower(follower) => {
                follower.leader() != Some(from) && follower.heard(self.now, ELECTION_TIMEOUT)
            }
            Role::Candidate(_) | Role::Coordinator(_) => true,
        };
        if invited || !content {
            self.outbox.send(from, Body::Support { promised: self.promised });
        }
    }

    pub(crate) fn on_support(&mut self, from: NodeId, promised: Ballot) {
        let Some(canvass) = self.canvass.as_mut().filter(|_| self.config.votes(from)) else {
            return;
        };
        canvass.supporters.insert(from);
        canvass.highest = canvass.highest.max(promised);
        if canvass.supporters.len() < self.config.quorum() {
            return;
        }
        let ballot = canvass.highest.max(self.promised).next(self.config.me);
        self.canvass = None;
        if ballot > self.promised {
            self.promised = ballot;
            self.role = Role::Candidate(Candidate::default());
            self.canvass_at = self.now + ELECTION_TIMEOUT;
            for acceptor in self.config.other_acceptors() {
                self.outbox.send(acceptor, Body::Prepare { ballot });
            }
            self.try_to_take_office();
        }
    }

    pub(crate) fn on_prepare(&mut self, from: NodeId, ballot: Ballot) {
        if ballot < self.promised {
            return self.outbox.send(from, Body::Reject { promised: self.promised });
        }
        if ballot > self.promised {
            self.promised = ballot;
            self.role = Role::Follower(Follower::of_candidate(from));
            self.canvass = None;
            self.hear_leader();
        }
        let (decided, end) = (self.log.decided(), self.log.end());
        for (slot, vote) in (decided..end).filter_map(|slot| Some((slot, self.log.get(slot)?))) {
            let report = Body::Report { ballot, slot, voted: vote.ballot };
            self.outbox.send_with(from, report, &vote.batch);
        }
        self.outbox.send(from, Body::Promise { ballot, decided, end });
    }

    pub(crate) fn on_report(
        &mut self,
        from: NodeId,
        ballot: Ballot,
        slot: Slot,
        voted: Ballot,
        batch: &[u8],
    ) {
        let Some(candidate) = self.candidate_in(ballot, from) else { return };
        candidate.reported.insert((from, slot));
        if candidate.votes.get(&slot).is_none_or(|best| best.ballot < voted) {
            candidate.votes.insert(slot, Vote { ballot: voted, batch: batch.into() });
        }
    }

    pub(crate) fn on_promise(&mut self, from: NodeId, ballot: Ballot, mut open: Range<Slot>) {
        let Some(candidate) = self.candidate_in(ballot, from) else { return };
        let decided = open.start;
        if open.all(|slot| candidate.reported.contains(&(from, slot))) {
            candidate.promises.insert(from, decided);
            self.fetcher.hurry(self.now);
            self.try_to_take_office();
        }
    }

    /// This member's candidacy, if `from` may answer it and does so in the right `ballot`.
    fn candidate_in(&mut self, ballot: Ballot, from: NodeId) -> Option<&mut Candidate> {
        let Role::Candidate(candidate) = &mut self.role else { return None };
        (ballot == self.promised && self.config.votes(from)).then_some(candidate)
    }

    /// Becomes coordinator once a quorum has promised and this member holds all that they know as
    /// decided. In each open slot it proposes the vote with the highest ballot again.
    pub(crate) fn try_to_take_office(&mut self) {
        let Role::Candidate(candidate) = &mut self.role else { return };
        let has_quorum = candidate.promises.len() + 1 >= self.config.quorum();
        if !has_quorum || candidate.ahead_of(self.log.decided()).is_some() {
            return;
        }
        if planted(Bug::ForgottenVotes) {
            candidate.votes.clear();
        }
        // No log has holes, so the first slot without a vote has none after it in the quorum.
        for slot in self.log.decided().. {
            let votes = self.log.get(slot).into_iter().chain(candidate.votes.get(&slot));
            let Some(best) = votes.max_by_key(|vote| vote.ballot) else { break };
            self.log.put(slot, Vote { ballot: self.promised, batch: best.batch.clone() });
        }
        self.role = Role::Coordinator(Coordinator::new(&self.config, &self.log, self.now));
        self.count_votes();
    }
}
