//! A cluster whose nodes each have a Redis port.

use std::fs;

use psmr_local::{LocalOptions, RedisPorts};
use psmr_runtime::Storage;

use crate::support::Running;
use crate::wire::Connection;

#[track_caller]
pub(crate) fn assert_starts(reply: &str, start: &str) {
    assert!(reply.starts_with(start), "`{reply:.200}` does not start with `{start}`");
}

impl Running {
    /// Three nodes in memory.
    pub(crate) fn redis() -> Running {
        Running::redis_with(|_| {})
    }

    /// For tests of the door alone.
    pub(crate) fn one_node() -> Running {
        Running::redis_with(|options| options.nodes = 1)
    }

    pub(crate) fn redis_with(change: impl FnOnce(&mut LocalOptions)) -> Running {
        Running::start_with(|options| {
            (options.storage, options.redis) = (Storage::Memory, Some(RedisPorts::Any));
            change(options);
        })
    }

    pub(crate) fn port(&self, node: usize) -> u16 {
        self.local.cluster().nodes[node].redis.as_ref().unwrap().port()
    }

    pub(crate) fn connect(&self, node: usize) -> Connection {
        Connection::open(self.port(node))
    }

    /// The most memory that a node has held.
    pub(crate) fn resident_bytes_peak(&mut self, name: &str) -> usize {
        self.status_bytes(name, "VmHWM:")
    }

    pub(crate) fn resident_bytes(&mut self, name: &str) -> usize {
        self.status_bytes(name, "VmRSS:")
    }

    fn status_bytes(&mut self, name: &str, field: &str) -> usize {
        let path = format!("/proc/{}/status", self.local.pid(name).unwrap());
        let status = fs::read_to_string(path).unwrap();
        let size = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
        size.trim_end_matches("kB").trim().parse::<usize>().unwrap() << 10
    }
}
