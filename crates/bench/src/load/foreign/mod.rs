//! The way to other stores, so that they get the same keys and values, and the same checks.

mod etcd;
mod redis;

use std::io::{self, ErrorKind, Read, Write};
use std::marker::PhantomData;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use psmr_kvstore::Reply;
use psmr_local::{Context, Error, interrupt};

use super::clients::{Outcome, World};
use super::driver::Answer;
use super::requests::{Kind, Request, value};
use super::server::{Server, Terms};
use super::tally::Tally;
use crate::options::Parameters;

/// For each load thread. Redis reads 16 KiB from each between two syncs, so one would hold it back.
const CONNECTIONS: usize = 10;

const READ_BYTES: usize = 64 << 10;

/// Another store, and where it listens. It takes reads and updates.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Foreign {
    Redis(SocketAddr),
    Etcd(SocketAddr),
}

impl Foreign {
    pub(crate) fn load_keys(self, parameters: &Parameters) -> Result<(), Error> {
        match self {
            Foreign::Redis(at) => Speaking::<redis::Resp>::at(at).load_keys(parameters),
            Foreign::Etcd(at) => Speaking::<etcd::Grpc>::at(at).load_keys(parameters),
        }
    }

    /// See [`Load::round`](super::Load::round).
    pub(crate) fn round<T>(
        self,
        parameters: &Parameters,
        observe: impl Fn() -> T,
    ) -> Result<(Tally, [T; 2]), Error> {
        match self {
            Foreign::Redis(at) => Speaking::<redis::Resp>::at(at).round(parameters, observe),
            Foreign::Etcd(at) => Speaking::<etcd::Grpc>::at(at).round(parameters, observe),
        }
    }
}

/// A read, or with a value a write.
#[derive(Clone, Copy, Debug)]
struct Call {
    tag: u64,
    key: [u8; 8],
    value: Option<[u8; 8]>,
}

/// The reply as our store would give it, or else what came instead.
type Said = Result<Reply, String>;

impl Answer for Said {
    fn answers(&self, request: Request) -> bool {
        self.as_ref().is_ok_and(|reply| request.accepts(&Ok(reply.clone())))
    }

    fn refusal(&self) -> Option<String> {
        self.as_ref().err().map(ToString::to_string)
    }
}

/// The client's side of one connection, without I/O.
trait Protocol: Sized {
    fn open(output: &mut Vec<u8>) -> Self;

    fn call(&mut self, call: Call, output: &mut Vec<u8>);

    /// Takes the first message of `input` if it is whole, and returns its length.
    fn take(
        &mut self,
        input: &[u8],
        output: &mut Vec<u8>,
        deliver: &mut impl FnMut(u64, Said),
    ) -> io::Result<Option<usize>>;
}

fn malformed(what: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("the server sent {what}"))
}

struct Speaking<P>(SocketAddr, PhantomData<fn() -> P>);

impl<P> Speaking<P> {
    fn at(address: SocketAddr) -> Self {
        Speaking(address, PhantomData)
    }
}

impl<P: Protocol> Server for Speaking<P> {
    /// etcd refuses more once 5,000 are waiting.
    const LOADING_WINDOW: usize = 4096;

    fn connect(&self, terms: Terms) -> Result<impl World, Error> {
        let links: io::Result<_> = (0..CONNECTIONS).map(|_| Link::<P>::open(self.0)).collect();
        Ok(Links {
            links: links.trying_to(format_args!("connect to {}", self.0))?,
            terms,
            sent: 0,
            unanswered: 0,
            heard_at: Instant::now(),
            salts: fastrand::Rng::new(),
            buffer: vec![0; READ_BYTES],
        })
    }
}

struct Links<P> {
    links: Vec<Link<P>>,
    terms: Terms,
    sent: usize,
    unanswered: usize,
    /// When a reply last came, or none was owed.
    heard_at: Instant,
    salts: fastrand::Rng,
    buffer: Vec<u8>,
}

impl<P: Protocol> World for Links<P> {
    type Reply = Said;

    fn now(&self) -> u64 {
        self.terms.origin.elapsed().as_nanos() as u64
    }

    fn send(&mut self, Request { kind, key }: Request, tag: u64) -> Outcome<()> {
        // Neighbours in time share a connection, so that they share a message too.
        let turn = self.sent / self.terms.window.div_ceil(CONNECTIONS);
        let Link { protocol, output, .. } = &mut self.links[turn % CONNECTIONS];
        let value = (kind != Kind::Read).then(|| value(key, self.salts.u32(..)));
        protocol.call(Call { tag, key: key.to_be_bytes(), value }, output);
        self.sent += 1;
        self.unanswered += 1;
        Ok(())
    }

    fn poll(
        &mut self,
        timeout: Duration,
        mut deliver: impl FnMut(u64, Outcome<Said>),
    ) -> io::Result<()> {
        interrupt::check().map_err(io::Error::other)?;
        self.links.iter_mut().try_for_each(Link::flush)?;
        let mut answered = 0;
        for index in self.wait(timeout)? {
            self.links[index].receive(&mut self.buffer, &mut |tag, said| {
                answered += 1;
                deliver(tag, Ok(said));
            })?;
        }
        self.unanswered -= answered;
        if answered > 0 || self.unanswered == 0 {
            self.heard_at = Instant::now();
        } else if self.heard_at.elapsed() > self.terms.timeout {
            let cause = format!("no answer within {:?}", self.terms.timeout);
            return Err(io::Error::new(ErrorKind::TimedOut, cause));
        }
        Ok(())
    }
}

impl<P> Links<P> {
    /// The indices of the links that are ready.
    fn wait(&self, timeout: Duration) -> io::Result<Vec<usize>> {
        let mut sockets = Vec::from_iter(self.links.iter().map(|link| {
            let room = if link.output.is_empty() { PollFlags::empty() } else { PollFlags::POLLOUT };
            PollFd::new(link.stream.as_fd(), PollFlags::POLLIN | room)
        }));
        match poll(&mut sockets, PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX)) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        Ok((0..sockets.len()).filter(|&index| sockets[index].any() != Some(false)).collect())
    }
}

struct Link<P> {
    stream: TcpStream,
    protocol: P,
    input: Vec<u8>,
    output: Vec<u8>,
}

impl<P: Protocol> Link<P> {
    fn open(address: SocketAddr) -> io::Result<Self> {
        let (stream, mut output) = (TcpStream::connect(address)?, Vec::new());
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        Ok(Link { stream, protocol: P::open(&mut output), input: Vec::new(), output })
    }

    fn flush(&mut self) -> io::Result<()> {
        if !self.output.is_empty() {
            let written = unless_blocked(self.stream.write(&self.output))?;
            self.output.drain(..written.unwrap_or(0));
        }
        Ok(())
    }

    fn receive(
        &mut self,
        buffer: &mut [u8],
        deliver: &mut impl FnMut(u64, Said),
    ) -> io::Result<()> {
        match unless_blocked(self.stream.read(buffer))? {
            Some(0) => return Err(io::Error::other("the server closed the connection")),
            read => self.input.extend_from_slice(&buffer[..read.unwrap_or(0)]),
        }
        let mut taken = 0;
        while let Some(bytes) =
            self.protocol.take(&self.input[taken..], &mut self.output, deliver)?
        {
            taken += bytes;
        }
        self.input.drain(..taken);
        Ok(())
    }
}

fn unless_blocked(outcome: io::Result<usize>) -> io::Result<Option<usize>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        outcome => outcome.map(Some),
    }
}
