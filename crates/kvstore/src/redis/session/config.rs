//! `CONFIG`. Of the settings that clients can change, only that of the notifications is replicated.

use std::ops::RangeInclusive;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use psmr_runtime::Storage;

use super::local::LocalResult;
use super::slow_log::{ENTRIES_MAX, SlowLog};
use super::{Action, Awaited, CommandKind, Server, Session, submit};
use crate::Bytes;
use crate::limits::VALUE_BYTES_MAX;
use crate::redis::limits::CLIENTS_MAX;
use crate::redis_commands::inbox::InboxRequest;
use crate::redis_commands::request::RequestKind;
use crate::redis_commands::value::Value;
use crate::redis_commands::{glob, parse_integer};
use crate::store::channels::Notifications;

const NOTIFICATIONS: &str = "notify-keyspace-events";

/// The settings of a Redis that would behave alike.
pub(super) fn get(session: &mut Session, patterns: &[Bytes]) -> LocalResult {
    let server = &session.server;
    let settings = [
        ("appendfsync", "always".into()),
        ("appendonly", if server.cluster.storage == Storage::Disk { "yes" } else { "no" }.into()),
        ("databases", server.store.settings.layout.databases().to_string()),
        ("maxclients", CLIENTS_MAX.to_string()),
        ("maxmemory", server.memory_limit.load(Relaxed).to_string()),
        ("maxmemory-policy", "noeviction".into()),
        (NOTIFICATIONS, Notifications(server.notifications.load(Relaxed)).to_string()),
        ("proto-max-bulk-len", VALUE_BYTES_MAX.to_string()),
        ("save", String::new()),
        ("timeout", "0".into()),
    ];
    let patterns: Vec<_> = patterns.iter().map(|pattern| pattern.to_ascii_lowercase()).collect();
    let is_wanted =
        |name: &str| patterns.iter().any(|pattern| glob::matches(pattern, name.as_bytes()));
    let own =
        own_settings(server).map(|(name, setting, _)| (name, setting.load(Relaxed).to_string()));
    let shown = settings.iter().chain(&own).filter(|(name, _)| is_wanted(name));
    Ok(Value::Map(shown.map(|(name, value)| ((*name).into(), value.as_str().into())).collect()))
}

/// Changes all the settings that `pairs` name, or none.
pub(super) fn set(server: &Server, pairs: &[Bytes]) -> Result<Action, Value> {
    let (pairs, []) = pairs.as_chunks() else { return Err(Value::syntax_error()) };
    let (mut numbers, mut notifications, mut seen) = (Vec::new(), None, Vec::new());
    for [name, text] in pairs {
        let own =
            own_settings(server).into_iter().find(|it| name.eq_ignore_ascii_case(it.0.as_bytes()));
        let Some(name) =
            own.as_ref().map(|it| it.0).or(is_notifications(name).then_some(NOTIFICATIONS))
        else {
            let before = "Unknown option or number of arguments for CONFIG SET - '";
            return Err(Value::error_about(before, name, "'"));
        };
        let failure = |cause: &str| {
            Value::error(format!(
                "CONFIG SET failed (possibly related to argument '{name}') - {cause}"
            ))
        };
        if seen.contains(&name) {
            return Err(failure("duplicate parameter"));
        }
        seen.push(name);
        match own {
            Some((_, setting, range)) => {
                numbers.push((setting, parse_number(text, range).map_err(|it| failure(&it))?))
            }
            None => notifications = Some(parse_notifications(text).map_err(failure)?),
        }
    }
    numbers.into_iter().for_each(|(setting, number)| setting.store(number, Relaxed));
    let notify =
        |setting| submit(CommandKind::default(), RequestKind::Inbox(InboxRequest::Notify(setting)));
    Ok(notifications.map_or(Action::Reply(Value::OK), notify))
}

/// Those that each node has for itself, until it restarts.
fn own_settings(server: &Server) -> [(&'static str, &AtomicI64, RangeInclusive<i64>); 3] {
    let SlowLog { slower_than_us, max_len, latency_ms, .. } = &server.slow_log;
    [
        ("latency-monitor-threshold", latency_ms, 0..=i64::MAX),
        ("slowlog-log-slower-than", slower_than_us, -1..=i64::MAX),
        ("slowlog-max-len", max_len, 0..=ENTRIES_MAX),
    ]
}

fn parse_number(text: &[u8], range: RangeInclusive<i64>) -> Result<i64, String> {
    let number = parse_integer(text).ok_or("argument couldn't be parsed into an integer")?;
    let outside =
        || format!("argument must be between {} and {} inclusive", range.start(), range.end());
    range.contains(&number).then_some(number).ok_or_else(outside)
}

fn parse_notifications(letters: &[u8]) -> Result<Notifications, &'static str> {
    Notifications::parse(letters).map_err(|letter| match letter {
        b'm' => "psmr has no key-miss events, since a read changes nothing",
        _ => "Invalid event class character. Use 'Ag$lshzxeKEtmdn'.",
    })
}

impl Session {
    /// The door's own copy of that setting may be a second old. So a client that names it gets it afresh.
    pub(super) fn get_afresh(&mut self, patterns: &[Bytes], number: u32) -> Option<Action> {
        patterns.iter().find(|pattern| is_notifications(pattern))?;
        self.awaited = Some((number, Awaited::Settings(patterns.to_vec())));
        Some(submit(CommandKind::default(), RequestKind::MemoryLimit))
    }
}

fn is_notifications(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(NOTIFICATIONS.as_bytes())
}
