//! One member of one stream: its state, and the way in and out.

mod catch_up;
mod coordinator;
mod election;
mod fence;
mod follower;
mod imminent;
mod journal;
mod membership;
mod outdated;
mod peer;
mod route;
mod subscribers;
mod timeouts;

use std::collections::BTreeMap;
use std::time::Duration;

pub use coordinator::ReadIndex;
pub use journal::{Header, Record};
pub use route::Route;

use crate::config::{ELECTION_TIMEOUT, FETCH_AFTER, WINDOW_BYTES_MIN};
use crate::log::Log;
use crate::members::Membership;
use crate::message::{Body, Horizon, Outbox};
use crate::round_trip::stretched;
use crate::{Ballot, Batch, Config, Envelope, Health, Members, Message, NodeId, Saved, Slot};
use catch_up::Fetcher;
use coordinator::Coordinator;
use election::{Candidate, PreVote};
use follower::Follower;
use journal::Journal;
use outdated::Outdated;
use subscribers::Subscriber;

/// One member's part in one stream: acceptor or learner, and coordinator when elected.
///
/// Times are durations since any fixed start, on a clock that never goes back. They decide only
/// when things are tried; no safety rests on them.
pub struct Stream {
    pub(crate) config: Config,
    pub(crate) now: Duration,
    pub(crate) rng: fastrand::Rng,
    /// No lower ballot is followed. It is also at least the ballot in which any slot that this
    /// member knows as decided was chosen, which is what lets an ack cover such slots.
    pub(crate) promised: Ballot,
    pub(crate) membership: Membership,
    /// The members that the stream should change to.
    pub(crate) goal: Option<Members>,
    pub(crate) log: Log,
    /// As it is stored.
    pub(crate) health: Health,
    pub(crate) outdated: Option<Outdated>,
    pub(crate) journal: Journal,
    pub(crate) role: Role,
    /// The pre-vote under way, during which a member still follows.
    pub(crate) pre_vote: Option<PreVote>,
    /// When to start a pre-vote, unless a coordinator is heard from first.
    pub(crate) pre_vote_at: Duration,
    /// How often this member has been a candidate since the stream last had a coordinator.
    pub(crate) candidacies: u32,
    pub(crate) fetcher: Fetcher,
    pub(crate) subscribers: Vec<Subscriber>,
    pub(crate) round_trips: BTreeMap<NodeId, Duration>,
    pub(crate) horizon: Horizon,
    /// How far this replica has executed; absent if it is none, or waits for a checkpoint.
    pub(crate) applied: Option<Slot>,
    /// Where the last fence cuts this stream that this replica has passed in all its streams.
    pub(crate) fenced: Slot,
    /// This member wants a fence in the slot before this, or a later one.
    pub(crate) fence_asked: Slot,
    /// This member waits for the slots before this, and has not had them all when it said so.
    pub(crate) awaited: Slot,
    /// How much more than `log_bytes` is kept while this replica itself still needs it.
    slack_bytes: u64,
    pub(crate) fit: bool,
    pub(crate) favourite: Option<NodeId>,
    pub(crate) resigned: bool,
    pub(crate) outbox: Outbox,
}

pub(crate) enum Role {
    Follower(Follower),
    Candidate(Candidate),
    Coordinator(Coordinator),
}

