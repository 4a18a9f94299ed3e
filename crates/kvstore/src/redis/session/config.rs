//! `CONFIG`. The one setting that clients can change is replicated.

use std::sync::atomic::Ordering::Relaxed;

use psmr_runtime::Storage;

use super::local::LocalResult;
use super::{Action, Awaited, CommandKind, Session, submit};
use crate::Bytes;
use crate::limits::VALUE_BYTES_MAX;
use crate::redis::limits::CLIENTS_MAX;
use crate::redis_commands::glob;
use crate::redis_commands::inbox::InboxRequest;
use crate::redis_commands::request::RequestKind;
use crate::redis_commands::value::Value;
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
    let shown = settings.iter().filter(|(name, _)| is_wanted(name));
    Ok(Value::Map(shown.map(|(name, value)| ((*name).into(), value.as_str().into())).collect()))
}

pub(super) fn set(pairs: &[Bytes]) -> Result<Action, Value> {
    let (pairs, []) = pairs.as_chunks() else { return Err(Value::syntax_error()) };
    if let Some([name, _]) = pairs.iter().find(|[name, _]| !is_notifications(name)) {
        let before = "Unknown option or number of arguments for CONFIG SET - '";
        return Err(Value::error_about(before, name, "'"));
    }
    let failure = |cause| {
        Value::error(format!(
            "CONFIG SET failed (possibly related to argument '{NOTIFICATIONS}') - {cause}"
        ))
    };
    let [[_, letters]] = pairs else { return Err(failure("duplicate parameter")) };
    let setting = Notifications::parse(letters).map_err(|letter| match letter {
        b'm' => failure("psmr has no key-miss events, since a read changes nothing"),
        _ => failure("Invalid event class character. Use 'Ag$lshzxeKEtmdn'."),
    })?;
    Ok(submit(CommandKind::default(), RequestKind::Inbox(InboxRequest::Notify(setting))))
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
