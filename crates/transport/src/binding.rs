//! Tying a transport to an address, an interface and a queue.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;

use socket2::{Domain, SockAddr, Socket, Type};

use crate::Io;
use crate::interface::{self, Interface};

static UNBOUND: Binding =
    Binding { address: None, interface: None, queue: None, local_ports: None };

/// Where a transport's listeners and outgoing connections live. The default leaves all to the
/// kernel.
///
/// What no interface but another could reach is exempt, and left to the kernel: loopback, the
/// host's own addresses, the neighbours on its other networks, and listeners on other addresses.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Binding {
    /// The source of outgoing connections, and what a listener on `0.0.0.0` or `[::]` takes.
    pub address: Option<IpAddr>,
    /// The only interface to send and receive on, whatever the routing table prefers.
    pub interface: Option<String>,
    /// The interface's queue. AF_XDP binds to it, or to queue 0 if none is given.
    ///
    /// A kernel socket cannot choose its queue: steer by port, and check with
    /// [`Transport::arrivals`](crate::Transport::arrivals).
    pub queue: Option<u32>,
    /// The source ports of outgoing connections, by which their answers can be steered to `queue`.
    pub local_ports: Option<RangeInclusive<u16>>,
}

impl Binding {
    /// The same with another [`address`](Self::address).
    #[must_use]
    pub fn with_address(self, address: IpAddr) -> Self {
        Self { address: Some(address), ..self }
    }

    /// The same with another [`interface`](Self::interface).
    #[must_use]
    pub fn with_interface(self, interface: &str) -> Self {
        Self { interface: Some(interface.to_owned()), ..self }
    }

    /// The same with another [`queue`](Self::queue).
    #[must_use]
    pub fn with_queue(self, queue: u32) -> Self {
        Self { queue: Some(queue), ..self }
    }

    /// The same with another [`local_ports`](Self::local_ports).
    #[must_use]
    pub fn with_local_ports(self, local_ports: RangeInclusive<u16>) -> Self {
        Self { local_ports: Some(local_ports), ..self }
    }

    /// Refuses what could never work, and returns the interface.
    pub(crate) fn check(&self, io: Io) -> io::Result<Option<Interface>> {
        let invalid = |cause: String| Err(io::Error::new(ErrorKind::InvalidInput, cause));
        if let Some(ports) = self.local_ports.as_ref().filter(|it| it.is_empty() || it.contains(&0))
        {
            return invalid(format!("the local ports {ports:?} are not a range within 1..=65535"));
        }
        if let Some(address) = self.address {
            let local = SocketAddr::new(address, 0);
            Socket::new(Domain::for_address(local), Type::STREAM, None)
                .and_then(|probe| probe.bind(&local.into()))
                .map_err(|it| {
                    io::Error::new(it.kind(), format!("cannot bind to {address}: {it}"))
                })?;
        }
        let interface = self.interface.as_deref().map(Interface::find).transpose()?;
        match (self.queue, &interface) {
            (Some(queue), None) => invalid(format!("queue {queue} needs an interface")),
            (Some(queue), Some(Interface { name, receive_queues, .. }))
                if queue >= *receive_queues =>
            {
                invalid(format!("{name} has no queue {queue}: its last is {}", receive_queues - 1))
            }
            (Some(queue), Some(found)) if io != Io::Xdp => {
                if let Err(error) = found.check_steering() {
                    tracing::warn!(
                        "packets for queue {queue} of {} arrive on any: {error}",
                        found.name
                    );
                }
                Ok(interface)
            }
            _ => Ok(interface),
        }
    }

    /// What holds for dialling `peer`. No interface leads to the others' addresses or networks.
    pub(crate) fn towards(&self, peer: IpAddr) -> &Binding {
        let is_beside = |name| !peer.is_loopback() && interface::is_beside(name, peer);
        if self.interface.as_deref().is_some_and(is_beside) { &UNBOUND } else { self }
    }

    /// What holds for listening on `ip`.
    pub(crate) fn at(&self, ip: IpAddr) -> &Binding {
        if self.address.is_none_or(|own| own == ip) { self } else { &UNBOUND }
    }

    /// Whether the connection's packets come through the interface, if there is one.
    pub(crate) fn carries(&self, connection: &Socket) -> bool {
        let ip = |end: io::Result<SockAddr>| Some(end.ok()?.as_socket()?.ip());
        self.interface.is_none()
            || connection.device().is_ok_and(|device| device.is_some())
                && ip(connection.peer_addr()).is_some_and(|peer| {
                    peer.is_loopback() || Some(peer) != ip(connection.local_addr())
                })
    }

    fn covers(&self, ip: IpAddr) -> bool {
        !ip.is_loopback() || self.address.is_some_and(|own| own.is_loopback())
    }

    /// Ties a socket that listens on `ip`, or dials it, to the interface.
    pub(crate) fn confine(&self, socket: &Socket, ip: IpAddr) -> io::Result<()> {
        match &self.interface {
            Some(name) if self.covers(ip) => socket.bind_device(Some(name.as_bytes())),
            _ => Ok(()),
        }
    }

    pub(crate) fn listening_address(&self, asked: SocketAddr) -> SocketAddr {
        let own = self.address.filter(|_| asked.ip().is_unspecified());
        own.map_or(asked, |ip| SocketAddr::new(ip, asked.port()))
    }

    /// Calls `attempt` with each local address for dialling `peer`, until one is not taken.
    pub(crate) fn try_sources<T>(
        &self,
        peer: SocketAddr,
        mut attempt: impl FnMut(SocketAddr) -> io::Result<T>,
    ) -> io::Result<T> {
        let ip = match self.address.filter(|_| self.covers(peer.ip())) {
            Some(own) if own.is_ipv4() == peer.is_ipv4() => own,
            Some(own) => {
                let cause = format!("{peer} cannot be reached from {own}, of another IP version");
                return Err(io::Error::new(ErrorKind::InvalidInput, cause));
            }
            None if peer.is_ipv4() => Ipv4Addr::UNSPECIFIED.into(),
            None => Ipv6Addr::UNSPECIFIED.into(),
        };
        let Some(ports) = &self.local_ports else { return attempt(SocketAddr::new(ip, 0)) };
        // Not `IP_LOCAL_PORT_RANGE`, which works only within the host's ephemeral ports. The random
        // start avoids ports that the peer remembers from before a restart.
        let start = fastrand::u16(ports.clone());
        for port in (start..=*ports.end()).chain(*ports.start()..start) {
            match attempt(SocketAddr::new(ip, port)) {
                Err(it)
                    if matches!(it.kind(), ErrorKind::AddrInUse | ErrorKind::AddrNotAvailable) => {}
                result => return result,
            }
        }
        let cause = format!("none of the local ports {ports:?} is free on {ip}");
        Err(io::Error::new(ErrorKind::AddrInUse, cause))
    }
}
