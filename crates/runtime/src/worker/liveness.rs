//! Tells a slow link from a dead one: by the bytes that arrive on it, and by its round trip.

use std::time::Duration;

use psmr_paxos::{HEARTBEAT_INTERVAL, NodeId};
use psmr_transport::Network;

use super::{Worker, sequencers_of};
use crate::service::Service;
use crate::wire::Frame;

const PING_INTERVAL: Duration = Duration::from_millis(200);
/// A peer that sends more in one heartbeat interval is sending batches, and its heartbeats and votes
/// may be behind them.
const BULK_BYTES: u64 = 1 << 10;

impl<S: Service> Worker<S> {
    /// Once in a heartbeat interval: measures the peers' links, and shows the clients that theirs work.
    pub(super) fn check_links(&mut self, network: &mut dyn Network, now: Duration) {
        if now < self.links_checked_at + HEARTBEAT_INTERVAL {
            return;
        }
        self.links_checked_at = now;
        for (&node, peer) in &mut self.links.peers {
            if peer.take_received(network) > BULK_BYTES {
                let sequencers = sequencers_of(&mut self.group, &mut self.duties);
                sequencers.for_each(|each| each.stream.handle_vouch(node, now));
            }
            if now >= peer.ping_at {
                peer.ping_at = now + PING_INTERVAL;
                Frame::Ping(now).post(network, peer.connection, &[]);
            }
        }
        let post_receipt = |network: &mut dyn Network, connection| {
            if network.backlog(connection) == 0 {
                Frame::Receipt.post(network, connection, &[]);
            }
        };
        for client in self.links.clients.values_mut() {
            if client.take_received(network) > 0 {
                post_receipt(network, client.connection);
            }
        }
        self.links.paused.iter().for_each(|&connection| post_receipt(network, connection));
    }

    pub(super) fn on_pong(&mut self, node: NodeId, sent_at: Duration) {
        let Some(peer) = self.links.peers.get_mut(&node) else { return };
        peer.round_trip.observe(self.clock.now.saturating_sub(sent_at));
        let round_trip = peer.round_trip.get().unwrap_or_default();
        self.sequencers_mut().for_each(|each| each.stream.set_round_trip(node, round_trip));
    }
}
