//! What a door says of itself: `INFO`, `COMMAND`, and the commands that it lacks.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use psmr_runtime::Storage;

use super::Session;
use super::local::{LOCAL_COMMANDS, LocalResult, REDIS_VERSION};
use crate::Bytes;
use crate::redis::limits::CLIENTS_MAX;
use crate::redis_commands::spec::SCRIPTING;
use crate::redis_commands::value::{Value, quotable};
use crate::redis_commands::{Spec, keyword};

/// Redis's commands that are left out, by the starts of their names.
const OTHER_FEATURES: [&str; 6] = ["fcall", "function", "geo", "module", "pf", "sort"];

/// The error for a command that does not exist here. `name` is the first of `words` in lower case.
pub(super) fn unknown(name: &[u8], words: &[Bytes]) -> Value {
    if OTHER_FEATURES.iter().any(|start| name.starts_with(start.as_bytes())) {
        let scope = "': psmr has no geospatial indexes, HyperLogLog, SORT, functions or modules";
        return Value::error_about("unknown command '", &words[0], scope);
    }
    let mut arguments = Vec::new();
    for word in &words[1..] {
        let Some(room @ 1..) = 128_usize.checked_sub(arguments.len()) else { break };
        arguments.extend([b"'", quotable(word, room), b"' "].concat());
    }
    let name = quotable(&words[0], 128);
    Value::error(
        [b"unknown command '", name, b"', with args beginning with: ", &arguments].concat(),
    )
}

pub(super) fn help(command: &str) -> Value {
    let subcommands = LOCAL_COMMANDS
        .iter()
        .filter_map(|local| local.name.strip_prefix(command)?.strip_prefix('|'));
    Value::Array(subcommands.map(Value::Status).collect())
}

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

/// A command, as `COMMAND` lists it.
#[derive(Clone, Copy)]
struct CommandInfo {
    name: &'static str,
    arity: i8,
    /// For a command on the store.
    spec: Option<&'static Spec>,
}

fn listings() -> impl Iterator<Item = CommandInfo> {
    let locals = LOCAL_COMMANDS.iter().filter(|local| !local.name.contains('|'));
    Spec::all()
        .map(|spec| CommandInfo { name: spec.name, arity: spec.arity, spec: Some(spec) })
        .chain(locals.map(|local| CommandInfo { name: local.name, arity: local.arity, spec: None }))
}

/// Those that the first 1,024 of `names` name, or all if there are no names.
fn chosen(names: &[Bytes]) -> Vec<Option<CommandInfo>> {
    let find = |name: &Bytes| listings().find(|each| *each.name.as_bytes() == *keyword(name));
    match names {
        [] => listings().map(Some).collect(),
        _ => names.iter().take(1024).map(find).collect(),
    }
}

pub(super) fn command_count(_: &mut Session, _: &[Bytes]) -> LocalResult {
    Ok(listings().count().into())
}

pub(super) fn command_list(_: &mut Session, _: &[Bytes]) -> LocalResult {
    Ok(Value::Array(listings().map(|each| each.name.into()).collect()))
}

pub(super) fn command_info(_: &mut Session, names: &[Bytes]) -> LocalResult {
    let describe = |CommandInfo { name, arity, spec }| {
        let (places, is_movable) = spec.map(|spec| spec.keys.summary()).unwrap_or_default();
        let access = spec
            .filter(|spec| !spec.has(SCRIPTING))
            .map(|spec| if spec.writes { "write" } else { "readonly" });
        let flags = access.into_iter().chain(is_movable.then_some("movablekeys"));
        let mut fields = vec![name.into(), i64::from(arity).into()];
        fields.push(Value::Array(flags.map(Value::Status).collect()));
        fields.extend(places.map(Value::Integer));
        let categories = spec.into_iter().flat_map(Spec::categories);
        fields.push(Value::Array(categories.map(|it| format!("@{it}").as_str().into()).collect()));
        // Tips, key specifications and subcommands.
        fields.resize_with(10, || Value::Array(Vec::new()));
        Value::Array(fields)
    };
    Ok(Value::Array(
        chosen(names).into_iter().map(|each| each.map_or(Value::Null, describe)).collect(),
    ))
}

pub(super) fn command_docs(_: &mut Session, names: &[Bytes]) -> LocalResult {
    let describe = |CommandInfo { name, spec, .. }| {
        let group = if spec.is_some() { "generic" } else { "connection" };
        let docs = [("summary", "As in Redis 7.0"), ("since", REDIS_VERSION), ("group", group)];
        (name.into(), Value::map(docs.map(|(field, text)| (field, text.into()))))
    };
    Ok(Value::Map(chosen(names).into_iter().flatten().map(describe).collect()))
}
