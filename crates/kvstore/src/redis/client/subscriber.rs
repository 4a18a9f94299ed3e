//! A connection's subscriptions, whose confirmations wait until the cluster counts them.

use std::collections::VecDeque;

use psmr_transport::Network;

use super::{Client, DoorState, Phase};
use crate::redis::limits::{SUBSCRIBER_BYTES_MAX, UNREAD_BYTES_MAX};
use crate::redis::session::TopicRequest;
use crate::redis_commands::value::{Protocol, Value};
use crate::store::channels::{Change, TOPIC_BYTES_MAX};

/// What a door's clients have changed of their subscriptions, and the door has yet to see in effect.
#[derive(Default)]
pub(crate) struct TopicChanges {
    pub(crate) queue: VecDeque<PendingChange>,
    /// Of all subscriptions, from their requests until their ends are in effect.
    pub(crate) subscribed_bytes: usize,
}

pub(crate) struct PendingChange {
    pub(crate) client: usize,
    pub(crate) change: Change,
    /// It is the last of its request.
    pub(crate) confirms: bool,
}

/// The replies that wait for those changes, with the numbers of their requests.
#[derive(Default)]
pub(super) struct Confirmations {
    replies: VecDeque<(u32, Value)>,
    bytes: usize,
}

impl Confirmations {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.replies.is_empty()
    }

    fn push(&mut self, number: u32, reply: Value) {
        self.bytes += held_bytes(&reply);
        self.replies.push_back((number, reply));
    }

    fn pop(&mut self) -> Option<(u32, Value)> {
        self.replies.pop_front().inspect(|(_, reply)| self.bytes -= held_bytes(reply))
    }
}

fn held_bytes(reply: &Value) -> usize {
    if let Value::Encoded(bytes) = reply { bytes.len() } else { 0 }
}

impl Client {
    /// Changes take another way than commands, so they start only once those are done.
    pub(super) fn may_change_topics(&self) -> bool {
        self.commands.replies.started().next().is_none()
            && self.confirmations.bytes < UNREAD_BYTES_MAX
    }

    pub(super) fn change_topics(&mut self, request: TopicRequest, state: &mut DoorState) {
        let room = TOPIC_BYTES_MAX.saturating_sub(state.topic_changes.subscribed_bytes);
        let (changes, reply) = self.session.change_topics(request, room);
        let number = self.commands.replies.reserve(self.session.take_reply_protocol());
        self.queue_changes(changes, (number, reply), state);
    }

    /// For a connection that is closed. It keeps its index until the cluster has heard of that.
    pub(crate) fn leave_topics(&mut self, state: &mut DoorState) {
        if self.session.is_subscriber() {
            let (changes, number) =
                (self.session.leave_topics(), self.commands.replies.reserve(None));
            self.queue_changes(changes, (number, Value::Null), state);
        }
    }

    /// The changes of its oldest such request are in effect.
    pub(crate) fn confirm(&mut self) {
        if let Some((number, reply)) = self.confirmations.pop() {
            self.answer(number, &reply);
        }
    }

    /// The protocol to send it messages in, if it takes any.
    pub(crate) fn push_protocol(&self) -> Option<Protocol> {
        self.session.push_protocol().filter(|_| self.phase < Phase::Answering)
    }

    pub(crate) fn push(&mut self, message: &[u8]) {
        self.commands.replies.push(message);
    }

    pub(crate) fn has_topics(&self) -> bool {
        self.session.is_subscriber() || !self.confirmations.is_empty()
    }

    /// It may have missed a message, which only the end of its connection can tell it.
    pub(crate) fn lose_topics(&mut self, error: &Value) {
        self.session.leave_topics();
        while let Some((number, _)) = self.confirmations.pop() {
            self.answer(number, error);
        }
        self.dismiss();
    }

    /// Messages come whether or not it reads them.
    pub(super) fn evict_if_behind(&mut self, network: &mut dyn Network) {
        if self.has_topics() && self.is_open() && self.unread_bytes(network) > SUBSCRIBER_BYTES_MAX
        {
            tracing::warn!(
                "closed the Redis connection from {}, a subscriber with over {SUBSCRIBER_BYTES_MAX} \
                 bytes unread",
                self.session.from,
            );
            network.abort(self.connection);
            self.hang_up();
        }
    }

    fn queue_changes(
        &mut self,
        changes: Vec<Change>,
        (number, reply): (u32, Value),
        DoorState { topic_changes, .. }: &mut DoorState,
    ) {
        let Some(last) = changes.len().checked_sub(1) else { return self.answer(number, &reply) };
        self.confirmations.push(number, reply);
        for (place, change) in changes.into_iter().enumerate() {
            topic_changes.subscribed_bytes += if change.joins { change.bytes() } else { 0 };
            let (client, confirms) = (self.commands.client as usize, place == last);
            topic_changes.queue.push_back(PendingChange { client, change, confirms });
        }
    }
}