impl Stream {
    /// A member with what it has `saved`; the default for a new one. It does nothing until it knows
    /// the stream's members, by [`found`](Self::found) or from one of them.
    pub fn new(config: Config, saved: Saved, now: Duration) -> Self {
        let Saved { state, log, .. } = saved;
        let mut stream = Self {
            now,
            rng: fastrand::Rng::with_seed(config.seed),
            promised: state.promised,
            goal: None,
            health: state.health,
            outdated: None,
            journal: Journal::new(config.durable, &log),
            role: Role::Follower(Follower::default()),
            pre_vote: None,
            pre_vote_at: now,
            candidacies: 0,
            fetcher: Fetcher::new(now),
            subscribers: Vec::new(),
            round_trips: BTreeMap::new(),
            horizon: Horizon::default(),
            applied: None,
            fenced: 0,
            fence_asked: 0,
            awaited: 0,
            slack_bytes: log.bytes_from(log.first()),
            fit: true,
            favourite: None,
            resigned: false,
            outbox: Outbox::default(),
            membership: state.membership,
            log,
            config,
        };
        stream.outbox.epoch = stream.membership.epoch;
        stream.adopt_changes(stream.log.first()..stream.log.decided());
        stream.step_down();
        stream
    }

    /// Takes in a message from another node, and the batch beside it (empty if there is none).
    pub fn handle_message(&mut self, from: NodeId, message: Message, batch: &[u8], now: Duration) {
        self.now = now;
        if from == self.config.me || !message.body.is_plausible() {
            return;
        }
        match message.body {
            Body::Membership => self.on_membership(batch),
            _ if message.epoch < self.membership.epoch => self.tell_membership(from),
            _ if message.epoch > self.membership.epoch => self.outbox.send(from, Body::Behind),
            Body::Behind => {}
            Body::AskPromised => self.on_ask_promised(from),
            Body::Promised { promised } => self.on_promised(from, promised),
            Body::PreVote { .. }
            | Body::Invite { .. }
            | Body::Prepare { .. }
            | Body::Accept { .. }
            | Body::Heartbeat { .. }
                if self.may_have_forgotten_promises() => {}
            Body::PreVote { invited } => self.on_pre_vote(from, invited),
            Body::Support { promised } => self.on_support(from, promised),
            Body::Prepare { ballot } => self.on_prepare(from, ballot),
            Body::Report { ballot, slot, voted, kind } => {
                let value = self.log.value(kind, batch);
                self.on_report(from, ballot, slot, voted, value);
            }
            Body::Promise { ballot, decided, end, health } => {
                self.on_promise(from, ballot, decided..end, health);
            }
            Body::Reject { promised } => self.raise_promise(promised),
            Body::Accept { lead, slot, kind } => {
                let value = self.log.value(kind, batch);
                self.on_lead(from, lead, slot, Some(value));
            }
            Body::Heartbeat { lead, sent } => self.on_lead(from, lead, sent, None),
            Body::Ack(ack) => self.on_ack(from, ack),
            Body::Invite { ballot } => self.on_invite(ballot),
            Body::Fetch { from: slot, gap_in, progress } => {
                self.on_fetch(from, slot, gap_in, progress)
            }
            Body::Relayed { member, progress } => self.on_progress(member, Some(from), progress),
            Body::Decided { promised, slot, kind } => {
                let value = self.log.value(kind, batch);
                self.on_decided(promised, slot, value);
            }
            Body::Fetched(source) => self.on_fetched(from, source),
            Body::Electing { ballot } if self.follows(from, ballot) => self.hear_leader(),
            Body::Retired { ballot } if self.follows(from, ballot) => self.step_down(),
            Body::Electing { .. } | Body::Retired { .. } => {}
        }
    }

    /// Takes in that the link to `peer` broke, which is quicker news of a crash than silence.
    pub fn handle_disconnect(&mut self, peer: NodeId, now: Duration) {
        self.now = now;
        match &mut self.role {
            Role::Follower(follower) if follower.leader() == Some(peer) => {
                follower.heard_at = None;
                self.pre_vote_after(Duration::ZERO);
            }
            Role::Coordinator(coordinator) => {
                coordinator.peer(peer).into_iter().for_each(|it| it.disconnect(&self.config));
            }
            _ => {}
        }
        self.round_trips.remove(&peer);
        self.fetcher.forget_relay(Some(peer));
    }

