//! A worker's dealings with the clients that fetch attachments. Any worker serves all of its replica's.

use std::time::Duration;

use psmr_transport::{ConnectionId, Network};

use super::Worker;
use crate::service::{Attachments, Service};
use crate::wire::{Frame, PartEnd};

/// A client that lets more than this pile up gets no part, and asks again.
const BACKLOG_BYTES_MAX: usize = 12 << 20;
const EXPIRY_INTERVAL: Duration = Duration::from_millis(250);

impl<S: Service> Worker<S> {
    /// Returns whether the `frame` is about attachments.
    pub(super) fn on_attachment(
        &self,
        network: &mut dyn Network,
        connection: ConnectionId,
        frame: &Frame,
    ) -> bool {
        match *frame {
            Frame::AskPart { .. } if network.backlog(connection) > BACKLOG_BYTES_MAX => {}
            Frame::AskPart { id, start } => {
                let attachments = self.attachments().filter(|_| !self.context.is_withholding());
                let mut bytes = Vec::new();
                let end = match attachments.and_then(|it| it.read(id)) {
                    Some(it) => it.part(start, &mut bytes).map_or(PartEnd::Last, PartEnd::Next),
                    None => PartEnd::Absent,
                };
                Frame::Part { id, start, end }.post(network, connection, &bytes);
            }
            Frame::Renew { ref ids, are_read } => {
                self.attachments().into_iter().for_each(|it| it.renew(ids, are_read))
            }
            Frame::Release(id) => self.attachments().into_iter().for_each(|it| it.release(id)),
            _ => return false,
        }
        true
    }

    pub(super) fn expire_attachments(&mut self, now: Duration) {
        if self.index == 0 && now >= self.attachments_expired_at + EXPIRY_INTERVAL {
            self.attachments_expired_at = now;
            self.attachments().into_iter().for_each(|it| it.expire(now));
        }
    }

    fn attachments(&self) -> Option<&Attachments> {
        self.replica.as_ref().map(|replica| &*replica.executor.runner.attachments)
    }
}
