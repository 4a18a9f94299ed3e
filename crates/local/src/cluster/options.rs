//! The description of a local cluster, and the cluster file that follows from it.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Command;

use psmr_runtime::limits::{NODES_MAX, WORKERS_MAX};
use psmr_runtime::{Cluster, Io, Storage};

use crate::error::{Context, Error, check_range};
use crate::network::Network;

const TLS_DIR: &str = "tls";

/// A cluster to run on this host.
#[derive(Clone, Debug)]
pub struct LocalOptions {
    /// The `psmr` program.
    pub binary: PathBuf,
    /// The arguments with which it runs a node, before `--config` and `--name`.
    pub node_command: Vec<String>,
    /// Where `cluster.toml`, the logs and the nodes' data go. It is created if need be.
    pub dir: PathBuf,
    /// How many nodes there are. They are named a, b, c and so on.
    pub nodes: usize,
    /// Workers on each node.
    pub workers: usize,
    /// Where the nodes keep their data. On disk, a cluster that ran in `dir` before comes back, on
    /// its old ports unless `first_port` says otherwise.
    pub storage: Storage,
    /// The transport's back end.
    pub io: Io,
    /// The first of `nodes * workers` consecutive ports. Without it, free ports are chosen.
    pub first_port: Option<u16>,
    /// Where the nodes serve Redis clients, if they do.
    pub redis: Option<RedisPorts>,
    /// Whether the cluster uses TLS. Its certificates are made in `dir/tls`, unless that exists.
    pub tls: bool,
    /// More top-level lines for the cluster file, such as `reads = "ordered"`.
    pub extra_lines: Vec<String>,
    /// The roles of the first nodes. The others are [`Role::Both`].
    pub roles: Vec<Role>,
    /// Where the nodes' standard error goes.
    pub logs: Logs,
}

/// How the ports for Redis clients are chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RedisPorts {
    /// Any that are free.
    Any,
    /// 6379, 6380 and so on, and others in place of those that are taken.
    Customary,
}

/// What a node does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    /// Votes, and executes commands.
    #[default]
    Both,
    /// Only votes.
    Acceptor,
    /// Only executes commands.
    Replica,
}

/// Where the nodes' standard error goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Logs {
    /// To this process's standard error.
    Inherit,
    /// To `<name>.log` beside the cluster file. A restarted node appends.
    Files,
}

impl LocalOptions {
    /// Three nodes on free ports, with a log file each and the cluster file's defaults.
    pub fn new(binary: impl Into<PathBuf>, dir: impl Into<PathBuf>) -> LocalOptions {
        LocalOptions {
            binary: binary.into(),
            node_command: vec!["node".into()],
            dir: dir.into(),
            nodes: 3,
            workers: Cluster::default().workers,
            storage: Storage::Disk,
            io: Io::Auto,
            first_port: None,
            redis: None,
            tls: false,
            extra_lines: Vec::new(),
            roles: Vec::new(),
            logs: Logs::Files,
        }
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        check_range("nodes", self.nodes, 1, NODES_MAX)?;
        check_range("workers", self.workers, 1, WORKERS_MAX)?;
        check_range("the number of roles", self.roles.len(), 0, self.nodes)
    }

    pub(super) fn config(&self) -> PathBuf {
        self.dir.join("cluster.toml")
    }

    /// Has the program make the certificates that the cluster file calls for.
    pub(super) fn make_certificates(&self) -> Result<(), Error> {
        if !self.tls || self.dir.join(TLS_DIR).exists() {
            return Ok(());
        }
        let mut command = Command::new(&self.binary);
        let output = command.args(["cert", "init", "--config"]).arg(self.config()).output();
        let output = output.trying_to(format_args!("run {}", self.binary.display()))?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        let cause = complaint.trim().trim_start_matches("error: ");
        output.status.success().then_some(()).ok_or_else(|| Error::Invalid(cause.into()))
    }

    pub(super) fn cluster_file(
        &self,
        ports: &[u16],
        redis_ports: &[u16],
        in_network: bool,
    ) -> String {
        let mut lines = vec![
            format!("workers = {}", self.workers),
            format!("storage = \"{}\"", storage_name(self.storage)),
            format!("io = \"{}\"", self.io),
        ];
        lines.extend(in_network.then(|| "insecure = true".into()));
        lines.extend(self.tls.then(|| format!("tls.dir = \"{TLS_DIR}\"")));
        lines.extend_from_slice(&self.extra_lines);
        for (index, port) in ports.iter().enumerate() {
            lines.push("\n[[node]]".into());
            lines.push(format!("name = \"{}\"", node_name(index)));
            let host = if in_network { Network::address(index) } else { Ipv4Addr::LOCALHOST };
            lines.push(format!("address = \"{host}:{port}\""));
            lines.extend(redis_ports.get(index).map(|port| format!("redis = \"{host}:{port}\"")));
            if self.storage == Storage::Memory {
                // It is never made. A node in memory refuses one that an earlier run has filled.
                lines.push(format!("dir = \"unused/{}\"", node_name(index)));
            }
            lines.extend(self.roles.get(index).map(|role| format!("role = \"{}\"", role.name())));
        }
        lines.join("\n") + "\n"
    }
}

impl Role {
    /// The word that the cluster file has for it.
    pub fn name(self) -> &'static str {
        match self {
            Role::Both => "both",
            Role::Acceptor => "acceptor",
            Role::Replica => "replica",
        }
    }
}

/// The word that the cluster file has for it.
pub fn storage_name(storage: Storage) -> &'static str {
    match storage {
        Storage::Disk => "disk",
        _ => "memory",
    }
}

/// a to z, then aa, ab and so on.
fn node_name(index: usize) -> String {
    let mut name = (index / 26).checked_sub(1).map(node_name).unwrap_or_default();
    name.push(char::from(b'a' + (index % 26) as u8));
    name
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use psmr_kvstore::{Layout, Settings};

    use super::*;

    #[test]
    fn the_file_describes_the_cluster_that_was_asked_for() {
        let options = LocalOptions {
            workers: 3,
            io: Io::Epoll,
            extra_lines: vec![r#"kv.layout = "shared""#.into()],
            roles: vec![Role::Acceptor, Role::Replica],
            ..LocalOptions::new("psmr", ".")
        };
        let text = options.cluster_file(&[7400, 7403, 7406], &[6379, 6380, 6381], false);
        let cluster = Cluster::parse(&text, Path::new(".")).unwrap();

        assert_eq!((cluster.workers, cluster.io), (3, Io::Epoll));
        assert_eq!(cluster.settings::<Settings>().unwrap().layout, Layout::Shared);
        let nodes: Vec<_> = cluster.nodes.iter().map(|node| (&*node.name, node.replica)).collect();
        assert_eq!(nodes, [("a", false), ("b", true), ("c", true)]);
        assert_eq!(cluster.nodes[2].redis.as_ref().unwrap().to_string(), "127.0.0.1:6381");
        assert_eq!(cluster.acceptors[0], [0, 2]);
        assert_eq!([25, 26, 31].map(node_name), ["z", "aa", "af"]);
    }
}
