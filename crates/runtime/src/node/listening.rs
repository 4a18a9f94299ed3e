//! Where a node listens for an address of its cluster file.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::{fs, io};

use psmr_transport::Address;

use super::NodeError;
use super::startup::wait_for;
use crate::cluster::Cluster;

const HOSTS: &str = "/etc/hosts";

/// Who connects to an address.
#[derive(Clone, Copy)]
pub(super) enum Callers {
    /// Nodes and native clients, at a worker that may be bound to an interface.
    Native { has_interface: bool },
    /// The clients of a front door.
    Door { has_login: bool },
    /// Whoever reads the metrics.
    Monitoring,
}

impl Callers {
    /// Whether it does no harm to listen on more addresses than the file names.
    fn may_come_from_anywhere(self, cluster: &Cluster) -> bool {
        cluster.tls.is_some()
            && matches!(
                self,
                Self::Native { has_interface: false } | Self::Door { has_login: true }
            )
    }
}

/// Waits until this host has `address`, which at boot it may not.
pub(super) fn listening_address(
    cluster: &Cluster,
    address: &Address,
    callers: Callers,
) -> Result<SocketAddr, NodeError> {
    let chosen = wait_for(|| {
        let unresolved = |source| NodeError::Unresolved { address: address.clone(), source };
        let chosen = resolve(address).map_err(unresolved)?;
        if cluster.tls.is_none() && needs_guarding(cluster, chosen) {
            return Err(NodeError::Insecure { address: chosen });
        }
        let mut probe = chosen;
        probe.set_port(0);
        match UdpSocket::bind(probe) {
            Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable => {
                let cause = format!("cannot listen on {address}: this host has no {}", chosen.ip());
                Err(NodeError::HostNotReady { cause })
            }
            _ => Ok(chosen),
        }
    })?;
    match chosen.ip().to_canonical().is_loopback() && !says_loopback(address.host()) {
        true => for_name_on_loopback(cluster, address, chosen, callers),
        false => Ok(chosen),
    }
}

pub(super) fn needs_guarding(cluster: &Cluster, address: SocketAddr) -> bool {
    !cluster.insecure && !address.ip().to_canonical().is_loopback()
}

fn resolve(address: &Address) -> io::Result<SocketAddr> {
    let resolved = address.resolve()?;
    // A name often has an IPv6 address on a host that has no IPv6.
    let chosen = resolved.iter().find(|each| each.is_ipv4()).or(resolved.first());
    chosen.copied().ok_or_else(|| io::ErrorKind::NotFound.into())
}

fn says_loopback(host: &str) -> bool {
    host.parse::<IpAddr>().is_ok() || host.contains("localhost") || host.contains("loopback")
}

/// Debian gives a host's own name 127.0.1.1, while all other hosts know it by its real address.
fn for_name_on_loopback(
    cluster: &Cluster,
    address: &Address,
    loopback: SocketAddr,
    callers: Callers,
) -> Result<SocketAddr, NodeError> {
    let others = cluster.nodes.iter().filter(|node| node.address.host() != address.host());
    let others = Vec::from_iter(others.map(|node| resolve(&node.address).ok()));
    let remote = others.iter().flatten().find(|other| !other.ip().to_canonical().is_loopback());
    let may_be_remote = remote.is_some() || others.contains(&None);
    let hosts = fs::read_to_string(HOSTS).unwrap_or_default();
    let cause = explain(address.host(), loopback.ip(), &hosts);

    // Nodes that share this host under several names may share their ports too.
    if callers.may_come_from_anywhere(cluster) && (may_be_remote || others.is_empty()) {
        tracing::info!("{cause}, so port {} is open on all its addresses", loopback.port());
        let any: IpAddr = match remote.unwrap_or(&loopback) {
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        return Ok(SocketAddr::new(any, loopback.port()));
    }
    let error = NodeError::LoopbackName { address: address.clone(), cause };
    if remote.is_some() && matches!(callers, Callers::Native { .. }) {
        return Err(error);
    }
    if may_be_remote {
        tracing::warn!("{error}");
    }
    Ok(loopback)
}

/// Names the line of the file `hosts` that gives `host` its `ip`, if one does.
fn explain(host: &str, ip: IpAddr, hosts: &str) -> String {
    let is_culprit = |line: &str| {
        let mut words = line.split('#').next().unwrap_or_default().split_whitespace();
        words.next().is_some_and(|first| first.parse() == Ok(ip))
            && words.any(|name| name.eq_ignore_ascii_case(host.trim_end_matches('.')))
    };
    match hosts.lines().position(is_culprit) {
        Some(index) => format!("line {} of {HOSTS} makes `{host}` {ip} on this host", index + 1),
        None => format!("`{host}` is {ip} on this host"),
    }
}
