//! What a coordinator knows of one member, itself included.

use std::time::Duration;

use crate::config::{
    Config, FETCH_AFTER, FOUNDING_PATIENCE, PATIENCE, PATIENCE_BYTES, THRIFT_BYTES, THRIFT_DELAY,
    WINDOW_BYTES_MIN,
};
use crate::log::Log;
use crate::message::{Ack, Body, Lead, Outbox, Progress};
use crate::round_trip::stretched;
use crate::{NodeId, Slot, Window};

pub(crate) struct Peer {
    pub(crate) node: NodeId,
    /// Its slots can go back, when it restarts.
    pub(crate) ack: Ack,
    pub(crate) heard_at: Duration,
    pub(crate) round_trip: Duration,
    pub(crate) window: Window,
    /// The peer through which it was last heard, unless that was directly.
    pub(crate) relay: Option<NodeId>,
    /// The slot to send next.
    next: Slot,
    /// Acks from before this round may complain of a gap that is being mended already.
    rewound_in: u64,
    /// The round and the decided frontier that the member was last told.
    told: (u64, Slot),
    /// Until then, news that is not urgent gathers.
    gathers_until: Duration,
    has_news: bool,
    /// The log offset up to which this replica lets the stream run.
    allowance: u64,
    /// Until then the stream waits for this replica.
    awaited_until: Duration,
}

/// What a member has to hear at once.
#[derive(Clone, Copy)]
pub(crate) struct Need {
    /// The slots before this, and their decisions.
    pub(crate) urgent_before: Slot,
    /// Every slot and round, since the coordinator waits for its answers.
    pub(crate) in_first_quorum: bool,
    /// It knows of a decision by voting for it, and so need not be told at all.
    pub(crate) by_voting: bool,
}

impl Peer {
    pub(crate) fn new(
        node: NodeId,
        executes: bool,
        round_trip: Duration,
        config: &Config,
        log: &Log,
        now: Duration,
    ) -> Self {
        let progress = Progress { executing: executes, ..Progress::default() };
        let patience = if log.end() == 0 { FOUNDING_PATIENCE } else { PATIENCE };
        Self {
            node,
            ack: Ack { progress, ..Ack::default() },
            heard_at: now,
            round_trip,
            window: config.window(),
            relay: None,
            next: log.decided(),
            rewound_in: 0,
            told: (0, 0),
            gathers_until: now,
            has_news: false,
            allowance: log.offset(log.end()) + config.lag_bytes_max(),
            awaited_until: now + stretched(patience, round_trip),
        }
    }

    pub(crate) fn record(&mut self, ack: Ack, config: &Config, log: &Log, now: Duration) {
        self.record_progress(ack.progress, config, log, now);
        self.ack = Ack {
            round: self.ack.round.max(ack.round),
            matched: ack.matched.min(log.end()),
            progress: self.ack.progress,
            ..ack
        };
        (self.heard_at, self.relay) = (now, None);
        self.window.on_acknowledged(log.offset(self.ack.matched), now);
        self.next = self.next.max(self.ack.matched);
    }

    pub(crate) fn record_progress(
        &mut self,
        progress: Progress,
        config: &Config,
        log: &Log,
        now: Duration,
    ) {
        let applied = progress.applied.min(log.end());
        // One that has nothing to execute is not standing still, and a burst must not overrun it.
        let moves = applied > self.ack.progress.applied || applied == log.end();
        // One that replays its own log from before this one's start makes progress that cannot be
        // weighed here, so waiting for it would stop the stream for the whole replay.
        if progress.executing && moves && applied >= log.first() {
            self.pace(applied, config, log, now);
        }
        self.ack.progress = Progress { applied, ..progress };
    }

    /// A replica that keeps up allows the stream a fixed lead, beyond what a long link holds. One that is
    /// far behind allows it half of its own speed: so it catches up, and service never stops for it.
    fn pace(&mut self, applied: Slot, config: &Config, log: &Log, now: Duration) {
        if now >= self.awaited_until {
            self.allowance = log.offset(log.end());
        }
        let progress = log.offset(applied).saturating_sub(log.offset(self.ack.progress.applied));
        let on_the_link = self.window.limit() - WINDOW_BYTES_MIN;
        let lead = log.offset(applied) + config.lag_bytes_max() + on_the_link;
        self.allowance = lead.max(self.allowance + progress / 2);
        self.awaited_until = now + self.patience(applied, log);
    }

    /// How long the member may take to execute `slot`.
    fn patience(&self, slot: Slot, log: &Log) -> Duration {
        let bytes = log.get(slot).map_or(0, |vote| vote.value.bytes.len());
        stretched(PATIENCE * (1 + (bytes / PATIENCE_BYTES) as u32), self.round_trip)
    }

    /// Whether the member answers now, and has nearly all of the log on its disk.
    pub(crate) fn keeps_up(&self, log: &Log, now: Duration) -> bool {
        self.answers(now) && log.bytes_from(self.ack.matched) <= 2 * self.window.limit()
    }

