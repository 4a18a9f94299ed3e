//! Moves the mark of the node's folder on, and keeps the peers up to date with it.

use std::time::Duration;

use psmr_paxos::HEARTBEAT_INTERVAL;
use psmr_transport::Network;

use super::Host;
use crate::service::Service;

const TICK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct MarkSharing {
    /// What the peers were last told of, and when they may be told again.
    news: u64,
    tell_at: Duration,
    /// The size of the logs at the last tick, and when the next is due.
    logged_bytes: u64,
    tick_at: Duration,
}

impl MarkSharing {
    pub(crate) fn turn<S: Service>(&mut self, host: &Host<'_, S>, network: &mut dyn Network) {
        let Host { context, now, .. } = *host;
        let Some(history) = context.history.as_deref() else { return };
        let is_tick = now >= self.tick_at;
        if !is_tick && (now < self.tell_at || history.news() == self.news) {
            return;
        }
        (self.news, self.tell_at) = (history.news(), now + HEARTBEAT_INTERVAL);
        if is_tick {
            let logged_bytes = context.logged_bytes();
            history.tick(logged_bytes != self.logged_bytes);
            (self.logged_bytes, self.tick_at) = (logged_bytes, now + TICK_INTERVAL);
            context.store_history_soon();
        }
        for node in host.roster.iter().flat_map(|roster| &roster.nodes) {
            host.links.tell_marks(network, node.id, Some(history));
        }
    }
}
