//! The door's part in its clients' long replies.

use std::time::Duration;

use psmr_runtime::ATTACHMENT_LEASE;
use psmr_transport::Network;

use super::Door;

const RENEWAL_INTERVAL: Duration = ATTACHMENT_LEASE.checked_div(5).expect("five is not zero");

impl Door {
    /// Hands out the parts that have come, and has the replicas keep those that are to come.
    #[inline]
    pub(super) fn turn_parts(&mut self, network: &mut dyn Network, now: Duration) {
        while let Some(part) = self.proxy.take_part() {
            let index = part.tag as usize;
            if self.callers.clients.contains(index) {
                self.callers.wake(index).receive_part(network, part);
            }
        }
        if now >= self.renew_at {
            self.renew_at = now + RENEWAL_INTERVAL;
            let ids = self.callers.clients.iter().flat_map(|(_, client)| client.attachments());
            self.proxy.renew_attachments(network, &Vec::from_iter(ids));
        }
    }
}
