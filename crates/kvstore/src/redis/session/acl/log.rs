//! `ACL LOG`: what this node has lately denied.

use std::collections::VecDeque;
use std::time::Instant;

use crate::Bytes;
use crate::redis::session::Session;
use crate::redis::session::local::LocalResult;
use crate::redis_commands::permissions::{Attempt, Denial};
use crate::redis_commands::value::Value;
use crate::redis_commands::{keyword, parse_integer};

const ENTRIES_MAX: usize = 128;
const OBJECT_BYTES_MAX: usize = 128;

/// The latest first.
#[derive(Default)]
pub(crate) struct DenialLog(VecDeque<Entry>);

struct Entry {
    event: Event,
    count: usize,
    /// These two are of the latest time.
    at: Instant,
    client: String,
}

#[derive(PartialEq, Eq)]
struct Event {
    reason: &'static str,
    in_multi: bool,
    object: Bytes,
    user: Bytes,
}

impl Session {
    pub(in crate::redis::session) fn note_denial(&self, attempt: &Attempt<'_>, denial: Denial) {
        self.door.meters.of(attempt.name).rejected.add(1);
        let (reason, object) = match denial {
            Denial::Command => ("command", attempt.name.as_bytes()),
            Denial::Key(place) => ("key", &*attempt.words[place]),
            Denial::Channel(place) => ("channel", &*attempt.words[place]),
        };
        let user = self.login.account.as_ref().map(|account| account.user.name.clone());
        self.note(reason, &object[..object.len().min(OBJECT_BYTES_MAX)], user);
    }

    /// With the `user` that was asked for, if there is such a one.
    pub(in crate::redis::session) fn note_wrong_login(&self, user: Option<Bytes>) {
        self.note("auth", b"AUTH", user);
    }

    fn note(&self, reason: &'static str, object: &[u8], user: Option<Bytes>) {
        let (in_multi, user) =
            (self.transaction.queue.is_some(), user.unwrap_or("(unknown)".into()));
        let event = Event { reason, in_multi, object: object.into(), user };
        let client = self.server.describe_one(self.id).trim_end().to_owned();
        let entries = &mut self.server.denials().0;
        let earlier = entries.iter().position(|entry| entry.event == event);
        let count = earlier.and_then(|place| entries.remove(place)).map_or(0, |entry| entry.count);
        entries.truncate(ENTRIES_MAX - 1);
        entries.push_front(Entry { event, count: count + 1, at: Instant::now(), client });
    }
}

pub(crate) fn log(session: &mut Session, words: &[Bytes]) -> LocalResult {
    let entries = &mut session.server.denials().0;
    let count = match words {
        [] => Some(10),
        [word] if *keyword(word) == *b"reset" => {
            entries.clear();
            return Ok(Value::OK);
        }
        [word] => parse_integer(word),
        _ => return Err(super::misuse("log")),
    };
    let count = count.ok_or_else(|| Value::error("value is not an integer or out of range"))?;
    let describe = |Entry { event, count, at, client }: &Entry| {
        Value::map([
            ("count", (*count).into()),
            ("reason", event.reason.into()),
            ("context", if event.in_multi { "multi" } else { "toplevel" }.into()),
            ("object", event.object.clone().into()),
            ("username", event.user.clone().into()),
            ("age-seconds", Value::Double(at.elapsed().as_millis() as f64 / 1000.0)),
            ("client-info", client.as_str().into()),
        ])
    };
    Ok(Value::Array(entries.iter().take(count.max(0) as usize).map(describe).collect()))
}
