//! One numbered sequence of commands, sent in order and answered in order.
//!
//! When anything goes wrong, the lane starts a new attempt: it sends everything again from its oldest
//! unanswered command. The session makes that harmless.

use std::ops::Range;
use std::time::Duration;

use psmr_paxos::NodeId;
use psmr_paxos::plant::{Bug, planted};
use psmr_transport::Network;

use super::queue::Queue;
use super::routes::{LinkIndex, Routes};
use crate::groups::Groups;
use crate::limits::{SESSION_IDLE_MAX, WINDOW_MAX};
use crate::wire::{Action, Items, LaneId, LaneKind, Outcome, RepliesHeader, Run, Stop, StreamId};

/// How long a lane waits for any answer before it tries another replier. This doubles up to
/// [`DOUBLINGS_MAX`] times, for commands that are just slow.
const RETRY_AFTER: Duration = Duration::from_millis(250);
const DOUBLINGS_MAX: u32 = 3;

pub(super) struct Lane {
    id: LaneId,
    pub(super) queue: Queue,
    /// No command before this can still take effect. It trails the queue's head by the commands that
    /// were given up, until a replica confirms that they have run or never will.
    settled: u64,
    /// No command from this on has ever been sent.
    sent: u64,
    resent: u64,
    session: Option<u64>,
    /// A late `Opened` must not bring back a session that was used before.
    last_session: u64,
    attempt: Attempt,
    replier: Option<(LinkIndex, NodeId)>,
    /// The commands before this go a wider way: through the log, and if `wide` to all groups.
    detour_until: u64,
    wide: bool,
    /// The most commands sent and unanswered. It shrinks when their replies do not fit.
    flight_max: u64,
    /// Attempts in a row that got no answer.
    timeouts: u32,
    last_sent_at: Duration,
}

#[derive(Default)]
struct Attempt {
    number: u32,
    /// The commands before this were sent, or skipped, in this attempt.
    next: u64,
    /// The stream that was last sent to.
    stream: Option<StreamId>,
    opening: bool,
    retry_at: Option<Duration>,
}

impl Lane {
    pub(super) fn new(id: LaneId) -> Self {
        Self {
            id,
            queue: Queue::default(),
            settled: 0,
            sent: 0,
            resent: 0,
            session: None,
            last_session: 0,
            attempt: Attempt::default(),
            replier: None,
            detour_until: 0,
            wide: false,
            flight_max: WINDOW_MAX as u64,
            timeouts: 0,
            last_sent_at: Duration::ZERO,
        }
    }

    pub(super) fn kind(&self) -> LaneKind {
        self.id.kind
    }

    pub(super) fn settled(&self) -> u64 {
        self.settled
    }

    pub(super) fn resent(&self) -> u64 {
        self.resent
    }

    /// Commands that were given up leave the window, but must not pile up without end.
    #[inline]
    pub(super) fn has_room(&self) -> bool {
        self.queue.tail() - self.settled < 2 * WINDOW_MAX as u64
    }

    /// The stream that the lane last tried.
    pub(super) fn stream(&self) -> StreamId {
        self.attempt.stream.unwrap_or(self.id.group.into())
    }

    pub(super) fn due_at(&self) -> Option<Duration> {
        self.attempt.retry_at.into_iter().chain(self.queue.next_deadline()).min()
    }

    pub(super) fn on_opened(&mut self, session: u64) {
        if self.session.is_none() && session > self.last_session && !self.only_reads() {
            (self.session, self.last_session) = (Some(session), session);
            (self.attempt.opening, self.attempt.retry_at, self.timeouts) = (false, None, 0);
        }
    }

