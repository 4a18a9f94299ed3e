//! One member of one stream: its state, and the way in and out.

use std::time::Duration;

use crate::catch_up::Fetcher;
use crate::config::{ELECTION_TIMEOUT, FETCH_AFTER};
use crate::coordinator::Coordinator;
use crate::election::{Candidate, Canvass};
use crate::follower::Follower;
use crate::log::Log;
use crate::message::{Body, Horizon, Outbox, Progress};
use crate::{Ballot, Batch, Config, Envelope, Message, NodeId, Slot};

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
    pub(crate) log: Log,
    pub(crate) role: Role,
    /// The pre-vote under way, during which a member still follows.
    pub(crate) canvass: Option<Canvass>,
    /// When to canvass, unless a coordinator is heard from first.
    pub(crate) canvass_at: Duration,
    pub(crate) fetcher: Fetcher,
    pub(crate) horizon: Horizon,
    /// How far this replica has executed; absent if it is none, or has missed slots.
    pub(crate) applied: Option<Slot>,
    pub(crate) fit: bool,
    pub(crate) outbox: Outbox,
}

pub(crate) enum Role {
    Follower(Follower),
    Candidate(Candidate),
    Coordinator(Coordinator),
}

impl Stream {
    /// A member of a new stream.
    ///
    /// # Panics
    ///
    /// If `config.me` is no member.
    pub fn new(config: Config, now: Duration) -> Self {
        assert!(config.members().any(|node| node == config.me), "not a member of the stream");
        let rank = config.acceptors.iter().take_while(|&&node| node != config.me).count();
        Self {
            now,
            rng: fastrand::Rng::with_seed(config.seed),
            promised: Ballot::default(),
            log: Log::default(),
            role: Role::Follower(Follower::default()),
            canvass: None,
            // Time enough for the preferred acceptor's links to come up, so that it goes first.
            canvass_at: now + ELECTION_TIMEOUT * 2 * rank as u32,
            fetcher: Fetcher::new(now),
            horizon: Horizon::default(),
            applied: config.replicas.contains(&config.me).then_some(0),
            fit: true,
            outbox: Outbox::default(),
            config,
        }
    }

    /// Takes in a message from another member, and the batch beside it (empty if there is none).
    pub fn handle_message(&mut self, from: NodeId, message: Message, batch: &[u8], now: Duration) {
        self.now = now;
        let from_peer = from != self.config.me && self.config.members().any(|node| node == from);
        if !from_peer || !message.0.is_plausible() {
            return;
        }
        match message.0 {
            Body::Canvass { invited } => self.on_canvass(from, invited),
            Body::Support { promised } => self.on_support(from, promised),
            Body::Prepare { ballot } => self.on_prepare(from, ballot),
            Body::Report { ballot, slot, voted } => {
                self.on_report(from, ballot, slot, voted, batch);
            }
            Body::Promise { ballot, decided, end } => self.on_promise(from, ballot, decided..end),
            Body::Reject { promised } => self.raise_promise(promised),
            Body::Accept { lead, slot } => self.on_lead(from, lead, slot, Some(batch)),
            Body::Heartbeat { lead, sent } => self.on_lead(from, lead, sent, None),
            Body::Ack(ack) => self.on_ack(from, ack),
            Body::Invite { ballot } => self.on_invite(ballot),
            Body::Fetch { from: slot, progress } => self.on_fetch(from, slot, progress),
            Body::Relayed { member, progress } => self.on_progress(member, progress),
            Body::Decided { promised, slot } => self.on_decided(promised, slot, batch),
            Body::Fetched { promised, first, horizon, led } => {
                self.on_fetched(from, promised, first, horizon, led);
            }
        }
    }

    /// Takes in that the link to `peer` broke, which is quicker news of a crash than silence.
    pub fn handle_disconnect(&mut self, peer: NodeId, now: Duration) {
        self.now = now;
        match &mut self.role {
            Role::Follower(follower) if follower.leader() == Some(peer) => {
                follower.heard_at = None;
                self.canvass_after(Duration::ZERO);
            }
            Role::Coordinator(coordinator) => coordinator.stop_waiting_for(peer),
            _ => {}
        }
    }

