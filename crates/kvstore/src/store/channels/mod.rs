//! Who listens on which channel, and the messages on their way.
//!
//! A front door that has subscribers keeps an *inbox* here, which it reads by a subscription and holds by
//! a lease. All inboxes lie in one partition, so all subscribers see the messages in one order.

mod events;
mod feed;
mod inbox;

use std::collections::BTreeMap;

use psmr_runtime::Key;
use serde::{Deserialize, Serialize};

pub(crate) use self::events::{Class, EVENT_PREFIX, Event, Events, Notifications};
pub(crate) use self::feed::{Delivery, Message};
pub(crate) use self::inbox::{Change, Inbox, LEASE_MS, TOPIC_BYTES_MAX, TopicKind};

/// Stands for the inboxes in the access of a command.
pub(crate) const CHANNELS: Key = Key(1 << 63);

/// Twice the doors of the largest cluster, since one may have left an inbox behind.
const INBOXES_MAX: usize = 4096;

/// The most that all inboxes hold together. More close those that hold most.
const BYTES_MAX: usize = 256 << 20;

/// A door that misses a message must know of it. So an inbox is closed rather than shortened, and its id
/// is never used again.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Channels {
    /// Empty but in the partition of [`CHANNELS`].
    inboxes: BTreeMap<u64, Inbox>,
    pub(crate) events: Events,
}

impl Channels {
    pub(crate) fn inbox(&self, id: u64) -> Option<&Inbox> {
        self.inboxes.get(&id)
    }

    pub(crate) fn inbox_mut(&mut self, id: u64) -> Option<&mut Inbox> {
        self.inboxes.get_mut(&id)
    }

    /// Those whose leases last, with their ids.
    pub(crate) fn live(&self, now_ms: u64) -> impl Iterator<Item = (u64, &Inbox)> {
        self.inboxes.iter().filter(move |(_, it)| it.is_live(now_ms)).map(|(&id, it)| (id, it))
    }

    pub(crate) fn open(&mut self, id: u64) {
        if self.inboxes.len() < INBOXES_MAX {
            self.inboxes.entry(id).or_default();
        }
    }

    pub(crate) fn close(&mut self, id: u64) {
        self.inboxes.remove(&id);
    }

    pub(crate) fn post(&mut self, ids: &[u64], message: &Message) {
        for id in ids {
            if let Some(inbox) = self.inboxes.get_mut(id) {
                inbox.feed.push(Delivery::Message(message.clone()));
            }
        }
    }

    /// Tells the doors that want events where each partition's now start, or that none do.
    pub(crate) fn announce_events(&mut self, starts: &[u64]) {
        for inbox in self.inboxes.values_mut().filter(|inbox| inbox.wants_events) {
            inbox.feed.push(Delivery::Events(starts.into()));
        }
    }

    /// Closes the inboxes whose leases have ended, and those that hold too much.
    pub(crate) fn prune(&mut self, now_ms: u64) {
        self.inboxes.retain(|_, inbox| inbox.is_live(now_ms) && !inbox.is_overfull());
        while self.inboxes.values().map(Inbox::bytes).fold(0, usize::saturating_add) > BYTES_MAX
            && let Some((&id, _)) = self.inboxes.iter().max_by_key(|(_, inbox)| inbox.bytes())
        {
            self.close(id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_inboxes(count: u64) -> Channels {
        let mut channels = Channels::default();
        for id in 0..count {
            channels.open(id);
            channels.inbox_mut(id).unwrap().renew(id);
        }
        channels
    }

    fn ids(channels: &Channels) -> Vec<u64> {
        channels.inboxes.keys().copied().collect()
    }

    #[test]
    fn an_inbox_is_closed_when_its_lease_ends() {
        let mut channels = with_inboxes(3);
        assert_eq!(channels.live(LEASE_MS + 1).count(), 2);
        channels.prune(LEASE_MS + 1);
        assert_eq!(ids(&channels), [1, 2]);
    }

    #[test]
    fn those_that_are_not_read_are_closed_and_the_others_stay() {
        let payload = vec![0; 1 << 20].into();
        let message = Message { is_sharded: false, channel: "news".into(), payload };
        let mut channels = with_inboxes(7);
        (0..65).for_each(|_| channels.post(&[0], &message));
        channels.prune(0);
        assert_eq!(ids(&channels), [1, 2, 3, 4, 5, 6]);

        (0..60).for_each(|_| channels.post(&[1, 2, 3, 4, 5], &message));
        channels.post(&[2, 6], &message);
        channels.prune(0);
        assert_eq!(ids(&channels), [1, 3, 4, 5, 6]);
    }
}
