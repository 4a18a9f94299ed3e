//! A private network for a local cluster, whose links can be cut.
//!
//! Each node has a network namespace, and a veth pair to a bridge in one more, the hub. The
//! namespaces have no names and no link to the host's, so the kernel removes all of it however this
//! process ends.

use std::fs::File;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::panic::resume_unwind;
use std::process::{self, Command};
use std::{io, thread};

use nix::sched::{CloneFlags, setns, unshare};

use crate::error::{Context, Error};

/// An Ethernet address that nobody has. What is sent to it is lost without a word to the sender.
const NOWHERE: &str = "02:00:00:00:00:00";

#[derive(Debug)]
pub(crate) struct Network {
    hub: Namespace,
    nodes: Vec<Namespace>,
}

impl Network {
    pub(crate) fn new(nodes: usize) -> Result<Network, Error> {
        let hub = Namespace::new()?;
        hub.ip("link add bridge0 type bridge")?;
        hub.ip(&format!("address add {}/24 dev bridge0", Network::address(nodes)))?;
        hub.ip("link set bridge0 up")?;
        let attach = |node| {
            let namespace = Namespace::new()?;
            let path = format!("/proc/{}/fd/{}", process::id(), namespace.0.as_raw_fd());
            hub.ip(&format!("link add port{node} type veth peer name eth0 netns {path}"))?;
            hub.ip(&format!("link set port{node} master bridge0 up"))?;
            namespace.ip(&format!("address add {}/24 dev eth0", Network::address(node)))?;
            namespace.ip("link set eth0 up")?;
            Ok(namespace)
        };
        let nodes = (0..nodes).map(attach).collect::<Result<_, Error>>()?;
        Ok(Network { hub, nodes })
    }

    /// From a range that is set aside for benchmarks (RFC 2544).
    pub(super) fn address(node: usize) -> Ipv4Addr {
        Ipv4Addr::new(198, 18, 0, node as u8 + 1)
    }

    /// The namespace that reaches every node, whatever is cut.
    pub(crate) fn hub(&self) -> &Namespace {
        &self.hub
    }

    pub(crate) fn node(&self, node: usize) -> &Namespace {
        &self.nodes[node]
    }

    /// Drops every packet from one node's namespace to another's.
    pub(crate) fn cut(&self, from: usize, to: usize) -> Result<(), Error> {
        let to = Network::address(to);
        self.nodes[from].ip(&format!("neigh replace {to} lladdr {NOWHERE} dev eth0 nud permanent"))
    }

    /// Undoes every cut of packets from this node's namespace.
    pub(crate) fn mend(&self, from: usize) -> Result<(), Error> {
        self.nodes[from].ip("neigh flush dev eth0 nud permanent")
    }
}

#[derive(Debug)]
pub(crate) struct Namespace(File);

impl Namespace {
    fn new() -> Result<Namespace, Error> {
        let make = || {
            unshare(CloneFlags::CLONE_NEWNET)?;
            File::open("/proc/thread-self/ns/net")
        };
        let file = on_own_thread(make).trying_to("make a network namespace, which takes root")?;
        let namespace = Namespace(file);
        namespace.ip("link set lo up")?;
        Ok(namespace)
    }

    /// Does `work` on a thread in this namespace. The threads and children that it starts are too.
    pub(crate) fn run<T: Send>(
        &self,
        work: impl FnOnce() -> Result<T, Error> + Send,
    ) -> Result<T, Error> {
        on_own_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET).trying_to("enter a network namespace")?;
            work()
        })
    }

    fn ip(&self, arguments: &str) -> Result<(), Error> {
        self.run(|| {
            let output = Command::new("ip").args(arguments.split(' ')).output();
            let output = output.trying_to("run `ip` (on Debian, from the iproute2 package)")?;
            if output.status.success() {
                return Ok(());
            }
            let complaint = String::from_utf8_lossy(&output.stderr);
            Err(io::Error::other(complaint.trim())).trying_to(format_args!("run `ip {arguments}`"))
        })
    }
}

fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join().unwrap_or_else(|panic| resume_unwind(panic)))
}

#[cfg(test)]
mod tests {
    use std::env;
    use std::io::Write;
    use std::net::UdpSocket;
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_cut_drops_packets_one_way_until_it_is_mended() {
        let network = match Network::new(2) {
            Ok(network) => network,
            Err(error) if env::var_os("CI").is_some() => panic!("{error}"),
            // Unlike `eprintln!`, this is not captured by the test harness.
            Err(error) => return writeln!(io::stderr(), "skipped: {error}").unwrap(),
        };
        let place = |node| (Network::address(node), 7400);
        let sockets = [0, 1].map(|node| {
            network.node(node).run(|| UdpSocket::bind(place(node)).trying_to("bind")).unwrap()
        });
        let send = |from: usize, byte| sockets[from].send_to(&[byte], place(1 - from)).unwrap();
        let receive = |node: usize| {
            let mut byte = [0];
            sockets[node].set_read_timeout(Some(Duration::from_secs(60))).unwrap();
            sockets[node].recv(&mut byte).map(|_| byte[0]).unwrap()
        };
        send(0, 1);
        assert_eq!(receive(1), 1);

        network.cut(0, 1).unwrap();
        send(0, 2);
        send(1, 3);
        assert_eq!(receive(0), 3);

        network.mend(0).unwrap();
        send(0, 4);
        assert_eq!(receive(1), 4);
    }
}
