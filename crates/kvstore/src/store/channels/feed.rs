//! A numbered queue that doors read from a cursor.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Bytes;

/// What a delivery counts beside its own bytes.
const DELIVERY_BYTES: usize = 64;

/// One reply holds so much, or else one delivery.
const PAGE_BYTES: usize = 256 << 10;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Message {
    /// It comes from `SPUBLISH`.
    pub(crate) is_sharded: bool,
    pub(crate) channel: Bytes,
    pub(crate) payload: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Delivery {
    Message(Message),
    /// From here on, so many of the door's changes to its subscriptions are in effect.
    Applied(u64),
    /// The number in each partition from which the door is to read events. Without any, it is to stop.
    Events(Vec<u64>),
}

impl Delivery {
    pub(crate) fn bytes(&self) -> usize {
        DELIVERY_BYTES
            + match self {
                Self::Message(message) => message.channel.len() + message.payload.len(),
                Self::Applied(_) => 0,
                Self::Events(starts) => size_of_val(&starts[..]),
            }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Feed {
    /// The number of the oldest delivery.
    first: u64,
    /// Freezing the state does not copy them.
    deliveries: Arc<VecDeque<Delivery>>,
    bytes: usize,
}

impl Feed {
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// The number of the next delivery.
    pub(crate) fn end(&self) -> u64 {
        self.first.saturating_add(self.deliveries.len() as u64)
    }

    pub(crate) fn push(&mut self, delivery: Delivery) {
        self.bytes = self.bytes.saturating_add(delivery.bytes());
        Arc::make_mut(&mut self.deliveries).push_back(delivery);
    }

    pub(crate) fn drop_before(&mut self, number: u64) {
        while self.first < number && self.pop() {}
    }

    pub(super) fn keep_within(&mut self, bytes: usize) {
        while self.bytes > bytes && self.pop() {}
    }

    /// The next deliveries for a reader at `from`, unless that has missed some.
    pub(crate) fn page(&self, from: u64) -> Option<Vec<Delivery>> {
        let start = usize::try_from(from.checked_sub(self.first)?).ok();
        let (start, mut bytes) = (start.filter(|&start| start <= self.deliveries.len())?, 0);
        let fits = |delivery: &&Delivery| {
            let is_first = bytes == 0;
            bytes += delivery.bytes();
            is_first || bytes <= PAGE_BYTES
        };
        Some(self.deliveries.range(start..).take_while(fits).cloned().collect())
    }

    /// Returns whether there was one.
    fn pop(&mut self) -> bool {
        let deliveries = Arc::make_mut(&mut self.deliveries);
        let Some(oldest) = deliveries.pop_front() else { return false };
        if deliveries.len() < deliveries.capacity() / 4 {
            deliveries.shrink_to(2 * deliveries.len());
        }
        self.first = self.first.saturating_add(1);
        self.bytes = self.bytes.saturating_sub(oldest.bytes());
        true
    }
}
