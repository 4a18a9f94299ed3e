//! The text of a new cluster file.

use std::net::Ipv6Addr;
use std::str::FromStr;

use psmr_runtime::Address;
use psmr_runtime::security::{Identity, Role};

use super::Arguments;

const PORT: u16 = 7400;
/// Between nodes on one host, so that each has room for the most workers.
const PORT_STEP: u16 = 100;
const REDIS_PORT: u16 = 6379;
const METRICS_PORT: u16 = 9400;

/// One of `--hosts`.
#[derive(Clone)]
pub(super) struct Host {
    name: Option<String>,
    address: Address,
    has_port: bool,
}

impl FromStr for Host {
    type Err = String;

    fn from_str(text: &str) -> Result<Host, String> {
        let (name, host) = text.split_once('=').map_or((None, text), |(a, b)| (Some(a.trim()), b));
        name.map(|name| Identity::new(Role::Node, name)).transpose()?;
        let (full, has_port) = match host.trim() {
            host if host.parse::<Ipv6Addr>().is_ok() => (format!("[{host}]:{PORT}"), false),
            host if host.ends_with(']') || !host.contains(':') => (format!("{host}:{PORT}"), false),
            host => (host.to_owned(), true),
        };
        let address = full.parse::<Address>().map_err(|error| error.to_string())?;
        Ok(Host { name: name.map(str::to_owned), address, has_port })
    }
}

pub(super) fn cluster_file(arguments: &Arguments) -> String {
    let (service, workers) = (arguments.service.to_ascii_lowercase(), arguments.workers);
    let unless_redis = if arguments.redis { "" } else { "# " };
    let mut text = format!(
        r#"# A psmr cluster. Every node and client gets this same file.
# Relative paths start at its folder.

service = "{service}"

# Workers on each node. Each takes a core, and the node's port plus its number.
# The number is fixed once the cluster has formed.
workers = {workers}

# "disk" syncs each command on a quorum before its reply. "memory" keeps nothing.
storage = "disk"

# What Redis clients give to AUTH. They connect with TLS, and trust tls/ca.pem.
{unless_redis}redis_password_file = "tls/redis-password"

# Every connection is encrypted, and nodes and native clients show certificates.
# `psmr cert` issues further ones, and renews them.
[tls]
dir = "tls"

# Certificates name nodes and not their addresses, so a node can move.
# `metrics` serves /metrics and /health in plain HTTP, to anybody.
"#
    );
    for (index, host) in arguments.hosts.iter().enumerate() {
        let earlier = arguments.hosts[..index].iter();
        let neighbours = earlier.filter(|other| other.address.host() == host.address.host());
        let place = neighbours.count() as u16;
        let port = |first: u16, step: u16| {
            host.address.with_port(first.saturating_add(step.saturating_mul(place)))
        };
        let name = host.name.clone().unwrap_or_else(|| default_name(index));
        let address = if host.has_port { host.address.clone() } else { port(PORT, PORT_STEP) };
        let data = arguments.data.as_deref().unwrap_or("data").trim_end_matches('/');
        // A string of JSON is one of TOML too.
        let dir = serde_json::Value::from(format!("{data}/{name}"));
        let (redis, metrics) = (port(REDIS_PORT, 1), port(METRICS_PORT, 1));
        text += &format!(
            r#"
[[node]]
name = "{name}"
address = "{address}"
dir = {dir}
{unless_redis}redis = "{redis}"
# metrics = "{metrics}"
"#
        );
    }
    text
}

fn default_name(index: usize) -> String {
    ('a'..='z').nth(index).map_or_else(|| format!("n{}", index + 1), String::from)
}
