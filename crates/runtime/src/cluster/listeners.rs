//! The rules for addresses: each can be listened on and reached, and no two collide.
//!
//! Host names are not looked up here: a client must be able to read the file while one of them is
//! unknown. A node checks its own name when it starts.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use psmr_transport::Address;

use super::error::{FileKey, Mistake};
use super::{Cluster, NodeConfig};

/// Each key with an address that others connect to, and the key that says where the node listens for it.
const LISTEN_KEYS: [(&str, &str); 3] =
    [("address", "listen"), ("redis", "redis_listen"), ("metrics", "metrics_listen")];

pub(super) fn check(cluster: &Cluster) -> Result<(), Mistake> {
    let nodes = || cluster.nodes.iter().enumerate();
    check_apart(cluster, nodes().flat_map(|(index, node)| listeners(cluster, index, node)))?;
    // Nodes may all listen alike, each in a network of its own.
    for (index, node) in nodes() {
        check_listen_keys(index, node)?;
        let own = node.listening();
        let given = [&node.listen, &node.redis_listen, &node.metrics_listen];
        let renamed = listeners(cluster, index, &own).into_iter().map(|listener| {
            let mut keys = LISTEN_KEYS.into_iter().zip(given);
            match keys.find(|((key, _), given)| *key == listener.key && given.is_some()) {
                Some(((_, key), _)) => {
                    Listener { key, place: FileKey::Node(index, key), ..listener }
                }
                None => listener,
            }
        });
        check_apart(cluster, renamed)?;
    }
    Ok(())
}

fn check_apart<'a>(
    cluster: &Cluster,
    listeners: impl Iterator<Item = Listener<'a>>,
) -> Result<(), Mistake> {
    let mut earlier: Vec<Listener<'_>> = Vec::new();
    for listener in listeners {
        let mistake = |cause| Mistake::new(listener.place, cause);
        listener.check(cluster).map_err(mistake)?;
        if let Some(other) = earlier.iter().find(|other| other.overlaps(&listener)) {
            return Err(mistake(format!("ports overlap: {listener}, and {other}")));
        }
        earlier.push(listener);
    }
    Ok(())
}

fn check_listen_keys(index: usize, node: &NodeConfig) -> Result<(), Mistake> {
    let is_bound = node.workers.iter().any(|it| it.address.is_some() || it.interface.is_some());
    let (key, cause) = match node {
        NodeConfig { listen: Some(_), .. } if is_bound => {
            ("listen", "does not go with workers that have an `address` or an `interface`")
        }
        NodeConfig { redis_listen: Some(_), redis: None, .. } => {
            ("redis_listen", "needs `redis`, the address that clients connect to")
        }
        NodeConfig { metrics_listen: Some(_), metrics: None, .. } => {
            ("metrics_listen", "needs `metrics`, the address that your monitoring connects to")
        }
        _ => return Ok(()),
    };
    Err(Mistake::new(FileKey::Node(index, key), format!("`{key}` {cause}")))
}

/// Whether the addresses show that two nodes run on one machine.
pub(super) fn same_machine(left: &NodeConfig, right: &NodeConfig) -> bool {
    let (left, right) = (Host::of(&left.address), Host::of(&right.address));
    left == right || (left.is_loopback() && right.is_loopback())
}

fn listeners<'a>(cluster: &Cluster, index: usize, node: &'a NodeConfig) -> Vec<Listener<'a>> {
    let listener = |key, address, ports| Listener {
        node,
        place: FileKey::Node(index, key),
        key,
        address,
        ports,
    };
    let has_own = node.workers.iter().skip(1).any(|worker| worker.address.is_some());
    let ports = if has_own { 1 } else { cluster.workers };
    let mut all = vec![listener("address", node.address.clone(), ports)];
    all.extend((ports..cluster.workers).map(|worker| Listener {
        place: FileKey::Worker(index, worker, "address"),
        ..listener("address", node.worker_address(worker), 1)
    }));
    all.extend(node.redis.clone().map(|address| listener("redis", address, 1)));
    all.extend(node.metrics.clone().map(|address| listener("metrics", address, 1)));
    all
}

