//! Keyspace notifications. A write can reach only its own partition, so each keeps its latest events,
//! and a door whose subscribers want them reads all partitions.

use std::fmt::{self, Write};

use serde::{Deserialize, Serialize};

use super::feed::{Delivery, Feed, Message};
use crate::Bytes;
use crate::collection::Kind;

/// What the channels of all events start with.
pub(crate) const EVENT_PREFIX: &[u8] = b"__key";

/// An event is kept for at least so long, and with further writes for at most twice that.
const KEPT_MS: u64 = super::LEASE_MS;

/// The partitions share this evenly.
const EVENT_BYTES_MAX: usize = 256 << 20;

/// Redis's letters, in the order in which it shows them. Each has the bit of its place.
const LETTERS: &[u8] = b"g$lshzxetdnKE";

/// The bits of those that `A` stands for.
const ALL: u16 = (1 << 10) - 1;

/// What an event is about, as the setting tells them apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    /// Keys as such.
    Generic,
    Of(Kind),
    Expired,
    New,
}

/// The setting `notify-keyspace-events`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Notifications(pub(crate) u16);

impl Notifications {
    /// An error is a letter that has no meaning here.
    pub(crate) fn parse(letters: &[u8]) -> Result<Self, u8> {
        let bits = |&letter: &u8| match (letter, bit(letter)) {
            (b'A', _) => Ok(ALL),
            (_, 0) => Err(letter),
            (_, bit) => Ok(bit),
        };
        letters.iter().try_fold(0, |all, letter| Ok(all | bits(letter)?)).map(Self)
    }

    #[inline]
    pub(crate) fn are_on(self) -> bool {
        self.0 & const { bit(b'K') | bit(b'E') } != 0
    }

    pub(crate) fn include(self, class: Class) -> bool {
        self.have(match class {
            Class::Generic => b'g',
            Class::Of(Kind::String) => b'$',
            Class::Of(Kind::Hash) => b'h',
            Class::Of(Kind::List) => b'l',
            Class::Of(Kind::Set) => b's',
            Class::Of(Kind::SortedSet) => b'z',
            Class::Of(Kind::Stream) => b't',
            Class::Expired => b'x',
            Class::New => b'n',
        })
    }

    fn have(self, letter: u8) -> bool {
        self.0 & bit(letter) != 0
    }
}

const fn bit(letter: u8) -> u16 {
    let mut place = 0;
    while place < LETTERS.len() && LETTERS[place] != letter {
        place += 1;
    }
    if place < LETTERS.len() { 1 << place } else { 0 }
}

impl fmt::Display for Notifications {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let has_all = self.0 & ALL == ALL;
        let rest = Self(if has_all { self.0 & !ALL } else { self.0 });
        let letters = LETTERS.iter().copied().filter(|&letter| rest.have(letter));
        has_all
            .then_some(b'A')
            .into_iter()
            .chain(letters)
            .try_for_each(|it| f.write_char(it.into()))
    }
}

/// Something that has happened to a key.
pub(crate) struct Event {
    pub(crate) name: &'static str,
    pub(crate) database: u8,
    pub(crate) key: Bytes,
}

/// One partition's.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Events {
    pub(crate) feed: Feed,
    /// The end of the feed at some time. What came before it goes once that is long ago.
    mark: u64,
    marked_ms: u64,
}

impl Events {
    pub(crate) fn add(
        &mut self,
        Event { name, database, key }: &Event,
        setting: Notifications,
        (now_ms, partitions): (u64, usize),
    ) {
        if now_ms >= self.marked_ms.saturating_add(KEPT_MS) {
            self.feed.drop_before(self.mark);
            (self.mark, self.marked_ms) = (self.feed.end(), now_ms);
        }
        let name = Bytes::from(*name);
        for (letter, kind, subject, payload) in
            [(b'K', "space", key, &name), (b'E', "event", &name, key)]
        {
            if setting.have(letter) {
                let channel =
                    Bytes::concat(format!("__key{kind}@{database}__:").as_bytes(), subject);
                let message = Message { is_sharded: false, channel, payload: payload.clone() };
                self.feed.push(Delivery::Message(message));
            }
        }
        self.feed.keep_within(EVENT_BYTES_MAX / partitions);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_go_when_they_are_old_or_too_many() {
        let (mut events, setting) = (Events::default(), Notifications::parse(b"EA").unwrap());
        let event = Event { name: "set", database: 0, key: "k".into() };
        (1..=3).for_each(|round| events.add(&event, setting, (round * KEPT_MS, 1)));
        assert_eq!([0, 1].map(|from| events.feed.page(from).map(|it| it.len())), [None, Some(2)]);

        (0..2000).for_each(|_| events.add(&event, setting, (3 * KEPT_MS, 4096)));
        assert!(events.feed.page(1).is_none() && events.feed.page(2002).is_some());
        assert!(events.feed.bytes() <= EVENT_BYTES_MAX / 4096);
    }
}
