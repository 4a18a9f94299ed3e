//! Limits and signals belong to the whole process, so these cases run one after the other.

#![allow(unsafe_code)]

use std::fs::File;
use std::iter;
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::unistd::{Uid, setuid};
use psmr_transport::{ConnectionId, Event, Io, Options, Transport};

#[test]
fn an_ordinary_process_with_tight_limits() {
    lower(Resource::RLIMIT_NOFILE, 256);
    lower(Resource::RLIMIT_MEMLOCK, 8 << 20);
    // Root is exempt from the limit on locked memory.
    if Uid::effective().is_root() {
        setuid(Uid::from_raw(65534)).unwrap();
    }
    // SAFETY: The default disposition runs no handler.
    unsafe { signal(Signal::SIGPIPE, SigHandler::SigDfl) }.unwrap();

    let rings: Vec<_> = (0..32).map(|_| listening(Io::Uring)).collect();
    drop(rings);
    for io in [Io::Uring, Io::Epoll] {
        a_listener_outlives_a_lack_of_descriptors(io);
        a_broken_pipe_raises_no_signal(io);
    }
}

fn lower(resource: Resource, limit: u64) {
    let (_, hard) = getrlimit(resource).unwrap();
    setrlimit(resource, limit.min(hard), hard).unwrap();
}

fn listening(io: Io) -> (Box<dyn Transport>, SocketAddr) {
    let mut transport = psmr_transport::open(Options::default().with_io(io)).unwrap();
    let address = transport.listen(([127, 0, 0, 1], 0).into()).unwrap();
    (transport, address)
}

fn accept(transport: &mut dyn Transport) -> ConnectionId {
    let (start, mut accepted) = (Instant::now(), None);
    while accepted.is_none() {
        assert!(start.elapsed() < Duration::from_secs(30));
        let polled = transport.poll(Duration::from_secs(30), &mut |_, event| {
            if let Event::Accepted { connection, .. } = event {
                accepted = Some(connection);
            }
        });
        polled.unwrap();
    }
    accepted.unwrap()
}

fn a_listener_outlives_a_lack_of_descriptors(io: Io) {
    let (mut transport, address) = listening(io);
    let _waiting = TcpStream::connect(address).unwrap();
    let hoard: Vec<_> = iter::from_fn(|| File::open("/dev/null").ok()).collect();
    let start = Instant::now();
    for _ in 0..10 {
        transport.poll(Duration::from_secs(30), &mut |_, event| panic!("{event:?}")).unwrap();
    }
    assert!(start.elapsed() >= Duration::from_millis(100), "{io} spins");
    drop(hoard);
    accept(&mut *transport);
}

fn a_broken_pipe_raises_no_signal(io: Io) {
    let (mut transport, address) = listening(io);
    drop(TcpStream::connect(address).unwrap());
    let connection = accept(&mut *transport);
    // Paused, so that it is a send that finds the peer gone.
    transport.pause(connection);
    while transport.send(connection, &[b"anyone?"]).is_ok() {
        transport.poll(Duration::from_millis(1), &mut |_, _| {}).unwrap();
    }
}
