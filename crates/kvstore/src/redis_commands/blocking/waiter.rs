//! What the words of a blocking command say of its wait.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::line::{Line, Want};
use crate::Bytes;
use crate::collection::stream::{Id, Stream};
use crate::redis_commands::pops::timeout_in_seconds;
use crate::redis_commands::request::RequestKind;
use crate::redis_commands::spec::BLOCKING;
use crate::redis_commands::streams::read::Read;
use crate::redis_commands::value::Protocol;
use crate::redis_commands::{Call, Spec, parse_integer};
use crate::store::Failure;
use crate::store::overlay::Overlay;
use crate::store::waiters::Ticket;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Waiter {
    pub(super) database: u8,
    pub(crate) protocol: Protocol,
    pub(super) call: Call,
    pub(crate) ticket: Ticket,
}

impl Call {
    /// Whether it waits if it finds nothing, outside a transaction or a script.
    #[inline]
    pub(crate) fn may_wait(&self) -> bool {
        self.spec.has(BLOCKING) && self.timeout_ms().is_some()
    }

    /// Zero is for ever.
    fn timeout_ms(&self) -> Option<u64> {
        match self.spec.name {
            "xread" | "xreadgroup" => self.as_read()?.block_ms,
            "blmpop" | "bzmpop" => timeout_in_seconds(&self.words[1]).ok(),
            _ => timeout_in_seconds(self.words.last()?).ok(),
        }
    }

    fn as_read(&self) -> Option<Read<'_>> {
        let is_for_group = self.spec.name.strip_prefix("xread")? == "group";
        Read::parse(&self.words[1..], is_for_group).ok()
    }
}

impl Waiter {
    pub(crate) fn new(database: u8, protocol: Protocol, call: Call) -> Self {
        Self { database, protocol, call, ticket: Ticket::default() }
    }

    pub(crate) fn timeout(&self) -> Option<Duration> {
        self.call.timeout_ms().filter(|&ms| ms > 0).map(Duration::from_millis)
    }

    pub(crate) fn lines(&self) -> Vec<Line> {
        let line = |key: &Bytes, want| Line { database: self.database, key: key.clone(), want };
        if let Some(Read { reader, keys, ids, .. }) = self.call.as_read() {
            let want = |id: &Bytes| {
                reader.map_or_else(
                    || Want::After(id.clone()),
                    |[group, _]| Want::ForGroup(group.clone()),
                )
            };
            return keys.iter().zip(ids).map(|(key, id)| line(key, want(id))).collect();
        }
        let name = self.call.spec.name;
        let want = if name.starts_with("bz") { Want::SortedSetMember } else { Want::ListElement };
        let sources = if matches!(name, "blmove" | "brpoplpush") { 1 } else { usize::MAX };
        self.call.keys().take(sources).map(|key| line(key, want.clone())).collect()
    }

    /// Itself as it begins to wait: with its ticket, or for `XREAD` with the ids that `$` stands for.
    pub(super) fn arrive(&self, overlay: &mut Overlay<'_, '_>) -> Result<Self, Failure> {
        let mut waiter = self.clone();
        if !self.call.only_reads() {
            waiter.ticket =
                Ticket { arrived_us: overlay.state.time_us()?, id: overlay.state.random()? };
        } else if let Some(Read { keys, .. }) = self.call.as_read() {
            for (key, id) in keys.iter().rev().zip(waiter.call.words.iter_mut().rev()) {
                if **id == *b"$" {
                    let Id { ms, sequence } = overlay.read::<Stream>(key)?.counters().last_id;
                    *id = format!("{ms}-{sequence}").into();
                }
            }
        }
        Ok(waiter)
    }

    /// What undoes the pop that has this `reply`. `None` for a command that leaves the element in the store.
    pub(crate) fn put_back(&self, reply: &[u8]) -> Option<RequestKind> {
        let mut strings = strings_in(reply)?;
        let side = self.call.key_places().last().and_then(|last| self.call.words.get(last + 1))?;
        let name = match self.call.spec.name {
            "blpop" => "lpush",
            "blmpop" if side.eq_ignore_ascii_case(b"left") => "lpush",
            "brpop" | "blmpop" => "rpush",
            "bzpopmin" | "bzpopmax" | "bzmpop" => "zadd",
            _ => return None,
        };
        // That also has each score before its member.
        let (key, elements) = strings.split_first_mut()?;
        elements.reverse();
        let head =
            [name.into(), key.clone()].into_iter().chain((name == "zadd").then(|| "nx".into()));
        let words = head.chain(elements.iter().cloned()).collect();
        let call = Call::new(Spec::named(name.as_bytes())?, words).ok()?;
        Some(RequestKind::call(self.database, self.protocol, call))
    }
}

/// The strings and scores of a reply that has nothing else, however its arrays are nested.
fn strings_in(mut reply: &[u8]) -> Option<Vec<Bytes>> {
    let mut strings = Vec::new();
    while let Some(end) = reply.iter().position(|&byte| byte == b'\r') {
        match reply.split_off(..end + 2)?[..end].split_first()? {
            (b'*', _) => {}
            (b',', score) => strings.push(score.into()),
            (b'$', len) => {
                let len = usize::try_from(parse_integer(len)?).ok()?;
                strings.push(reply.split_off(..len + 2)?[..len].into());
            }
            _ => return None,
        }
    }
    Some(strings)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn call(line: &str) -> Call {
        let words = Vec::from_iter(line.split(' ').map(Bytes::from));
        Call::new(Spec::named(&words[0]).unwrap(), words).ok().unwrap()
    }

    #[test]
    fn what_is_put_back_is_where_it_was() {
        for (pop, reply, push) in [
            ("brpop j k 0", "*2 $1 k $1 a ", Some("rpush k a")),
            ("blmpop 0 1 k LEFT count 2", "*2 $1 k *2 $1 a $1 b ", Some("lpush k b a")),
            ("blmpop 0 1 left right", "*2 $4 left *1 $1 a ", Some("rpush left a")),
            ("bzpopmin k 0", "*3 $1 k $1 a $3 1.5 ", Some("zadd k nx 1.5 a")),
            (
                "bzmpop 0 1 k max count 2",
                "*2 $1 k *2 *2 $1 a ,inf *2 $1 b ,2 ",
                Some("zadd k nx 2 b inf a"),
            ),
            ("blpop k 0", "-WRONGTYPE ", None),
            ("blmove k j left left 0", "$1 a ", None),
        ] {
            let waiter = Waiter::new(3, Protocol::Resp3, call(pop));
            let expected = push.map(|push| RequestKind::CallIn(3, Protocol::Resp3, call(push)));
            assert_eq!(waiter.put_back(reply.replace(' ', "\r\n").as_bytes()), expected, "{pop}");
        }
    }
}