/// A run of ports that a node listens on.
struct Listener<'a> {
    node: &'a NodeConfig,
    place: FileKey,
    key: &'static str,
    address: Address,
    ports: usize,
}

impl Listener<'_> {
    fn first_port(&self) -> usize {
        self.address.port().into()
    }

    fn last_port(&self) -> usize {
        self.first_port() + self.ports - 1
    }

    fn check(&self, cluster: &Cluster) -> Result<(), String> {
        let address = &self.address;
        if self.first_port() == 0 {
            return Err(format!("`{address}` has port 0, but others must know where to connect"));
        }
        if self.last_port() > u16::MAX.into() {
            return Err(format!("{self}, but the highest port is {}", u16::MAX));
        }
        match Host::of(address) {
            Host::Ip(ip) if ip.is_unspecified() && self.key == "address" => Err(format!(
                "`{address}` is a wildcard address; give the one that other nodes connect to, and \
                 this as `listen`"
            )),
            Host::Ip(ip) if ip.is_multicast() || ip == Ipv4Addr::BROADCAST => {
                Err(format!("`{address}` is not the address of one host"))
            }
            Host::Ip(ip) if !ip.is_loopback() && !cluster.insecure => self.check_guarded(cluster),
            _ => Ok(()),
        }
    }

    fn check_guarded(&self, cluster: &Cluster) -> Result<(), String> {
        let lack = if cluster.tls.is_none() {
            "a [tls] table, for which `psmr cert init` makes the certificates"
        } else if self.key.starts_with("redis") && cluster.redis_password_file.is_none() {
            "a `redis_password_file`, since Redis clients show no certificate"
        } else {
            return Ok(());
        };
        Err(format!(
            "`{}` is beyond loopback, and so needs {lack}; or on a network that you trust, put \
             `insecure = true` at the top",
            self.address
        ))
    }

    fn overlaps(&self, other: &Listener<'_>) -> bool {
        self.first_port() <= other.last_port()
            && other.first_port() <= self.last_port()
            && same_machine(self.node, other.node)
            && Host::of(&self.address).overlaps(Host::of(&other.address))
    }
}

impl fmt::Display for Listener<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "node `{}` listens on {}", self.node.name, self.address)?;
        match (self.key, self.ports) {
            ("address" | "listen", 1) => Ok(()),
            ("address" | "listen", _) => {
                write!(formatter, " to {} (a port per worker)", self.last_port())
            }
            (key, _) => write!(formatter, " for {key}"),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Host<'a> {
    Ip(IpAddr),
    /// Either of 127.0.0.1 and ::1, as the resolver sees fit.
    Localhost,
    Name(&'a str),
}

impl<'a> Host<'a> {
    fn of(address: &'a Address) -> Host<'a> {
        match address.host().trim_end_matches('.') {
            "localhost" => Host::Localhost,
            host => host.parse().map_or(Host::Name(host), |ip: IpAddr| Host::Ip(ip.to_canonical())),
        }
    }

    fn is_loopback(self) -> bool {
        match self {
            Host::Ip(ip) => ip.is_loopback(),
            Host::Localhost => true,
            Host::Name(_) => false,
        }
    }

    fn overlaps(self, other: Host<'a>) -> bool {
        match (self, other) {
            (Host::Ip(ip), _) | (_, Host::Ip(ip)) if ip.is_unspecified() => true,
            (Host::Localhost, Host::Ip(ip)) | (Host::Ip(ip), Host::Localhost) => {
                ip == Ipv4Addr::LOCALHOST || ip == Ipv6Addr::LOCALHOST
            }
            _ => self == other,
        }
    }
}
