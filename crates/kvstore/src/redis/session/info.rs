//! `INFO`. A field that Redis has and that would mean nothing here is left out, not made up.

use std::fs;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use psmr_runtime::Error::NotDone;
use psmr_runtime::{Reason, Storage};

use super::local::{LocalResult, REDIS_VERSION};
use super::{Action, Awaited, CommandKind, Server, Session, submit};
use crate::redis::limits::CLIENTS_MAX;
use crate::redis_commands::databases::Census;
use crate::redis_commands::request::{RequestKind, Response, ResponseKind};
use crate::redis_commands::value::Value;
use crate::{Bytes, Error, Reply};

/// A census stops all groups for some nanoseconds for each deadline. It is kept for a hundred times as long.
const KEEP_PER_DEADLINE: Duration = Duration::from_micros(1);

/// What `/proc` counts processor time in.
const TICKS_PER_SECOND: f64 = 100.0;

/// Gives its fields between spaces, or nothing if the section is not known.
type Section = fn(&Session, Option<&Census>) -> Option<String>;

const SECTIONS: [(&str, Section); 11] = [
    ("Server", |session, _| Some(server(session))),
    ("Clients", |session, _| Some(clients(&session.server))),
    ("Memory", |session, census| Some(memory(&session.server, census))),
    ("Persistence", |session, _| Some(persistence(&session.server))),
    ("Stats", |session, _| Some(stats(&session.server))),
    ("Replication", |session, _| Some(replication(session))),
    ("CPU", |_, _| cpu()),
    ("Commandstats", |session, _| Some(command_stats(&session.server))),
    ("Errorstats", |session, _| Some(error_stats(&session.server))),
    ("Cluster", |_, _| Some("cluster_enabled:0".into())),
    ("Keyspace", |_, census| census.map(keyspace)),
];

/// Answers from what the node knows by itself.
pub(super) fn info(session: &mut Session, wanted: &[Bytes]) -> LocalResult {
    Ok(session.describe(wanted, session.server.kept_census().as_ref()))
}

impl Session {
    /// Asks the cluster for what the `wanted` sections say of the store. Unless `keyspace` is named, a node
    /// in trouble rather answers at once without.
    pub(super) fn take_census(&mut self, wanted: &[Bytes], number: u32) -> Option<Action> {
        let is_wanted = is_shown("Memory", wanted) || is_shown("Keyspace", wanted);
        let is_possible = self.door.is_healthy.get() && self.server.version.load(Relaxed) != 1;
        (names(wanted, "keyspace") || is_wanted && is_possible && self.server.claim_census()).then(
            || {
                self.awaited = Some((number, Awaited::Info(wanted.to_vec())));
                submit(CommandKind::default(), RequestKind::Keyspace)
            },
        )
    }

    /// `None` if the client is to get the refusal.
    pub(super) fn finish_census(
        &self,
        wanted: &[Bytes],
        reply: &Result<Reply, Error>,
    ) -> Option<Value> {
        let Ok(Reply::Redis(Response(ResponseKind::Keyspace(census)))) = reply else {
            return (!names(wanted, "keyspace")).then(|| self.describe(wanted, None));
        };
        let kept = (Instant::now() + keeping_time(census), Census::clone(census));
        *self.server.census.lock().unwrap_or_else(PoisonError::into_inner) = Some(kept);
        Some(self.describe(wanted, Some(census)))
    }

    /// `None` if the client is to get the error.
    pub(super) fn fail_census(
        &self,
        wanted: &[Bytes],
        error: &psmr_runtime::Error,
    ) -> Option<Value> {
        let needs_upgrade = matches!(error, NotDone(Reason::VersionNotActive | Reason::Malformed));
        (needs_upgrade || !names(wanted, "keyspace")).then(|| self.describe(wanted, None))
    }

    fn describe(&self, wanted: &[Bytes], census: Option<&Census>) -> Value {
        let shown = SECTIONS.into_iter().filter(|(title, _)| is_shown(title, wanted));
        let texts = shown.filter_map(|(title, section)| {
            let fields = section(self, census)?;
            let lines = fields.split_whitespace().flat_map(|field| [field, "\r\n"]);
            Some(format!("# {title}\r\n{}", String::from_iter(lines)))
        });
        Value::Text(texts.collect::<Vec<_>>().join("\r\n"))
    }
}

impl Server {
    fn kept_census(&self) -> Option<Census> {
        let kept = self.census.lock().unwrap_or_else(PoisonError::into_inner);
        kept.as_ref().filter(|(until, _)| Instant::now() < *until).map(|(_, census)| census.clone())
    }

    /// Whether a new one is due. Those who ask while it is being taken get the old one.
    fn claim_census(&self) -> bool {
        let (mut kept, now) =
            (self.census.lock().unwrap_or_else(PoisonError::into_inner), Instant::now());
        let Some((until, census)) = kept.as_mut() else { return true };
        let is_due = now >= *until;
        if is_due {
            *until = now + keeping_time(census);
        }
        is_due
    }
}

/// Not at all for a small store, which is thus always counted anew.
fn keeping_time(census: &Census) -> Duration {
    let deadlines: usize = census.databases.iter().map(|database| database.deadlines).sum();
    KEEP_PER_DEADLINE * u32::try_from(deadlines / 10_000 * 10_000).unwrap_or(u32::MAX)
}

fn is_shown(title: &str, wanted: &[Bytes]) -> bool {
    let by_default = title != "Commandstats" && (wanted.is_empty() || names(wanted, "default"));
    by_default || [title, "all", "everything"].iter().any(|name| names(wanted, name))
}

