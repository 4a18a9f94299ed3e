//! A proxy's connection to one worker.

use std::time::Duration;

use psmr_paxos::{Ballot, NodeId};
use psmr_transport::Network;

use super::Reason;
use crate::wire::Dialler;

/// A welcome that takes longer says more of a stall than of the link.
const GREETING_MAX: Duration = Duration::from_secs(1);

pub(super) struct Link {
    pub(super) dialler: Dialler,
    pub(super) state: LinkState,
    /// The node has said why it closes this connection, which is a better cause than the closing.
    pub(super) explained: bool,
    /// For the worker's group and for `all`: the ballot of the coordinator that runs get to from here,
    /// and over how many more links.
    pub(super) routes: [Option<(Ballot, u8)>; 2],
    /// How long the welcome took, and before that since when it is awaited.
    pub(super) round_trip: Duration,
    greeted_at: Option<Duration>,
    /// When the worker was first sent something after it was last heard, and the bytes received by then.
    asked: Option<(Duration, u64)>,
    /// It has owed a receipt for too long, so any other way is better.
    pub(super) silent: bool,
}

pub(super) enum LinkState {
    /// `serving` says that the node has the state, and so can answer.
    Up { node: NodeId, serving: bool },
    /// With the cause.
    Down(String),
    /// For a reason that will not pass.
    Refused(String),
    /// One end does not take the other's certificate, which will not pass either.
    Untrusted(String),
}

impl Link {
    pub(super) fn new(dialler: Dialler) -> Self {
        let cause = format!("node {} at {} is silent", dialler.name, dialler.address());
        let (explained, routes, round_trip, greeted_at, asked, silent) = Default::default();
        let state = LinkState::Down(cause);
        Self { dialler, state, explained, routes, round_trip, greeted_at, asked, silent }
    }

    /// Times the greeting, from the turns that follow its events.
    pub(super) fn time_greeting(&mut self, now: Duration) {
        if !self.is_up() {
            self.greeted_at = Some(now);
        } else if let Some(at) = self.greeted_at.take() {
            self.round_trip = now.saturating_sub(at).min(GREETING_MAX);
        }
    }

    /// Takes note that the worker owes a receipt.
    pub(super) fn ask(&mut self, network: &dyn Network, now: Duration) {
        let received = network.received(self.dialler.connection);
        if self.asked.is_none_or(|(_, before)| before != received) {
            self.asked = Some((now, received));
        }
    }

    /// Returns whether the link was silent until now.
    #[inline]
    pub(super) fn hear(&mut self) -> bool {
        self.asked = None;
        std::mem::take(&mut self.silent)
    }

    /// Whether not a byte has arrived since the worker was sent something, at `time` or before.
    pub(super) fn is_unanswered_since(&self, network: &dyn Network, time: Duration) -> bool {
        let received = network.received(self.dialler.connection);
        self.asked.is_some_and(|(at, before)| at <= time && before == received)
    }

    pub(super) fn cause(&self) -> Option<&str> {
        match &self.state {
            LinkState::Up { .. } => None,
            LinkState::Down(cause) | LinkState::Refused(cause) | LinkState::Untrusted(cause) => {
                Some(cause)
            }
        }
    }

    pub(super) fn is_up(&self) -> bool {
        self.cause().is_none()
    }

    pub(super) fn refusal(&self) -> Option<Reason> {
        match &self.state {
            LinkState::Refused(cause) => Some(Reason::Refused(cause.clone())),
            LinkState::Untrusted(cause) => Some(Reason::Tls(cause.clone())),
            LinkState::Up { .. } | LinkState::Down(_) => None,
        }
    }

    pub(super) fn describe(&self, cause: &dyn std::fmt::Display) -> String {
        format!("node {} at {}: {cause}", self.dialler.name, self.dialler.address())
    }
}