    /// Finishes the commands that `items` answer. Returns whether the session has ended.
    pub(super) fn on_replies(
        &mut self,
        header: RepliesHeader,
        items: Items<'_>,
        answer: &mut impl FnMut(u64, Outcome<'_>),
    ) -> bool {
        let current = header.attempt == self.attempt.number;
        // An older attempt's reads may have seen an older state than reads that were answered since.
        if !(if self.only_reads() { current } else { self.session == Some(header.session) }) {
            return false;
        }
        let (head, mut end) = (self.queue.head(), header.first);
        if header.first <= head {
            for item in items {
                end += 1;
                if let Some(tag) = self.queue.pop_before(end.min(self.sent)) {
                    answer(tag, item);
                }
            }
        }
        let settled = end.min(self.queue.head()).min(self.sent);
        if settled > self.settled {
            (self.settled, self.attempt.retry_at, self.timeouts) = (settled, None, 0);
            self.flight_max += 1;
        }
        match header.stop {
            Some(Stop::Expired) => return true,
            _ if !current => return false,
            None if header.first <= head => return false,
            Some(Stop::Full) => self.flight_max = (self.queue.head() - head).max(2),
            Some(Stop::Detour) => self.detour(self.sent, !self.only_reads()),
            // All that are queued were routed by the old map, and all groups together hold anything.
            Some(Stop::Moved) => self.detour(self.queue.tail(), true),
            Some(Stop::Gap) | None => {}
        }
        self.restart();
        false
    }

    /// Finishes the commands that were sent in a session which has ended. The rest go in a new one.
    pub(super) fn end_session(&mut self, unknown: &mut impl FnMut(u64)) {
        self.give_up(self.sent, &mut |tag, _| unknown(tag));
        (self.session, self.settled) = (None, self.settled.max(self.sent));
        self.restart();
    }

    /// Finishes the commands before `end` unanswered, and says of each whether it may take effect.
    pub(super) fn give_up(&mut self, end: u64, done: &mut impl FnMut(u64, bool)) {
        while let Some(tag) = self.queue.pop_before(end) {
            let was_sent = self.queue.head() <= self.sent && !planted(Bug::FalseNotDone);
            done(tag, was_sent && !self.only_reads());
        }
    }

    /// The coordinator of `stream` has changed.
    pub(super) fn on_office(&mut self, stream: StreamId) {
        if self.attempt.stream == Some(stream) {
            (self.replier, self.timeouts) = (None, 0);
            self.restart();
        }
    }

    pub(super) fn on_lost_link(&mut self, lost: LinkIndex) {
        if self.replier.take_if(|(link, _)| *link == lost).is_some() {
            self.restart();
        }
    }

    /// Sends what it can of the commands before `limit`.
    pub(super) fn turn(
        &mut self,
        network: &mut dyn Network,
        routes: &mut Routes,
        limit: u64,
        now: Duration,
    ) {
        // Those before this were finished, and wait for no other lane.
        let finished = self.queue.head().min(limit);
        if self.settled >= self.sent || self.only_reads() {
            self.settled = self.settled.max(finished);
        }
        if self.settled == self.queue.tail() {
            self.attempt.retry_at = None;
            return;
        }
        if self.attempt.retry_at.is_some_and(|at| at <= now) {
            self.time_out(routes);
        }
        if self.settled >= self.sent && now > self.last_sent_at + SESSION_IDLE_MAX / 2 {
            // It may have expired, and then a command sent in it would end as unknown.
            self.session = None;
        }

        if self.session.is_some() || self.only_reads() {
            self.send_commands(network, routes, finished, limit);
        } else if !self.attempt.opening {
            self.attempt.opening = self.send(network, routes, Action::Open, self.home(), 0..0);
        }
        if self.attempt.opening || self.attempt.next > self.settled {
            let wait = RETRY_AFTER * (1 << self.timeouts.min(DOUBLINGS_MAX));
            self.attempt.retry_at.get_or_insert(now + wait);
            self.last_sent_at = now;
        } else {
            self.attempt.retry_at = None;
        }
    }

    pub(super) fn close(&mut self, network: &mut dyn Network, routes: &mut Routes) -> bool {
        let Some(session) = self.session.take() else { return false };
        self.send(network, routes, Action::Close { session }, self.home(), 0..0)
    }

    fn send_commands(
        &mut self,
        network: &mut dyn Network,
        routes: &mut Routes,
        finished: u64,
        limit: u64,
    ) {
        let limit = limit.min(finished + self.flight_max);
        // The two ways are not in order with each other, so the detour ends before the rest starts.
        let limit = if self.is_on_detour() { limit.min(self.detour_until) } else { limit };
        loop {
            let first = self.attempt.next.max(finished);
            let skips = finished > self.attempt.next.max(self.settled);
            let (end, groups) = match (first < limit, skips) {
                (true, _) => {
                    let (end, groups) = self.queue.run(first..limit);
                    (end, if self.is_widened() { routes.all_groups() } else { groups })
                }
                // A run without commands has the session skip the ones that were given up.
                (false, true) => (first, self.home()),
                (false, false) => return,
            };
            let action = match self.session {
                Some(session) => Action::Commands { session, first, acknowledged: finished },
                None => Action::Reads { first },
            };
            if !self.send(network, routes, action, groups, first..end) {
                return;
            }
            self.resent += end.min(self.sent).saturating_sub(first);
            (self.attempt.next, self.sent) = (end, self.sent.max(end));
        }
    }

    /// Returns whether there was a way to send the run.
    fn send(
        &mut self,
        network: &mut dyn Network,
        routes: &mut Routes,
        action: Action,
        groups: Groups,
        commands: Range<u64>,
    ) -> bool {
        let stream = *self.attempt.stream.insert(routes.stream_of(groups));
        self.replier = self.replier.or_else(|| routes.first_replier(stream, self.id.group.into()));
        let Some((_, replier)) = self.replier else { return false };
        let (lane, attempt) = (self.id, self.attempt.number);
        let run = Run { proxy: routes.proxy(), lane, replier, attempt, groups, action };
        let items = self.queue.items(commands);
        routes.send(network, stream, &run, items, !self.only_reads() || self.is_on_detour())
    }

    fn time_out(&mut self, routes: &Routes) {
        self.timeouts += 1;
        self.replier = self.replier.and_then(|(link, _)| routes.next_replier(link));
        if self.only_reads() && self.timeouts > 1 {
            // The coordinator may reach no replica itself, but the log reaches them through peers.
            self.detour(self.sent, false);
        }
        self.restart();
    }

    fn detour(&mut self, until: u64, wide: bool) {
        self.wide = wide || self.is_widened();
        self.detour_until = self.detour_until.max(until);
    }

    pub(super) fn restart(&mut self) {
        let (number, stream) = (self.attempt.number.wrapping_add(1), self.attempt.stream);
        self.attempt = Attempt { number, stream, ..Attempt::default() };
    }

    fn home(&self) -> Groups {
        Groups::one(self.id.group.into())
    }

    fn only_reads(&self) -> bool {
        self.id.kind == LaneKind::Reads
    }

    fn is_on_detour(&self) -> bool {
        self.queue.head() < self.detour_until
    }

    fn is_widened(&self) -> bool {
        self.is_on_detour() && self.wide
    }
}