    /// Takes in that `peer` is alive, but too busy to say so itself.
    pub fn handle_vouch(&mut self, peer: NodeId, now: Duration) {
        self.now = now;
        match &mut self.role {
            Role::Follower(follower) if follower.leader() == Some(peer) => self.hear_leader(),
            Role::Coordinator(coordinator) => coordinator.hear(peer, now),
            _ => {}
        }
    }

    /// Runs the timers and queues every message that is due. Call it after a turn's input and
    /// proposals, so that one message answers many.
    pub fn tick(&mut self, now: Duration) {
        self.now = now;
        self.tick_election();
        self.tick_fetcher();
        match self.role {
            Role::Follower(_) => self.acknowledge(),
            Role::Candidate(_) => {}
            Role::Coordinator(_) => self.tick_coordinator(),
        }
        // Last, so that the room that this tick's acks have made is there before the driver sleeps.
        self.trim();
    }

    /// The next message to send.
    pub fn poll_message(&mut self) -> Option<Envelope> {
        self.outbox.pop()
    }

    /// When to tick next, if nothing arrives before.
    pub fn next_tick(&self) -> Duration {
        let heartbeat = self.now + crate::HEARTBEAT_INTERVAL;
        match &self.role {
            Role::Coordinator(coordinator) => coordinator.heartbeat_at,
            _ if self.config.votes(self.config.me) => heartbeat.min(self.canvass_at),
            _ => heartbeat,
        }
    }

    /// The first slot that is not known to be decided.
    pub fn decided(&self) -> Slot {
        self.log.decided()
    }

    /// The first slot that is still held.
    pub fn first(&self) -> Slot {
        self.log.first()
    }

    /// The batch in `slot`, if that is decided and still held.
    pub fn batch(&self, slot: Slot) -> Option<&Batch> {
        self.log.get(slot).filter(|_| slot < self.log.decided()).map(|vote| &vote.batch)
    }

    /// Says that this replica has executed the slots before `frontier`, or with `None` that it has
    /// missed some and executes no more.
    pub fn set_applied(&mut self, frontier: Option<Slot>) {
        self.applied = frontier;
    }

    /// Says whether this node would serve well as coordinator. One that would not hands over to one
    /// that would, and carries on if there is none.
    pub fn set_fit(&mut self, fit: bool) {
        self.fit = fit;
    }

    /// The highest ballot that this member has promised.
    pub fn ballot(&self) -> Ballot {
        self.promised
    }

    /// Whether this member coordinates the stream, for all it knows.
    pub fn is_coordinator(&self) -> bool {
        matches!(self.role, Role::Coordinator(_))
    }

    /// The coordinator, if this member is it or has lately heard from it.
    pub fn coordinator(&self) -> Option<NodeId> {
        match &self.role {
            Role::Follower(follower) => {
                follower.coordinator().filter(|_| follower.heard(self.now, ELECTION_TIMEOUT))
            }
            Role::Candidate(_) => None,
            Role::Coordinator(_) => Some(self.config.me),
        }
    }

    /// Whether decisions reach this member, from the coordinator or through a peer.
    pub fn is_learning(&self) -> bool {
        self.coordinator().is_some() || self.fetcher.is_relayed(self.now)
    }

    /// Panics if this member's state contradicts itself. Tests call it after every step.
    pub fn check_invariants(&self) {
        let log = &self.log;
        assert!(log.first() <= log.decided() && log.decided() <= log.end());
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
        if ballot > self.promised {
            self.promised = ballot;
            self.step_down();
        }
    }

    /// Becomes a follower of nobody.
    pub(crate) fn step_down(&mut self) {
        self.role = Role::Follower(Follower::default());
        self.canvass_after(FETCH_AFTER);
    }

    pub(crate) fn progress(&self) -> Progress {
        let applied = self.applied.unwrap_or(self.log.decided());
        Progress { applied, executing: self.applied.is_some() }
    }

    fn trim(&mut self) {
        self.log.trim(self.horizon.unneeded.min(self.progress().applied).min(self.log.decided()));
        let safe = self.horizon.safe.min(self.log.decided());
        // Half a window is left free, so that a coordinator still has room to propose.
        let kept = self.config.log_bytes - self.config.lag_bytes_max() / 2;
        while self.log.first() < safe && self.log.bytes_from(self.log.first()) > kept {
            self.log.trim(self.log.first() + 1);
        }
    }
}
