//! The door's part in its clients' long replies.

use std::time::Duration;

use psmr_runtime::ATTACHMENT_RENEWAL;
use psmr_transport::Network;

use super::Door;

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
            self.renew_at = now + ATTACHMENT_RENEWAL;
            let (mut read, mut unread) = (Vec::new(), Vec::new());
            for (_, client) in &mut self.callers.clients {
                let ids = if client.has_read_on(network) { &mut read } else { &mut unread };
                ids.extend(client.attachments());
            }
            self.proxy.renew_attachments(network, &read, true);
            self.proxy.renew_attachments(network, &unread, false);
        }
    }
}
