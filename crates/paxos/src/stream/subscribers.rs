//! Sending decided slots to the members that fetch them from this one.

use std::time::Duration;

use super::Stream;
use crate::config::FETCH_AFTER;
use crate::message::{Body, Progress, Source};
use crate::round_trip::stretched;
use crate::{NodeId, Slot, Window};

/// More than a stream has members.
const SUBSCRIBERS_MAX: usize = 64;

/// A member that has fetched lately. It gets each slot once, as soon as that is decided here.
pub(crate) struct Subscriber {
    node: NodeId,
    /// It has the slots before this.
    decided: Slot,
    /// The slot to send next.
    next: Slot,
    /// How often `next` has gone back, so that one gap makes it go back once.
    pass: u32,
    window: Window,
    is_answered: bool,
    expires_at: Duration,
}

impl Stream {
    pub(crate) fn on_fetch(
        &mut self,
        node: NodeId,
        from: Slot,
        gap_in: Option<u32>,
        progress: Progress,
    ) {
        // A coordinator that heard nothing of the replicas would fill its log, and then stop.
        match self.coordinator().filter(|&coordinator| coordinator != self.config.me) {
            Some(coordinator) => {
                self.outbox.send(coordinator, Body::Relayed { member: node, progress });
            }
            None => self.on_progress(node, None, progress),
        }
        let expires_at = self.now + stretched(FETCH_AFTER, self.round_trip(node));
        let is_new = self.subscribers.iter().all(|each| each.node != node);
        if is_new && self.subscribers.len() < SUBSCRIBERS_MAX {
            let (decided, next, window) = (from, from, self.config.window());
            let (pass, is_answered) = (0, false);
            let new = Subscriber { node, decided, next, pass, window, is_answered, expires_at };
            self.subscribers.push(new);
        }
        let Some(it) = self.subscribers.iter_mut().find(|each| each.node == node) else { return };
        if gap_in == Some(it.pass) {
            (it.next, it.pass) = (from, it.pass.wrapping_add(1));
            it.window.on_lost();
        }
        (it.decided, it.next) = (from, it.next.max(from));
        (it.is_answered, it.expires_at) = (false, expires_at);
        it.window.on_acknowledged(self.log.offset(from), self.now);
    }

    pub(crate) fn tick_subscribers(&mut self) {
        if self.subscribers.is_empty() {
            return;
        }
        let (promised, log, now) = (self.promised, &self.log, self.now);
        let (first, horizon, led) = (log.first(), self.horizon, self.coordinator().is_some());
        self.subscribers.retain(|each| now < each.expires_at || !each.is_answered);
        for it in &mut self.subscribers {
            let (start, acknowledged) = (it.next, log.offset(it.decided));
            while it.next < log.decided()
                && it.window.has_room(log.offset(it.next) - acknowledged)
                && let Some(vote) = log.get(it.next)
            {
                let decided = Body::Decided { promised, slot: it.next, kind: vote.value.kind };
                self.outbox.send_with(it.node, decided, &vote.value.bytes);
                it.window.on_sent(log.offset(it.next)..log.offset(it.next + 1), acknowledged, now);
                it.next += 1;
            }
            if !std::mem::replace(&mut it.is_answered, true) || it.next > start {
                let (sent, pass) = (it.next, it.pass);
                let source = Source { promised, first, horizon, led, sent, pass };
                self.outbox.send(it.node, Body::Fetched(source));
            }
        }
    }
}
