//! Undoes the pop of a waiter that has left meanwhile.

use serde::{Deserialize, Serialize};

use super::waiter::Waiter;
use crate::Bytes;
use crate::limits::REPLY_BYTES_MAX;
use crate::redis_commands::request::{ResponseKind, encode, encoded, select};
use crate::redis_commands::value::{Protocol, Value};
use crate::redis_commands::{Call, Spec, parse_integer};
use crate::store::overlay::Overlay;
use crate::store::write::Write;
use crate::store::{Failure, expiry};

/// What a waiter has got at last.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Served {
    pub(crate) reply: Bytes,
    /// Of the key that it has popped from, which may now be gone.
    pub(crate) deadline_ms: Option<u64>,
}

/// A push that a full store takes too, and which brings back a key with its deadline.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PutBack {
    database: u8,
    pub(super) call: Call,
    deadline_ms: Option<u64>,
}

impl PutBack {
    pub(super) fn execute(&self, mut overlay: Overlay<'_, '_>) -> Result<ResponseKind, Failure> {
        select(&mut overlay, self.database)?;
        let value = self.push(&mut overlay)?;
        let reply = encoded(|out| encode(&value, Protocol::Resp2, out, REPLY_BYTES_MAX))?;
        overlay.exempt(usize::MAX);
        overlay.commit().map(|()| reply)
    }

    fn push(&self, overlay: &mut Overlay<'_, '_>) -> Result<Value, Failure> {
        let Some(key) = self.call.only_key() else { return Ok(Value::syntax_error()) };
        if self.deadline_ms.is_none() || overlay.contains(key)? {
            return self.call.run(overlay);
        } else if expiry::has_passed(overlay.state, self.deadline_ms)? {
            return Ok(Value::OK);
        }
        let value = self.call.run(overlay)?;
        overlay.write(key, Write::Deadline(self.deadline_ms)).map(|()| value)
    }
}

impl Waiter {
    /// Of the first of its keys that is present, from which it is about to pop.
    pub(super) fn deadline_ms(&self, overlay: &Overlay<'_, '_>) -> Result<Option<u64>, Failure> {
        let first = self.call.keys().find_map(|key| overlay.outline(key).transpose());
        Ok(first.transpose()?.and_then(|outline| outline.deadline_ms))
    }

    /// `None` for a command that leaves the element in the store.
    pub(crate) fn put_back(&self, served: &Served) -> Option<PutBack> {
        let mut strings = strings_in(&served.reply)?;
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
        Some(PutBack { database: self.database, call, deadline_ms: served.deadline_ms })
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
            let expected =
                push.map(|it| PutBack { database: 3, call: call(it), deadline_ms: Some(9) });
            let served = Served { reply: reply.replace(' ', "\r\n").into(), deadline_ms: Some(9) };
            assert_eq!(waiter.put_back(&served), expected, "{pop}");
        }
    }
}