    /// Takes in that `peer` is alive, but too busy to say so itself, or that what it says is held up
    /// behind bytes that are still arriving.
    pub fn handle_vouch(&mut self, peer: NodeId, now: Duration) {
        self.now = now;
        match &mut self.role {
            Role::Follower(follower) if follower.leader() == Some(peer) => {
                // The leader then hears this member too, or says that it leads no more.
                follower.owes_ack = true;
                self.hear_leader();
            }
            Role::Follower(_) => self.fetcher.hear(peer, now),
            Role::Candidate(candidate) if candidate.awaits(peer, self.log.decided()) => {
                let deadline = candidate.deadline;
                self.prolong_candidacy(deadline);
            }
            Role::Candidate(_) => {}
            Role::Coordinator(coordinator) => coordinator.hear(peer, now),
        }
    }

    /// Runs the timers and queues every message that is due. Call it after a turn's input and
    /// proposals, so that one message answers many.
    pub fn tick(&mut self, now: Duration) {
        self.now = now;
        self.ask_for_promises();
        self.tick_election();
        self.tick_fetcher();
        self.tick_journal();
        match self.role {
            Role::Follower(_) => self.acknowledge(),
            Role::Candidate(_) => {}
            Role::Coordinator(_) => self.tick_coordinator(),
        }
        self.tick_subscribers();
        // Last, so that the room that this tick's acks have made is there before the driver sleeps.
        self.trim();
    }

    /// The next message to send.
    pub fn poll_message(&mut self) -> Option<Envelope> {
        self.outbox.pop(self.journal.synced())
    }

    /// When to tick next, if nothing arrives before.
    pub fn next_tick(&self) -> Duration {
        let heartbeat = self.now + crate::HEARTBEAT_INTERVAL;
        let due = match &self.role {
            Role::Coordinator(coordinator) => coordinator.next_tick(),
            _ if self.votes() => heartbeat.min(self.pre_vote_at),
            _ => heartbeat,
        };
        self.journal.mark_at.map_or(due, |mark_at| due.min(mark_at))
    }

    /// The first slot that is not known to be decided.
    pub fn decided(&self) -> Slot {
        self.log.decided()
    }

    /// The first slot that is still held.
    pub fn first(&self) -> Slot {
        self.log.first()
    }

    /// The batch in `slot`, if that is decided and still held. A change of members reads as empty.
    pub fn batch(&self, slot: Slot) -> Option<&Batch> {
        self.log.batch(slot).filter(|_| slot < self.log.decided())
    }

    /// Says that this replica has executed the slots before `frontier`, or with `None` that it waits
    /// for a checkpoint and needs all that follows.
    pub fn set_applied(&mut self, frontier: Option<Slot>) {
        self.applied = frontier;
    }

    /// Lets the log outgrow `log_bytes` by so much while this replica needs it, as it does while a
    /// checkpoint is on its way. This lapses once the replica has caught up.
    pub fn allow_slack(&mut self, bytes: u64) {
        self.slack_bytes = self.slack_bytes.max(bytes);
    }

    /// Whether this member hears of decisions, and has executed all but the latest few.
    pub fn is_caught_up(&self) -> bool {
        let executed = !self.config.executes
            || self.applied.is_some_and(|slot| {
                let lag = self.log.offset(self.log.decided()).saturating_sub(self.log.offset(slot));
                lag <= self.config.lag_bytes_max() + 2 * WINDOW_BYTES_MIN
            });
        let received = match &self.role {
            Role::Follower(follower) => follower.has_joined(&self.log),
            _ => true,
        };
        executed && received && self.health() == Health::Whole && self.is_learning()
    }

    /// Says whether this node would serve well as coordinator. One that would not hands over to one
    /// that would, and carries on if there is none.
    pub fn set_fit(&mut self, fit: bool) {
        self.fit = fit && !self.resigned;
    }

    /// While this member coordinates, it prefers `favourite` as coordinator to all other acceptors.
    pub fn set_favourite(&mut self, favourite: Option<NodeId>) {
        self.favourite = favourite;
    }

