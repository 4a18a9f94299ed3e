//! This release works with the next, which is played by relays that add to all that they pass on.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use psmr_runtime::testing::PATIENCE;
use psmr_runtime::{Client, ClientOptions, Cluster, Node, admin};

use crate::new::old::{Bank, Command};
use crate::{STORAGES, start};

/// `Paxos`, `Serve`, `Submit`, `Read`, `Replies` and `Chunk`, whose ends are taken by payloads.
const KINDS_WITH_PAYLOAD: [u8; 6] = [3, 4, 7, 8, 12, 17];
const LATER_KIND: &[u8] = b"\xf0\x07 a frame of a later kind";

fn read_frame(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    stream.read_exact(&mut length)?;
    let mut frame = vec![0; u32::from_le_bytes(length) as usize];
    stream.read_exact(&mut frame).map(|()| frame)
}

fn framed(frame: &[u8]) -> Vec<u8> {
    [&(frame.len() as u32).to_le_bytes(), frame].concat()
}

/// Passes frames on as a later release might have written them.
fn pass_on(mut from: TcpStream, mut to: TcpStream) {
    while let Ok(mut frame) = read_frame(&mut from) {
        if frame.starts_with(b"psmr") {
            frame[5] += 1;
        }
        if !KINDS_WITH_PAYLOAD.contains(&frame[0]) {
            frame.extend(b"a later field");
        }
        if to.write_all(&[framed(&frame), framed(LATER_KIND)].concat()).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}

/// Listens at one address, and relays to another until it is dropped.
struct Relay(SocketAddr, Arc<AtomicBool>);

impl Relay {
    fn start(at: SocketAddr, target: SocketAddr) -> Self {
        let (listener, relay) = (TcpListener::bind(at).unwrap(), Self(at, Arc::default()));
        let is_over = relay.1.clone();
        thread::spawn(move || {
            for caller in listener.incoming().flatten().take_while(|_| !is_over.load(Relaxed)) {
                let Ok(callee) = TcpStream::connect(target) else { continue };
                for (from, to) in [(&caller, &callee), (&callee, &caller)] {
                    let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    to.set_nodelay(true).unwrap();
                    thread::spawn(move || pass_on(from, to));
                }
            }
        });
        relay
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.1.store(true, Relaxed);
        let _ = TcpStream::connect(self.0);
    }
}

fn socket_of(cluster: &Cluster, node: usize, worker: usize) -> SocketAddr {
    cluster.nodes[node].worker_address(worker).to_string().parse().unwrap()
}

/// The same cluster behind relays, and those.
fn behind_relays(cluster: &Cluster) -> (Cluster, Vec<Relay>) {
    let (mut relayed, mut relays) = (cluster.clone(), Vec::new());
    for node in 0..cluster.nodes.len() {
        let address = &mut relayed.nodes[node].address;
        *address = address.with_port(address.port() + 1000);
        let ends = |worker| (socket_of(&relayed, node, worker), socket_of(cluster, node, worker));
        relays.extend((0..cluster.workers).map(ends).map(|(at, to)| Relay::start(at, to)));
    }
    (relayed, relays)
}

#[test]
fn nodes_clients_and_tools_pass_over_what_a_later_release_adds() {
    for storage in STORAGES {
        let mut nodes = start(storage);
        let (relayed, _relays) = behind_relays(nodes.cluster());
        // This node's control thread goes by its file, and so through the relays.
        let mut file = relayed.clone();
        file.nodes[2] = nodes.cluster().nodes[2].clone();
        nodes.stop("c");
        let _c = Node::start(&file, "c", Bank).unwrap();
        nodes.wait_ready();

        let options = ClientOptions::default().with_timeout(PATIENCE);
        let client = Client::connect(&relayed, Bank, options).unwrap();
        assert_eq!(client.call(Command::Transfer { from: 7, to: 8, amount: 1 }), Ok(Ok(99)));
        assert_eq!(client.call(Command::Balance { account: 8 }), Ok(Ok(1)));
        let check = admin::check(&relayed, PATIENCE).unwrap();
        assert!(check.complete() && check.agree(), "{check:?}");
        assert!(admin::status(&relayed, PATIENCE).unwrap().nodes.iter().all(|node| node.up));
        let folder = tempfile::tempdir().unwrap();
        admin::backup(&relayed, &folder.path().join("backup"), PATIENCE, |_| ()).unwrap();
    }
}

#[test]
fn a_caller_without_a_common_protocol_is_told_so() {
    let nodes = start("memory");
    for (hello, expected) in [(b"psmr\x01\x07", "version 1"), (b"psmr\x03\x04", "version 3")] {
        let mut stream = TcpStream::connect(socket_of(nodes.cluster(), 0, 0)).unwrap();
        stream.write_all(&framed(hello)).unwrap();
        let refusal = String::from_utf8_lossy(&read_frame(&mut stream).unwrap()).into_owned();
        assert!(refusal.contains(&format!("the caller speaks protocol {expected}")), "{refusal}");
    }
}
