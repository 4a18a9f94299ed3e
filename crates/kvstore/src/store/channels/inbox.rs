//! One door's subscriptions, and what it has yet to acknowledge.

use serde::{Deserialize, Serialize};

use super::feed::{Delivery, Feed};
use crate::{Bytes, Tree};

/// How long a door's subscribers count after it was last heard.
pub(crate) const LEASE_MS: u64 = 5000;

/// The most that one door's subscriptions count for together.
pub(crate) const TOPIC_BYTES_MAX: usize = 32 << 20;

/// What a subscription counts beside its name.
const SUBSCRIPTION_BYTES: usize = 64;

/// The most messages that wait for one door.
const FEED_BYTES_MAX: usize = 64 << 20;

/// A *topic* is what a client subscribes to. The names of one kind have nothing to do with another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum TopicKind {
    Channel,
    Pattern,
    ShardChannel,
}

/// A topic gains or loses one subscriber.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Change {
    pub(crate) kind: TopicKind,
    pub(crate) name: Bytes,
    pub(crate) joins: bool,
}

impl Change {
    /// What its subscription counts for.
    pub(crate) fn bytes(&self) -> usize {
        self.name.len() + SUBSCRIPTION_BYTES
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Inbox {
    renewed_ms: u64,
    /// By [`TopicKind`]: how many subscribers each name has.
    topics: [Tree; 3],
    topic_bytes: usize,
    /// How many changes have been applied.
    changes: u64,
    pub(crate) wants_events: bool,
    pub(crate) feed: Feed,
}

impl Inbox {
    pub(crate) fn renew(&mut self, now_ms: u64) {
        self.renewed_ms = now_ms;
    }

    /// Returns false if not just so many changes have come `before` these.
    pub(crate) fn apply(&mut self, before: u64, changes: &[Change]) -> bool {
        if before != self.changes {
            return false;
        } else if !changes.is_empty() {
            changes.iter().for_each(|change| self.count(change));
            self.changes = before.wrapping_add(changes.len() as u64);
            self.feed.push(Delivery::Applied(self.changes));
        }
        true
    }

    pub(crate) fn subscribers(&self, kind: TopicKind, name: &[u8]) -> usize {
        self.topics[kind as usize].get(name).map_or(0, |count| decode(&count))
    }

    /// The names that have subscribers, in order.
    pub(crate) fn names(&self, kind: TopicKind) -> impl Iterator<Item = Bytes> {
        self.topics[kind as usize].places_from(&[]).map(|place| place.key())
    }

    pub(super) fn is_live(&self, now_ms: u64) -> bool {
        now_ms <= self.renewed_ms.saturating_add(LEASE_MS)
    }

    pub(super) fn is_overfull(&self) -> bool {
        self.feed.bytes() > FEED_BYTES_MAX || self.topic_bytes > TOPIC_BYTES_MAX
    }

    pub(super) fn bytes(&self) -> usize {
        self.feed.bytes().saturating_add(self.topic_bytes)
    }

    fn count(&mut self, change @ Change { kind, name, joins }: &Change) {
        let old = self.subscribers(*kind, name) as u32;
        let new = if *joins { old.saturating_add(1) } else { old.saturating_sub(1) };
        let topics = &mut self.topics[*kind as usize];
        match (old, new) {
            (0, 0) => {}
            (0, _) => {
                topics.insert(name, &new.to_le_bytes(), None);
                self.topic_bytes = self.topic_bytes.saturating_add(change.bytes());
            }
            (_, 0) => {
                topics.remove(name);
                self.topic_bytes = self.topic_bytes.saturating_sub(change.bytes());
            }
            _ => _ = topics.update(name, &new.to_le_bytes(), None),
        }
    }
}

fn decode(count: &[u8]) -> usize {
    count.try_into().map_or(0, u32::from_le_bytes) as usize
}