    /// Says that this member is about to stop: it is unfit for good, and hands over at the next heartbeat.
    pub fn resign(&mut self) {
        (self.resigned, self.fit) = (true, false);
    }

    /// The highest ballot that this member has promised.
    pub fn ballot(&self) -> Ballot {
        self.promised
    }

    /// Whether this member may have forgotten votes.
    pub fn health(&self) -> Health {
        if self.outdated.is_some() && self.health != Health::Rotted {
            Health::Outdated
        } else {
            self.health
        }
    }

    /// Whether this member coordinates the stream, for all it knows.
    pub fn is_coordinator(&self) -> bool {
        matches!(self.role, Role::Coordinator(_))
    }

    /// The coordinator, if this member is it or has lately heard from it.
    pub fn coordinator(&self) -> Option<NodeId> {
        match &self.role {
            Role::Follower(follower) => {
                follower.coordinator().filter(|_| self.has_heard_leader(ELECTION_TIMEOUT))
            }
            Role::Candidate(_) => None,
            Role::Coordinator(_) => Some(self.config.me),
        }
    }

    /// Whether decisions reach this member, from the coordinator or through a peer.
    pub fn is_learning(&self) -> bool {
        self.coordinator().is_some() || self.relay(ELECTION_TIMEOUT).is_some()
    }

    /// Panics if this member's state contradicts itself. Tests call it after every step.
    pub fn check_invariants(&self) {
        let log = &self.log;
        assert!(log.first() <= log.decided() && log.decided() <= log.end());
        assert_eq!(self.promised.epoch, self.membership.epoch);
        for vote in (log.decided()..log.end()).filter_map(|slot| log.get(slot)) {
            assert!(vote.ballot <= self.promised, "a vote above the promise");
            assert!(!self.is_coordinator() || vote.ballot == self.promised, "an unsettled slot");
        }
        match &self.role {
            Role::Follower(follower) => assert!(follower.matched(log) <= log.end()),
            _ => assert_eq!(self.promised.node, self.config.me, "leading in another's ballot"),
        }
    }

    /// Follows no ballot below `ballot` from now on, this member's own included.
    pub(crate) fn raise_promise(&mut self, ballot: Ballot) {
        if ballot > self.promised && ballot.epoch == self.membership.epoch {
            self.promise(ballot);
            self.step_down();
        }
    }

    pub(crate) fn promise(&mut self, ballot: Ballot) {
        self.promised = ballot;
        self.outbox.drop_held();
        self.save_state();
    }

    fn follows(&self, leader: NodeId, ballot: Ballot) -> bool {
        let Role::Follower(follower) = &self.role else { return false };
        ballot == self.promised && follower.leader() == Some(leader)
    }

    pub(crate) fn votes(&self) -> bool {
        self.members().votes(self.config.me)
    }

    /// Becomes a follower of nobody.
    pub(crate) fn step_down(&mut self) {
        self.role = Role::Follower(Follower::default());
        self.pre_vote_after(stretched(FETCH_AFTER, self.longest_round_trip()));
    }

    /// The first slot that this member still has a use for.
    pub(crate) fn needed(&self) -> Slot {
        let idle = if self.config.executes { self.log.first() } else { self.log.decided() };
        self.applied.unwrap_or(idle)
    }

    fn trim(&mut self) {
        let needed = self.needed();
        self.log.trim(self.horizon.unneeded.min(needed).min(self.log.decided()));
        if self.applied.is_some() && self.log.bytes_from(needed) <= self.config.lag_bytes_max() {
            self.slack_bytes = 0;
        }
        let safe = self.horizon.safe.min(self.log.decided());
        while self.log.first() < safe {
            let slack = if self.log.first() >= needed { self.slack_bytes } else { 0 };
            if self.log.bytes_from(self.log.first()) <= self.config.log_bytes + slack {
                break;
            }
            self.log.trim(self.log.first() + 1);
        }
    }
}
