//! One unreplicated Redis.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use psmr_local::{Error, PortBlock, Process, interrupt};
use psmr_runtime::Storage;
use tempfile::TempDir;

use super::tools::{PATIENCE, Server, spawn, stopped};
use crate::scratch;

pub(crate) const PROGRAM: &str = "redis-server";
const HOST: &str = "127.0.0.1";

#[derive(Debug)]
pub(crate) struct Peer {
    process: Process,
    dir: TempDir,
    ports: PortBlock,
    /// Its arguments that say what it writes to the disk.
    pub(super) persistence: &'static str,
}

impl Peer {
    pub(crate) fn persistence(storage: Storage) -> &'static str {
        match storage {
            Storage::Disk => "--appendonly yes --appendfsync always",
            _ => "--appendonly no",
        }
    }

    /// Returns once it answers.
    pub(crate) fn start(storage: Storage, parent: Option<&Path>) -> Result<Peer, Error> {
        let (dir, ports) = (scratch::folder(parent)?, PortBlock::reserve()?);
        let persistence = Peer::persistence(storage);
        // The last argument is empty.
        let arguments = format!("--bind {HOST} --port {} {persistence} --save ", ports.first());
        let process = spawn(PROGRAM, &arguments, Stdio::null(), dir.path())?;
        let (mut peer, started) = (Peer { process, dir, ports, persistence }, Instant::now());
        loop {
            match peer.ask("ping") {
                Err(Error::Unavailable(_)) if started.elapsed() < PATIENCE => {
                    peer.check_running()?
                }
                answer => return answer.map(|_| peer),
            }
        }
    }

    pub(crate) fn socket(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.ports.first()).into()
    }

    pub(crate) fn pid(&mut self) -> Option<u32> {
        self.process.pid()
    }

    fn ask(&mut self, command: &str) -> Result<String, Error> {
        self.run_tool("redis-cli", command, Stdio::null(), PATIENCE)
    }
}

impl Server for Peer {
    fn address(&self) -> (&str, u16) {
        (HOST, self.ports.first())
    }

    fn dir(&self) -> &Path {
        self.dir.path()
    }

    fn check_running(&mut self) -> Result<(), Error> {
        self.process.exit_status().map_or(Ok(()), |_| Err(stopped(PROGRAM, self.dir())))
    }

    fn settle(&mut self) -> Result<(), Error> {
        let started = Instant::now();
        while started.elapsed() < PATIENCE {
            // Redis looks ten times a second whether a rewrite of its log is due.
            interrupt::sleep_until(Instant::now() + Duration::from_millis(200))?;
            if !self.ask("info persistence")?.contains("aof_rewrite_in_progress:1") {
                break;
            }
        }
        Ok(())
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.process.kill_group();
    }
}
