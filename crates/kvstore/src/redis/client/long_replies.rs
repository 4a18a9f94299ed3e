//! A connection's long replies, whose parts are fetched as fast as its client reads them.

use psmr_runtime::step::Proxy;
use psmr_runtime::{Part, Reason};
use psmr_transport::Network;

use super::Client;
use crate::KvStore;
use crate::redis::limits::UNREAD_BYTES_MAX;

impl Client {
    /// Those that it still wants.
    pub(crate) fn attachments(&self) -> impl Iterator<Item = u64> {
        self.commands.replies.attachments()
    }

    /// Whether it has taken any bytes since this was last asked, or has no long reply to take yet.
    pub(crate) fn has_read_on(&mut self, network: &dyn Network) -> bool {
        self.commands.replies.first_attached().is_none_or(|attached| {
            let progress = Some((attached.next, network.backlog(self.connection)));
            std::mem::replace(&mut attached.progress, progress) != progress
        })
    }

    /// Asks for the next part, and lets go of the replies that have ended. Returns whether it waits for the
    /// client to read.
    #[inline]
    pub(super) fn fetch_part(
        &mut self,
        network: &mut dyn Network,
        proxy: &mut Proxy<KvStore>,
    ) -> bool {
        let (client, replies) = (self.commands.client, &mut self.commands.replies);
        while let Some(id) = replies.released.pop() {
            proxy.release_attachment(network, id);
        }
        let Some(attached) = replies.first_attached().filter(|it| !it.is_asked) else {
            return false;
        };
        attached.is_asked = network.backlog(self.connection) < UNREAD_BYTES_MAX;
        if attached.is_asked {
            proxy.fetch_part(attached.id, attached.next, client.into());
        }
        !attached.is_asked
    }

    pub(crate) fn receive_part(
        &mut self,
        network: &mut dyn Network,
        Part { id, outcome, .. }: Part,
    ) {
        if self.commands.replies.first_attached().is_none_or(|attached| attached.id != id) {
            return;
        }
        self.awaited = None;
        match outcome {
            Ok((bytes, next)) => self.commands.replies.add_part(&bytes, next),
            Err(reason) if self.commands.give_up_attachment(&reason) => {}
            Err(reason) => self.break_off(network, &reason),
        }
    }

    /// The proxy that was fetching for it is gone.
    pub(crate) fn fetch_again(&mut self) {
        self.commands.replies.first_attached().into_iter().for_each(|it| it.is_asked = false);
    }

    /// The protocol has no way to take back the start of a reply.
    fn break_off(&mut self, network: &mut dyn Network, reason: &Reason) {
        let from = self.session.from;
        tracing::warn!(
            "closed the Redis connection from {from} in the middle of a reply: {reason}"
        );
        network.abort(self.connection);
        self.hang_up();
    }
}
