//! The description of a local cluster, and the cluster file that follows from it.

use std::path::PathBuf;

use psmr_runtime::limits::{NODES_MAX, WORKERS_MAX};
use psmr_runtime::{Cluster, Io};

use crate::error::{Context, Error, check_range};
use crate::ports::{self, PortBlock};

/// A cluster to run on this host.
#[derive(Clone, Debug)]
pub struct LocalOptions {
    /// The `psmr` program.
    pub binary: PathBuf,
    /// Where `cluster.toml`, the logs and the nodes' data go. It is created if need be.
    pub dir: PathBuf,
    /// How many nodes there are. They are named a, b, c and so on.
    pub nodes: usize,
    /// Workers on each node.
    pub workers: usize,
    /// The transport's back end.
    pub io: Io,
    /// The first of `nodes * workers` consecutive ports. Without it, free ports are chosen.
    pub first_port: Option<u16>,
    /// More top-level lines for the cluster file, such as `reads = "ordered"`.
    pub extra_lines: Vec<String>,
    /// The roles of the first nodes. The others are [`Role::Both`].
    pub roles: Vec<Role>,
    /// Where the nodes' standard error goes.
    pub logs: Logs,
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
            dir: dir.into(),
            nodes: 3,
            workers: Cluster::default().workers,
            io: Io::Auto,
            first_port: None,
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

    /// Each node's first port, and what holds the ports that were chosen here.
    pub(super) fn ports(&self) -> Result<(Vec<u16>, Vec<PortBlock>), Error> {
        let Some(first) = self.first_port else {
            let blocks: Vec<_> =
                (0..self.nodes).map(|_| PortBlock::reserve()).collect::<Result<_, _>>()?;
            return Ok((blocks.iter().map(PortBlock::first).collect(), blocks));
        };
        let further = (self.nodes * self.workers - 1) as u16;
        check_range("the first port", first, 1, u16::MAX - further)?;
        let all = first..=first + further;
        // The nodes would find this out too, but by then an earlier cluster on these ports has lost
        // its file, and may have answered for the new one that it is ready.
        for port in all.clone() {
            ports::wait_free(port).trying_to(format_args!("listen on 127.0.0.1:{port}"))?;
        }
        Ok((all.step_by(self.workers).collect(), Vec::new()))
    }

    pub(super) fn cluster_file(&self, ports: &[u16]) -> String {
        let mut lines =
            vec![format!("workers = {}", self.workers), format!("io = \"{}\"", self.io)];
        lines.extend_from_slice(&self.extra_lines);
        for (index, port) in ports.iter().enumerate() {
            lines.push("\n[[node]]".into());
            lines.push(format!("name = \"{}\"", node_name(index)));
            lines.push(format!("address = \"127.0.0.1:{port}\""));
            match self.roles.get(index) {
                None | Some(Role::Both) => {}
                Some(Role::Acceptor) => lines.push("role = \"acceptor\"".into()),
                Some(Role::Replica) => lines.push("role = \"replica\"".into()),
            }
        }
        lines.join("\n") + "\n"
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
        let text = options.cluster_file(&[7400, 7403, 7406]);
        let cluster = Cluster::parse(&text, Path::new(".")).unwrap();

        assert_eq!((cluster.workers, cluster.io), (3, Io::Epoll));
        assert_eq!(cluster.settings::<Settings>().unwrap().layout, Layout::Shared);
        let nodes: Vec<_> = cluster.nodes.iter().map(|node| (&*node.name, node.replica)).collect();
        assert_eq!(nodes, [("a", false), ("b", true), ("c", true)]);
        assert_eq!(cluster.acceptors[0], [0, 2]);
        assert_eq!([25, 26, 31].map(node_name), ["z", "aa", "af"]);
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
