//! What a node's doors count, for `INFO` and for `/metrics`. Each door writes only its own meters.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use psmr_runtime::metrics::{Latencies, Meter, Page};

use super::Server;
use crate::redis_commands::value::Value;

/// A script may make up codes, so all others count as the last.
#[rustfmt::skip]
const ERROR_CODES: [&str; 16] = [
    "ERR", "WRONGTYPE", "OOM", "TRYAGAIN", "CLUSTERDOWN", "UNKNOWN", "NOAUTH", "WRONGPASS", "NOPERM", "NOSCRIPT",
    "EXECABORT", "BUSYGROUP", "NOGROUP", "BUSYKEY", "NOPROTO", "OTHER",
];

/// Far more than there are commands.
const PLACES: usize = 1024;

#[repr(align(128))]
pub(crate) struct DoorMeters {
    pub(crate) commands: Meter,
    pub(crate) commands_per_second: Meter,
    pub(crate) received_bytes: Meter,
    pub(crate) sent_bytes: Meter,
    pub(crate) rejected_connections: Meter,
    /// These two are of `GET`.
    pub(super) hits: Meter,
    pub(super) misses: Meter,
    pub(super) latencies: Latencies,
    errors: [Meter; ERROR_CODES.len()],
    /// A hash table, by the address of a command's name.
    by_command: Box<[CommandMeters; PLACES]>,
}

#[derive(Default)]
pub(super) struct CommandMeters {
    name: OnceLock<&'static str>,
    pub(super) calls: Meter,
    pub(super) time_us: Meter,
    /// By a user's rules. These are no calls.
    pub(super) rejected: Meter,
    pub(super) failed: Meter,
}

impl DoorMeters {
    pub(super) fn new() -> Self {
        let (commands, commands_per_second, received_bytes, sent_bytes) = Default::default();
        let (rejected_connections, hits, misses, latencies, errors) = Default::default();
        Self {
            commands,
            commands_per_second,
            received_bytes,
            sent_bytes,
            rejected_connections,
            hits,
            misses,
            latencies,
            errors,
            by_command: Box::new(std::array::from_fn(|_| CommandMeters::default())),
        }
    }

    /// `name` is from a table of commands.
    #[inline]
    pub(super) fn of(&self, name: &'static str) -> &CommandMeters {
        let mut place = name.as_ptr().addr();
        loop {
            let meters = &self.by_command[place % PLACES];
            if std::ptr::eq(*meters.name.get_or_init(|| name), name) {
                return meters;
            }
            place += 1;
        }
    }

    /// Counts the reply if it is an error, and returns whether it is.
    #[inline]
    pub(crate) fn note_reply(&self, reply: &Value) -> bool {
        let text = match reply {
            Value::Error(text) => text,
            Value::Encoded(bytes) if let [b'-', text @ ..] = &**bytes => text,
            _ => return false,
        };
        self.note_error(text);
        true
    }

    #[cold]
    fn note_error(&self, text: &[u8]) {
        let code = text.split(u8::is_ascii_whitespace).next();
        let place = ERROR_CODES.iter().position(|known| Some(known.as_bytes()) == code);
        self.errors[place.unwrap_or(ERROR_CODES.len() - 1)].add(1);
    }
}

impl Server {
    pub(crate) fn add_metrics(&self, page: &mut Page) {
        let clients = self.counts();
        page.add("psmr_redis_connections", "Redis connections that are open.", clients.open);
        page.add("psmr_redis_connections_total", "Redis connections accepted.", clients.ever);
        page.add("psmr_redis_commands_total", "Redis commands taken.", self.sum(|it| &it.commands));
        page.add_labelled(
            "psmr_redis_errors_total",
            "Error replies, by their codes.",
            "kind",
            self.errors(),
        );
        let latencies = self.meters.iter().map(|meters| &meters.latencies);
        page.add_latencies(
            "psmr_redis_request_seconds",
            "From a Redis command to its reply.",
            latencies,
        );
    }

    pub(super) fn sum(&self, meter: impl Fn(&DoorMeters) -> &Meter) -> u64 {
        self.meters.iter().map(|meters| meter(meters).get()).sum()
    }

    pub(super) fn errors(&self) -> impl Iterator<Item = (&'static str, u64)> {
        (0..)
            .zip(ERROR_CODES)
            .map(|(place, code): (usize, _)| (code, self.sum(|it| &it.errors[place])))
    }

    /// For each command that has come: its calls, their time, and the rejected and the failed ones.
    pub(super) fn command_sums(&self) -> BTreeMap<&'static str, [u64; 4]> {
        let mut sums = BTreeMap::<_, [u64; 4]>::new();
        for it in self.meters.iter().flat_map(|meters| meters.by_command.iter()) {
            let Some(&name) = it.name.get() else { continue };
            let meters = [&it.calls, &it.time_us, &it.rejected, &it.failed];
            sums.entry(name)
                .or_default()
                .iter_mut()
                .zip(meters)
                .for_each(|(sum, it)| *sum += it.get());
        }
        sums
    }
}
