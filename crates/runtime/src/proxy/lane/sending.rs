//! A lane's turn: which runs it sends, and on which link.
//!
//! Short runs leave at once. Holding them back gains a sixth in memory, and loses as much on disk.

use std::ops::Range;
use std::time::Duration;

use psmr_transport::Network;

use super::{Lane, Query};
use crate::groups::Groups;
use crate::limits::SESSION_IDLE_MAX;
use crate::proxy::routes::{Replier, Routes};
use crate::wire::{Action, LaneKind, Run};

/// What a lane sends with.
struct SendContext<'a> {
    network: &'a mut dyn Network,
    routes: &'a mut Routes,
    now: Duration,
}

impl Lane {
    /// Sends what it can of the commands before `limit`.
    pub(in crate::proxy) fn turn(
        &mut self,
        network: &mut dyn Network,
        routes: &mut Routes,
        limit: u64,
        now: Duration,
    ) {
        let head_offset = self.queue.offset(self.queue.head());
        if let Some(took) = self.window.on_acknowledged(head_offset, now) {
            self.round_trip.observe(took);
        }
        if self.is_on_detour() {
            self.detour_end_offset = head_offset;
        }
        // Those before this were finished, and wait for no other lane.
        let finished = self.queue.head().min(limit);
        if self.settled >= self.sent || self.only_reads() {
            self.settled = self.settled.max(finished);
        }
        if self.settled == self.queue.tail() {
            // Without the timer, a request for a session that was lost would be awaited for ever.
            (self.attempt.retry_at, self.attempt.query, self.attempt.opening) = (None, None, false);
            if self.owes_acknowledgement {
                self.acknowledge(&mut SendContext { network, routes, now });
            }
            return;
        }
        if self.attempt.retry_at.take_if(|at| *at <= now).is_some() {
            self.time_out(network, routes, now);
        }
        if self.pieces_to_log().is_some() {
            return;
        }
        if self.settled >= self.sent && now > self.last_sent_at + SESSION_IDLE_MAX / 2 {
            // It may have expired, and then a command sent in it would end as unknown.
            self.session = None;
        }

        let context = &mut SendContext { network, routes, now };
        if self.session.is_some() || self.only_reads() {
            if self.send_query(context, finished) {
                self.send_commands(context, finished, limit);
            }
        } else if !self.attempt.opening {
            self.attempt.opening = self.send(context, Action::Open, self.home(), 0..0, None);
        }
        self.set_timer(network, routes, now);
    }

    pub(in crate::proxy) fn close(
        &mut self,
        network: &mut dyn Network,
        routes: &mut Routes,
    ) -> bool {
        let Some(session) = self.session.take() else { return false };
        self.restart();
        let context = &mut SendContext { network, routes, now: self.last_sent_at };
        self.send(context, Action::Close { session }, self.home(), 0..0, None)
    }

    /// Has the session drop its replies, which have all arrived.
    fn acknowledge(&mut self, context: &mut SendContext<'_>) {
        let action = self.action(self.settled, self.settled);
        self.owes_acknowledgement =
            self.session.is_some() && !self.send(context, action, self.home(), 0..0, None);
    }

    /// Returns whether none is left to send.
    fn send_query(&mut self, context: &mut SendContext<'_>, finished: u64) -> bool {
        let (first, replier) = match self.attempt.query.filter(|_| self.can_probe()) {
            Some(Query::Probe(replier)) => (self.attempt.next.max(finished), replier),
            Some(Query::Recall) => (self.queue.head(), None),
            None => {
                self.attempt.query = None;
                return true;
            }
        };
        // With the groups of the last run, so that it stays behind that in the same stream.
        let (action, groups) = (self.action(first, finished), self.attempt.groups);
        let is_sent = self.send(context, action, groups, 0..0, replier);
        self.attempt.query.take_if(|_| is_sent).is_some()
    }

    fn send_commands(&mut self, context: &mut SendContext<'_>, finished: u64, limit: u64) {
        let limit = limit.min(finished + self.flight_max);
        // The two ways are not in order with each other, so the detour ends before the rest starts.
        let limit = if self.is_on_detour() { limit.min(self.detour_until) } else { limit };
        loop {
            let first = self.attempt.next.max(finished);
            let skips = finished > self.attempt.next.max(self.settled);
            let (end, groups) = if first < limit && self.window.has_room(self.bytes_in_flight()) {
                let (end, needed) = self.queue.run(first..limit);
                (end, self.destinations(needed, context.routes.all_groups()))
            } else if skips {
                // A run without commands has the session skip the ones that were given up.
                (first, self.home())
            } else {
                return;
            };
            if !self.send(context, self.action(first, finished), groups, first..end, None) {
                return;
            }
            if end > first {
                let [head, start, end] =
                    [self.queue.head(), first, end].map(|number| self.queue.offset(number));
                self.window.on_sent(start..end, head, context.now);
            }
            self.resent += end.min(self.sent).saturating_sub(first);
            (self.attempt.next, self.attempt.groups) = (end, groups);
            self.sent = self.sent.max(end);
        }
    }

    /// Where a run goes whose commands have `needed` some of `everyone`.
    fn destinations(&self, needed: Groups, everyone: Groups) -> Groups {
        let groups = if self.is_widened() { everyone } else { needed.union(self.home()) };
        if self.id.kind != LaneKind::Several || groups.len() > 1 {
            return groups;
        }
        // Its commands have followed others here, and must stay in the same stream as those.
        groups.union(Groups::one((usize::from(self.id.group) + 1) % everyone.len()))
    }

    fn action(&self, first: u64, finished: u64) -> Action {
        match self.session {
            Some(session) => Action::Commands { session, first, acknowledged: finished },
            None if self.id.kind == LaneKind::Pieces => {
                Action::Pieces { first, noted: self.noted_for(first) }
            }
            None if first < self.shared_until => Action::SharedReads { first },
            None => Action::Reads { first },
        }
    }

    /// Returns whether there was a way to send the run. Its `replier` is the lane's own by default.
    fn send(
        &mut self,
        context: &mut SendContext<'_>,
        action: Action,
        groups: Groups,
        commands: Range<u64>,
        replier: Option<Replier>,
    ) -> bool {
        let SendContext { network, routes, now } = context;
        let stream = routes.stream_of(groups);
        let is_same_stream = self.attempt.stream.replace(stream) == Some(stream);
        let Some(best) = routes.best(stream) else { return false };
        let via = match self.via.filter(|&via| via != best) {
            // Commands that took a better way would overtake those in flight.
            Some(via) if is_same_stream && self.attempt.next > self.queue.head() => {
                if !commands.is_empty() {
                    return false;
                }
                via
            }
            Some(_) => {
                self.replier = None;
                best
            }
            None => best,
        };
        self.via = Some(via);
        self.replier = self.replier.or_else(|| routes.first_replier(via, self.id.group.into()));
        let Some(Replier { node: replier, .. }) = replier.or(self.replier) else { return false };
        let (lane, attempt) = (self.id, self.attempt.number);
        let run = Run { proxy: routes.proxy(), lane, replier, attempt, groups, action };
        let logged = !self.only_reads() || self.is_on_detour();
        routes.send(*network, via, (&run, self.queue.items(commands)), logged, *now)
    }
}