fn names(wanted: &[Bytes], name: &str) -> bool {
    wanted.iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()))
}

fn server(session: &Session) -> String {
    let Server { run_id, address, started, .. } = &*session.server;
    let (version, port, process) = (env!("CARGO_PKG_VERSION"), address.port(), std::process::id());
    let (time_us, uptime) = (session.server.time().as_micros(), started.elapsed().as_secs());
    let node =
        session.door.topology.borrow().doors.first().map(|own| format!("psmr_node:{}", own.node));
    format!(
        "redis_version:{REDIS_VERSION} psmr_version:{version} {} redis_mode:standalone os:Linux \
         arch_bits:64 process_id:{process} run_id:{run_id} tcp_port:{port} server_time_usec:{time_us} \
         uptime_in_seconds:{uptime} uptime_in_days:{}",
        node.unwrap_or_default(),
        uptime / 86_400
    )
}

fn clients(server: &Server) -> String {
    let (counts, blocked) = (server.counts(), Arc::strong_count(&server.blocked) - 1);
    format!(
        "connected_clients:{} maxclients:{CLIENTS_MAX} blocked_clients:{blocked} pubsub_clients:{}",
        counts.open, counts.subscribers
    )
}

fn memory(server: &Server, census: Option<&Census>) -> String {
    let (used, resident) =
        (census.map(|it| it.used_bytes), kilobytes_in("/proc/self/status", "VmRSS:"));
    let sizes = [
        ("used_memory", used),
        ("used_memory_rss", resident),
        ("maxmemory", Some(census.map_or(server.memory_limit.load(Relaxed), |it| it.limit_bytes))),
        ("total_system_memory", kilobytes_in("/proc/meminfo", "MemTotal:")),
    ];
    let size = |(name, bytes): (&str, Option<u64>)| {
        bytes.map(|bytes| format!("{name}:{bytes} {name}_human:{} ", human(bytes)))
    };
    let ratio = resident.zip(used.filter(|&used| used > 0)).map(|(resident, used)| {
        format!("mem_fragmentation_ratio:{:.2} ", resident as f64 / used as f64)
    });
    sizes
        .into_iter()
        .filter_map(size)
        .chain(ratio)
        .chain(["maxmemory_policy:noeviction".into()])
        .collect()
}

fn persistence(server: &Server) -> String {
    format!("loading:0 aof_enabled:{}", u8::from(server.cluster.storage == Storage::Disk))
}

fn stats(server: &Server) -> String {
    let fields = [
        ("total_connections_received", server.counts().ever),
        ("total_commands_processed", server.sum(|it| &it.commands)),
        ("instantaneous_ops_per_sec", server.sum(|it| &it.commands_per_second)),
        ("total_net_input_bytes", server.sum(|it| &it.received_bytes)),
        ("total_net_output_bytes", server.sum(|it| &it.sent_bytes)),
        ("rejected_connections", server.sum(|it| &it.rejected_connections)),
        ("evicted_keys", 0),
        ("keyspace_hits", server.sum(|it| &it.hits)),
        ("keyspace_misses", server.sum(|it| &it.misses)),
        ("total_error_replies", server.errors().map(|(_, count)| count).sum()),
    ];
    fields.map(|(name, count)| format!("{name}:{count} ")).concat()
}

fn replication(session: &Session) -> String {
    let topology = session.door.topology.borrow();
    let master = topology.master().map(|master| format!("psmr_master:{}", master.node));
    let healthy = u8::from(session.door.is_healthy.get());
    format!("role:master connected_slaves:0 psmr_healthy:{healthy} {}", master.unwrap_or_default())
}

fn cpu() -> Option<String> {
    let stat = fs::read_to_string("/proc/self/stat").ok()?;
    let mut times = stat.rsplit_once(") ")?.1.split(' ').skip(11);
    let mut seconds = || Some(times.next()?.parse::<f64>().ok()? / TICKS_PER_SECOND);
    let (user, system) = (seconds()?, seconds()?);
    Some(format!("used_cpu_sys:{system:.6} used_cpu_user:{user:.6}"))
}

fn command_stats(server: &Server) -> String {
    let line = |(name, [calls, time_us, rejected, failed]): (&str, [u64; 4])| {
        format!(
            "cmdstat_{name}:calls={calls},usec={time_us},usec_per_call={:.2},rejected_calls={rejected},\
             failed_calls={failed} ",
            time_us as f64 / calls.max(1) as f64
        )
    };
    server.command_sums().into_iter().map(line).collect()
}

fn error_stats(server: &Server) -> String {
    let seen = server.errors().filter(|&(_, count)| count > 0);
    seen.map(|(code, count)| format!("errorstat_{code}:count={count} ")).collect()
}

fn keyspace(census: &Census) -> String {
    let databases = census.databases.iter();
    databases
        .map(|it| format!("db{}:keys={},expires={},avg_ttl=0 ", it.number, it.keys, it.deadlines))
        .collect()
}

/// In bytes.
fn kilobytes_in(file: &str, field: &str) -> Option<u64> {
    let text = fs::read_to_string(file).ok()?;
    let size = text.lines().find_map(|line| line.strip_prefix(field))?;
    Some(size.trim_end_matches("kB").trim().parse::<u64>().ok()? << 10)
}

fn human(bytes: u64) -> String {
    match bytes.checked_ilog2().unwrap_or(0) / 10 {
        0 => format!("{bytes}B"),
        power => format!(
            "{:.2}{}",
            bytes as f64 / (1_u64 << (10 * power)) as f64,
            char::from(b"KMGTPE"[power as usize - 1])
        ),
    }
}
