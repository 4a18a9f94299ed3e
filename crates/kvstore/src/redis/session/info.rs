//! `INFO`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use psmr_runtime::Storage;

use super::Session;
use super::local::{LocalResult, REDIS_VERSION};
use crate::Bytes;
use crate::redis::limits::CLIENTS_MAX;
use crate::redis_commands::value::Value;

pub(super) fn info(session: &mut Session, wanted: &[Bytes]) -> LocalResult {
    Ok(info_with(session, wanted, None))
}

/// Counting keys stops all groups and takes a quorum, so it is done only for those who name the section.
pub(super) fn wants_keyspace(wanted: &[Bytes]) -> bool {
    wanted.iter().any(|word| word.eq_ignore_ascii_case(b"keyspace"))
}

pub(super) fn info_with(session: &Session, wanted: &[Bytes], keyspace: Option<String>) -> Value {
    let (server, (clients, clients_ever)) = (&session.server, session.server.counts());
    let (version, port) = (env!("CARGO_PKG_VERSION"), server.address.port());
    let (process, uptime) = (std::process::id(), server.started.elapsed().as_secs());
    let blocked = Arc::strong_count(&server.blocked) - 1;
    let limit = server.memory_limit.load(Relaxed);
    let on_disk = u8::from(server.cluster.storage == Storage::Disk);
    let sections = [
        (
            "Server",
            format!(
                "redis_version:{REDIS_VERSION} psmr_version:{version} redis_mode:standalone \
                 process_id:{process} tcp_port:{port} uptime_in_seconds:{uptime}"
            ),
        ),
        (
            "Clients",
            format!(
                "connected_clients:{clients} maxclients:{CLIENTS_MAX} blocked_clients:{blocked}"
            ),
        ),
        ("Memory", format!("maxmemory:{limit} maxmemory_policy:noeviction")),
        ("Persistence", format!("loading:0 aof_enabled:{on_disk}")),
        ("Stats", format!("total_connections_received:{clients_ever}")),
        ("Replication", "role:master connected_slaves:0".into()),
        ("Cluster", "cluster_enabled:0".into()),
    ];
    let asks_for =
        |name: &str| wanted.iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
    let wants_all = wanted.is_empty() || ["all", "default", "everything"].into_iter().any(asks_for);
    let shown = sections.into_iter().filter(|(title, _)| wants_all || asks_for(title));
    let texts = shown.chain(keyspace.map(|fields| ("Keyspace", fields))).map(|(title, fields)| {
        let lines = fields.split_whitespace().flat_map(|field| [field, "\r\n"]);
        format!("# {title}\r\n{}", String::from_iter(lines))
    });
    Value::Text(texts.collect::<Vec<_>>().join("\r\n"))
}
