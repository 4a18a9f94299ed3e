//! Three members of etcd on this host.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use psmr_local::{Context, Error, PortBlock, Process, interrupt};
use tempfile::TempDir;

use crate::scratch;

pub(super) const PROGRAM: &str = "etcd";
pub(super) const MEMBERS: u16 = 3;

/// Its history grows with every update. On shared cores, the usual second of silence brings elections.
pub(super) const ARGUMENTS: &str = "--quota-backend-bytes 8589934592 --election-timeout 5000";

const START_TIMEOUT: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
const METRICS_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Etcd {
    members: Vec<Process>,
    /// Declared after `members`, as is `ports`, so that they outlast them.
    dir: TempDir,
    /// Each member's for clients, then each one's for its peers.
    ports: PortBlock,
}

impl Etcd {
    pub(super) fn start(parent: Option<&Path>) -> Result<Etcd, Error> {
        let (dir, ports) = (scratch::folder(parent)?, PortBlock::reserve()?);
        let mut etcd = Etcd { members: Vec::new(), dir, ports };
        for member in 0..MEMBERS {
            etcd.members.push(etcd.spawn(member).trying_to(format_args!("run {PROGRAM}"))?);
        }
        Ok(etcd)
    }

    /// Waits for one. Clients of any other member would pay for a detour.
    pub(super) fn leader(&mut self) -> Result<SocketAddr, Error> {
        let started = Instant::now();
        while started.elapsed() < START_TIMEOUT {
            self.check_running()?;
            let mut addresses = (0..MEMBERS).map(|member| self.address(member));
            if let Some(leader) = addresses.find(|&each| is_leader(each).unwrap_or(false)) {
                return Ok(leader);
            }
            interrupt::sleep_until(Instant::now() + RETRY_PAUSE)?;
        }
        Err(Error::Unavailable(format!("{PROGRAM} has no leader after {START_TIMEOUT:?}")))
    }

    pub(super) fn pids(&mut self) -> Vec<u32> {
        self.members.iter_mut().filter_map(Process::pid).collect()
    }

    fn check_running(&mut self) -> Result<(), Error> {
        (0..MEMBERS).try_for_each(|member| {
            let log = self.log(member);
            self.members[usize::from(member)].check_running(&name(member), &log)
        })
    }

    fn spawn(&self, member: u16) -> io::Result<Process> {
        let peers_url = |member| format!("http://{}", self.address(MEMBERS + member));
        let all = (0..MEMBERS).map(|each| format!("{}={}", name(each), peers_url(each)));
        let (clients, peers) = (format!("http://{}", self.address(member)), peers_url(member));
        let mut command = Command::new(PROGRAM);
        // It refuses an argument that an `ETCD_` variable gives as well.
        let settings = std::env::vars_os().map(|(name, _)| name);
        for setting in settings.filter(|name| name.as_encoded_bytes().starts_with(b"ETCD_")) {
            command.env_remove(setting);
        }
        command
            .args(["--name", &name(member), "--initial-cluster", &Vec::from_iter(all).join(",")])
            .args(["--listen-client-urls", &clients, "--advertise-client-urls", &clients])
            .args(["--listen-peer-urls", &peers, "--initial-advertise-peer-urls", &peers])
            .args(ARGUMENTS.split(' '))
            .current_dir(self.dir.path());
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(File::create(self.log(member))?);
        Process::spawn(command)
    }

    fn address(&self, index: u16) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.ports.first() + index).into()
    }

    fn log(&self, member: u16) -> PathBuf {
        self.dir.path().join(name(member) + ".log")
    }
}

fn name(member: u16) -> String {
    format!("{PROGRAM}{member}")
}

fn is_leader(address: SocketAddr) -> io::Result<bool> {
    let (mut stream, mut metrics) = (TcpStream::connect(address)?, String::new());
    stream.set_read_timeout(Some(METRICS_TIMEOUT))?;
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut metrics)?;
    Ok(metrics.lines().any(|line| line == "etcd_server_is_leader 1"))
}