    pub(crate) fn has_much_to_execute(&self, log: &Log) -> bool {
        self.ack.progress.executing
            && log.bytes_from(self.ack.progress.applied) > 2 * self.window.limit()
    }

    pub(crate) fn answers(&self, now: Duration) -> bool {
        self.ack.round > 0 && now < self.heard_at + stretched(FETCH_AFTER, self.round_trip)
    }

    /// Whether new batches should wait until this replica has executed more.
    pub(crate) fn holds_back(&self, log: &Log, now: Duration) -> bool {
        self.is_awaited(now) && log.offset(log.end()) > self.allowance
    }

    /// Whether this is a replica that has not been standing still.
    pub(crate) fn is_awaited(&self, now: Duration) -> bool {
        self.ack.progress.executing && now < self.awaited_until
    }

    pub(crate) fn disconnect(&mut self, config: &Config) {
        (self.awaited_until, self.round_trip) = (Duration::ZERO, Duration::ZERO);
        self.window = config.window();
    }

    /// Goes back to the first slot that `ack` lacks, if that is news. Acks from `next_round` on will
    /// have seen the result.
    pub(crate) fn rewind(&mut self, ack: Ack, next_round: u64) -> bool {
        let missing = ack.missing.filter(|_| ack.round >= self.rewound_in);
        if let Some(slot) = missing {
            (self.next, self.rewound_in) = (slot.min(self.next), next_round);
            self.window.on_lost();
        }
        missing.is_some()
    }

    /// When the news that is held back for the member is due.
    pub(crate) fn held_until(&self) -> Option<Duration> {
        self.has_news.then_some(self.gathers_until)
    }

    /// Sends the member its news, if that is urgent, enough has gathered, or the stream waits for it.
    pub(crate) fn feed(
        &mut self,
        lead: Lead,
        need: Need,
        log: &Log,
        now: Duration,
        outbox: &mut Outbox,
    ) {
        self.next = self.next.max(log.first());
        let can_answer = self.has_slot_to_take(log) || self.told.0 < lead.round;
        self.has_news = can_answer || self.lacks_decision(lead, need);
        let known = if need.by_voting { self.next } else { self.next.min(self.told.1) };
        let is_due = can_answer && need.in_first_quorum
            || known < need.urgent_before
            || now >= self.gathers_until
            || log.bytes_from(self.next) >= THRIFT_BYTES
            || self.holds_back(log, now);
        if self.has_news && is_due {
            self.send_news(lead, need, log, now, outbox);
            (self.has_news, self.gathers_until) = (false, now + THRIFT_DELAY);
        }
    }

    /// Sends the slots that the window allows, or a heartbeat if there is other news.
    fn send_news(&mut self, lead: Lead, need: Need, log: &Log, now: Duration, outbox: &mut Outbox) {
        while self.has_slot_to_take(log)
            && let Some(vote) = log.get(self.next)
        {
            if vote.value.bytes.len() >= PATIENCE_BYTES && self.is_awaited(now) {
                self.awaited_until = self.awaited_until.max(now + self.patience(self.next, log));
            }
            let accept = Body::Accept { lead, slot: self.next, kind: vote.value.kind };
            outbox.send_with(self.node, accept, &vote.value.bytes);
            let bytes = log.offset(self.next)..log.offset(self.next + 1);
            self.window.on_sent(bytes, log.offset(self.ack.matched), now);
            self.next += 1;
            self.told = (lead.round, lead.decided);
        }
        if self.told.0 < lead.round || self.lacks_decision(lead, need) {
            outbox.send(self.node, Body::Heartbeat { lead, sent: self.next });
            self.told = (lead.round, lead.decided);
        }
    }

    fn has_slot_to_take(&self, log: &Log) -> bool {
        let in_flight = || log.offset(self.next).saturating_sub(log.offset(self.ack.matched));
        self.next < log.end() && self.window.has_room(in_flight())
    }

    fn lacks_decision(&self, lead: Lead, need: Need) -> bool {
        self.told.1 < lead.decided.min(self.next) && !need.by_voting
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::log::{Kind, Vote};

    #[test]
    fn a_replica_is_awaited_only_once_it_has_reached_the_log_that_is_held() {
        let config = Config { me: 0, executes: true, durable: true, log_bytes: 1 << 16, seed: 0 };
        let mut log = Log::default();
        log.trim(1000);
        let value = log.value(Kind::Batch, &[0; 1000]);
        (1000..1050).for_each(|slot| {
            log.put(slot, Vote { ballot: Default::default(), value: value.clone() })
        });
        let mut peer = Peer::new(1, true, Duration::ZERO, &config, &log, Duration::ZERO);

        for (applied, is_awaited) in [(500, false), (999, false), (1001, true)] {
            let (progress, now) = (peer.ack.progress, peer.awaited_until + PATIENCE);
            peer.record_progress(Progress { applied, ..progress }, &config, &log, now);
            assert_eq!(peer.is_awaited(now), is_awaited, "at slot {applied}");
        }
    }
}
