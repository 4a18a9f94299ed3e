//! `CLIENT LIST` and `CLIENT KILL`, which are about this node's connections.

use std::collections::BTreeSet;

use super::local::LocalResult;
use super::server::ClientInfo;
use super::{Action, Session};
use crate::Bytes;
use crate::redis_commands::value::Value;
use crate::redis_commands::{keyword, parse_integer};

/// A condition of `CLIENT KILL`.
enum Filter<'a> {
    Id(u64),
    /// Whether it is a subscriber. No client is of the other types.
    Type(Option<bool>),
    Address(&'a [u8]),
    LocalAddress(&'a [u8]),
    User(&'a [u8]),
}

pub(super) fn list(session: &mut Session, words: &[Bytes]) -> LocalResult {
    match (words.first().map(|word| keyword(word)).as_deref(), words) {
        (None, _) => Ok(session.server.describe(|_, _| true)),
        (Some(b"type"), [_, kind]) => {
            let wanted = parse_type(kind)?;
            Ok(session.server.describe(|_, info| Some(info.is_subscriber) == wanted))
        }
        (Some(b"id"), [_, ids @ ..]) if !ids.is_empty() => {
            let ids: Option<BTreeSet<_>> = ids.iter().map(|id| parse_integer(id)).collect();
            let ids = ids.ok_or_else(|| Value::error("Invalid client ID"))?;
            Ok(session.server.describe(|id, _| ids.contains(&(id as i64))))
        }
        _ => Err(Value::syntax_error()),
    }
}

impl Session {
    /// Whether a `CLIENT KILL` has struck it from the node's list.
    pub(crate) fn is_killed(&self) -> bool {
        !self.server.has(self.id)
    }

    /// Takes the words after `CLIENT KILL`.
    pub(super) fn kill(&mut self, words: &[Bytes]) -> Result<Action, Value> {
        let (filters, spares_itself) = match words {
            [address] => (vec![Filter::Address(address)], false),
            _ => self.parse_filters(words)?,
        };
        let (own_address, mut is_suicide) = (self.server.address.to_string(), false);
        let others = self.server.kill(|id, info| {
            let is_meant = filters.iter().all(|filter| filter.admits(id, info, &own_address));
            is_suicide |= is_meant && id == self.id && !spares_itself;
            is_meant && id != self.id
        });
        let reply = match (words, others + usize::from(is_suicide)) {
            ([_], 0) => Value::error("No such client"),
            ([_], _) => Value::OK,
            (_, count) => count.into(),
        };
        Ok(if is_suicide { Action::Close(Some(reply)) } else { Action::Reply(reply) })
    }

    /// Also tells whether the client spares itself.
    fn parse_filters<'a>(&self, words: &'a [Bytes]) -> Result<(Vec<Filter<'a>>, bool), Value> {
        // As in Redis, the last of each kind counts.
        let (mut filters, mut spares_itself) = (Vec::<Filter<'a>>::new(), true);
        for pair in words.chunks(2) {
            let [name, value] = pair else { return Err(Value::syntax_error()) };
            let filter = match (&*keyword(name), &*keyword(value)) {
                (b"id", _) if let Some(id @ 1..) = parse_integer(value) => Filter::Id(id as u64),
                (b"id", _) => return Err(Value::error("client-id should be greater than 0")),
                (b"type", _) => Filter::Type(parse_type(value)?),
                (b"addr", _) => Filter::Address(value),
                (b"laddr", _) => Filter::LocalAddress(value),
                (b"user", _) if self.door.account(value).is_some() => Filter::User(value),
                (b"user", _) => return Err(Value::error_about("No such user '", value, "'")),
                (b"skipme", answer @ (b"yes" | b"no")) => {
                    spares_itself = answer == b"yes";
                    continue;
                }
                _ => return Err(Value::syntax_error()),
            };
            filters
                .retain(|other| std::mem::discriminant(other) != std::mem::discriminant(&filter));
            filters.push(filter);
        }
        Ok((filters, spares_itself))
    }
}

impl Filter<'_> {
    fn admits(&self, id: u64, info: &ClientInfo, own_address: &str) -> bool {
        match *self {
            Self::Id(wanted) => id == wanted,
            Self::Type(wanted) => Some(info.is_subscriber) == wanted,
            Self::Address(wanted) => info.from.to_string().as_bytes() == wanted,
            Self::LocalAddress(wanted) => own_address.as_bytes() == wanted,
            Self::User(wanted) => *info.user == *wanted,
        }
    }
}

fn parse_type(word: &[u8]) -> Result<Option<bool>, Value> {
    match &*keyword(word) {
        b"normal" => Ok(Some(false)),
        b"pubsub" => Ok(Some(true)),
        b"master" | b"replica" | b"slave" => Ok(None),
        _ => Err(Value::error_about("Unknown client type '", word, "'")),
    }
}
