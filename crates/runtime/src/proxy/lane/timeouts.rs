//! What a lane does when its answers are late.

use std::time::Duration;

use psmr_paxos::{HEARTBEAT_INTERVAL, stretched};
use psmr_transport::Network;

use super::{Lane, Query};
use crate::proxy::routes::Routes;

/// How long a lane waits for any answer, beyond what answers have been taking. This doubles up to
/// [`DOUBLINGS_MAX`] times, for commands that are just slow.
const RETRY_AFTER: Duration = Duration::from_millis(250);
const DOUBLINGS_MAX: u32 = 3;
/// A worker sends a receipt once in a heartbeat interval.
const RECEIPT_TIMEOUT: Duration = HEARTBEAT_INTERVAL.saturating_mul(3);
/// A replier that has sent more during a wait is sending replies, and a lane's may be behind them.
const BULK_BYTES: u64 = 4 << 10;

impl Lane {
    pub(super) fn set_timer(&mut self, network: &dyn Network, routes: &Routes, now: Duration) {
        if !self.attempt.opening && !self.can_probe() {
            self.attempt.retry_at = None;
            return;
        }
        self.last_sent_at = now;
        if self.attempt.retry_at.is_none() {
            let wait = RETRY_AFTER * (1 << self.timeouts.min(DOUBLINGS_MAX));
            self.attempt.retry_at = Some(now + stretched(wait, self.round_trip(routes)));
            self.attempt.received = self.received(network, routes);
        }
    }

    pub(super) fn time_out(&mut self, network: &dyn Network, routes: &mut Routes, now: Duration) {
        if let Some(via) = self.via {
            let timeout = stretched(RECEIPT_TIMEOUT, self.round_trip(routes));
            routes.check_silence(network, via, now.saturating_sub(timeout));
            if routes.best(self.stream()) != Some(via) {
                return self.reroute();
            }
        }
        self.timeouts += 1;
        let is_receiving = self.received(network, routes) > self.attempt.received + BULK_BYTES;
        if self.can_probe() && !self.only_reads() {
            // Whichever replica answers first becomes the lane's.
            let last = self.attempt.probed.or(self.replier);
            self.attempt.probed = last.and_then(|it| routes.next_replier(it.link));
            self.attempt.query = Some(Query::Probe(self.attempt.probed));
            self.attempt.recalling = false;
        } else if self.can_probe() && is_receiving && self.timeouts <= DOUBLINGS_MAX + 1 {
            self.attempt.query = Some(Query::Probe(None));
        } else {
            self.replier = self.replier.and_then(|it| routes.next_replier(it.link));
            if self.only_reads() && self.timeouts > 1 {
                // The coordinator may reach no replica itself, but the log reaches them through peers.
                self.detour(self.sent, false);
            }
            // The first answer may still come, and is then timed.
            self.begin_attempt();
        }
    }

    /// What answers have been taking, or at first the welcome.
    fn round_trip(&self, routes: &Routes) -> Duration {
        let greeting = || self.via.map(|via| routes.round_trip(via));
        self.round_trip.get().or_else(greeting).unwrap_or_default()
    }

    fn received(&self, network: &dyn Network, routes: &Routes) -> u64 {
        let replier = self.replier.filter(|_| self.only_reads());
        replier.map_or(0, |it| routes.received(network, it.link))
    }
}
