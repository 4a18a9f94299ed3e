//! Loopback ports that stay free between being chosen and being listened on.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use psmr_runtime::limits::WORKERS_MAX;
use socket2::{Domain, Socket, Type};

use crate::error::{Context, Error};

/// A block has a port for each worker of a node.
const BLOCK_PORTS: u16 = WORKERS_MAX as u16;

/// Most services' customary ports lie below this one.
const LOWEST_PORT: u16 = 10_240;

/// How long a port that is in use may take to come free.
const PORT_WAIT: Duration = Duration::from_secs(1);
const PORT_RETRY: Duration = Duration::from_millis(10);

/// Consecutive TCP ports that no other `PortBlock` on this host has, in whatever process.
#[derive(Debug)]
pub struct PortBlock {
    first: u16,
    /// The UDP port numbered `first`. It leaves the TCP ports to the server, also across a restart,
    /// and the kernel frees it however this process ends.
    _lock: UdpSocket,
}

impl PortBlock {
    /// Finds a free block.
    pub fn reserve() -> Result<PortBlock, Error> {
        let mut firsts: Vec<u16> =
            (LOWEST_PORT..=u16::MAX).step_by(usize::from(BLOCK_PORTS)).collect();
        fastrand::shuffle(&mut firsts);
        // Any outgoing connection may take an ephemeral port, so those are the last resort.
        let ephemeral = ephemeral_ports().unwrap_or(32_768..=60_999);
        firsts.sort_by_key(|&first| block(first).any(|port| ephemeral.contains(&port)));

        let reserved = firsts.into_iter().find_map(|first| PortBlock::claim(first).ok());
        reserved.ok_or(io::ErrorKind::AddrInUse).trying_to("find free loopback ports")
    }

    pub(crate) fn claim(first: u16) -> io::Result<PortBlock> {
        PortBlock::claim_range(block(first))
    }

    pub(crate) fn claim_range(mut ports: RangeInclusive<u16>) -> io::Result<PortBlock> {
        let first = *ports.start();
        let lock = UdpSocket::bind((Ipv4Addr::LOCALHOST, first))?;
        ports.try_for_each(check_free)?;
        Ok(PortBlock { first, _lock: lock })
    }

    /// The lowest of the ports.
    pub fn first(&self) -> u16 {
        self.first
    }
}

/// Like [`check_free`], but allows for a node that has just ended: its ring holds the port until the
/// kernel has taken the ring down.
pub(crate) fn wait_free(port: u16) -> io::Result<()> {
    let started = Instant::now();
    while check_free(port).is_err() && started.elapsed() < PORT_WAIT {
        thread::sleep(PORT_RETRY);
    }
    check_free(port)
}

/// Fails if a server could not listen on `port` of the loopback address.
fn check_free(port: u16) -> io::Result<()> {
    // This socket never listens: a child that another thread is forking holds it for a moment
    // longer, and would keep the server from the port.
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into())
}

fn block(first: u16) -> RangeInclusive<u16> {
    first..=first.saturating_add(BLOCK_PORTS - 1)
}

fn ephemeral_ports() -> Option<RangeInclusive<u16>> {
    let text = fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").ok()?;
    let mut ends = text.split_whitespace().map(|end| end.parse().ok());
    Some(ends.next()??..=ends.next()??)
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn a_block_is_held_against_others_but_open_to_its_server() {
        let held = PortBlock::reserve().unwrap();
        assert!(PortBlock::claim(held.first()).is_err());

        let _server = TcpListener::bind((Ipv4Addr::LOCALHOST, held.first())).unwrap();
        assert!(check_free(held.first()).is_err());
        assert!(check_free(held.first() + 1).is_ok());
    }
}
