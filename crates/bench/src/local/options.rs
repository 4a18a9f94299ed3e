//! The description of a local cluster, and the cluster file that follows from it.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Command;

use psmr_runtime::limits::{NODES_MAX, WORKERS_MAX};
use psmr_runtime::{Cluster, Io, Storage};

use super::Network;
use crate::error::{Context, Error, check_range};
use crate::ports::{self, PortBlock};

/// Where Redis clients look unless told otherwise.
const REDIS_PORT: u16 = 6379;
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

    /// Each node's first port, and what holds the ports that were chosen here.
    pub(super) fn ports(&self) -> Result<(Vec<u16>, Vec<PortBlock>), Error> {
        let firsts: Vec<u16> = match (self.first_port, self.earlier_cluster()?) {
            (Some(first), _) => {
                let further = (self.nodes * self.workers - 1) as u16;
                check_range("the first port", first, 1, u16::MAX - further)?;
                (first..=first + further).step_by(self.workers).collect()
            }
            (None, Some(earlier)) => earlier.nodes.iter().map(|node| node.address.port()).collect(),
            (None, None) => {
                let blocks: Vec<_> =
                    (0..self.nodes).map(|_| PortBlock::reserve()).collect::<Result<_, _>>()?;
                return Ok((blocks.iter().map(PortBlock::first).collect(), blocks));
            }
        };
        // The nodes would find this out too, but by then an earlier cluster on these ports has lost
        // its file, and may have answered for the new one that it is ready.
        for port in firsts.iter().flat_map(|&first| (first..=u16::MAX).take(self.workers)) {
            ports::wait_free(port).trying_to(format_args!("listen on 127.0.0.1:{port}"))?;
        }
        let blocks = firsts.iter().flat_map(|&first| PortBlock::claim(first)).collect();
        Ok((firsts, blocks))
    }

    /// Each node's port for Redis clients, given its first port. What holds them is added to `held`.
    pub(super) fn redis_ports(
        &self,
        firsts: &[u16],
        held: &mut Vec<PortBlock>,
    ) -> Result<Vec<u16>, Error> {
        let Some(choice) = self.redis else { return Ok(Vec::new()) };
        let spare = PortBlock::reserve()?;
        let is_wanted = |port: &u16| {
            let is_workers = |&first: &u16| usize::from(port.wrapping_sub(first)) < self.workers;
            choice == RedisPorts::Customary && !firsts.iter().any(is_workers)
        };
        let mut ports = Vec::new();
        for index in 0..self.nodes as u16 {
            let wanted = Some(REDIS_PORT + index).filter(is_wanted);
            let claimed = wanted.and_then(|port| PortBlock::claim_range(port..=port).ok());
            ports.push(claimed.as_ref().map_or(spare.first() + index, PortBlock::first));
            held.extend(claimed);
        }
        held.push(spare);
        Ok(ports)
    }

    /// The cluster whose data is in `dir`, and which is about to come back.
    fn earlier_cluster(&self) -> Result<Option<Cluster>, Error> {
        let earlier = Cluster::load(self.config()).ok().filter(|earlier| {
            [earlier.storage, self.storage] == [Storage::Disk; 2]
                && earlier.nodes.iter().any(|node| node.dir.exists())
        });
        match earlier.as_ref().map(|earlier| (earlier.nodes.len(), earlier.workers)) {
            Some((nodes, workers)) if (nodes, workers) != (self.nodes, self.workers) => {
                Err(Error::Invalid(format!(
                    "{} holds the data of a cluster with nodes = {nodes} and workers = {workers}; \
                     ask for the same, choose another folder, or delete this one",
                    self.dir.display()
                )))
            }
            _ => Ok(earlier),
        }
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
            lines.extend(self.roles.get(index).map(|role| format!("role = \"{}\"", role.name())));
        }
        lines.join("\n") + "\n"
    }
}

impl Role {
    /// The word that the cluster file has for it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Role::Both => "both",
            Role::Acceptor => "acceptor",
            Role::Replica => "replica",
        }
    }
}

/// The word that the cluster file has for it.
pub(crate) fn storage_name(storage: Storage) -> &'static str {
    match storage {
        Storage::Disk => "disk",
        Storage::Memory => "memory",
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
    use std::net::TcpListener;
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

    #[test]
    fn a_cluster_with_data_keeps_its_ports_and_its_shape() {
        let dir = tempfile::TempDir::new().unwrap();
        let options = LocalOptions::new("psmr", dir.path());
        let (ports, _held) = options.ports().unwrap();
        std::fs::write(options.config(), options.cluster_file(&ports, &[], false)).unwrap();
        assert_ne!(options.ports().unwrap().0, ports);

        std::fs::create_dir_all(dir.path().join("data/b")).unwrap();
        assert_eq!(options.ports().unwrap().0, ports);
        let larger = LocalOptions { nodes: 5, ..options };
        assert!(larger.ports().unwrap_err().to_string().contains("with nodes = 3 and workers = 2"));
        assert_eq!(LocalOptions { storage: Storage::Memory, ..larger }.ports().unwrap().0.len(), 5);
    }

    #[test]
    fn given_ports_must_exist_and_be_free() {
        let block = PortBlock::reserve().unwrap();
        let first = block.first();
        let from = |port| LocalOptions {
            workers: 2,
            first_port: Some(port),
            ..LocalOptions::new("psmr", ".")
        };
        assert_eq!(from(first).ports().unwrap().0, [first, first + 2, first + 4]);
        assert!(matches!(from(0).ports(), Err(Error::Invalid(_))));
        assert!(matches!(from(65_531).ports(), Err(Error::Invalid(_))));

        let _taken = TcpListener::bind(("127.0.0.1", first + 5)).unwrap();
        let message = from(first).ports().unwrap_err().to_string();
        assert!(message.contains(&format!(":{}: Address already in use", first + 5)), "{message}");
    }
}
