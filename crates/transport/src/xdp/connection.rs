//! One smoltcp connection, made to behave like a kernel socket.

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use smoltcp::iface::Interface;
use smoltcp::socket::tcp::{self, CongestionControl, SocketBuffer, State};
use smoltcp::time::Instant;
use socket2::Socket;

use super::clock::span;
use super::guarded::Guarded;
use super::queue::Transmitter;
use super::setup::Endpoint;
use super::steering::Claim;
use super::wire::{Segment, Wire};
use crate::ConnectionId;
use crate::driver::Completion;
use crate::frame::Chunk;
use crate::interface::Mac;

/// Each way. It is the most that needs no window scaling: with scaling, smoltcp rounds its window
/// so that it can shrink, and takes the one in its SYN for larger than its buffer.
pub(super) const BUFFER_BYTES: usize = 65535;
const KEEPALIVES_PER_SILENCE: u32 = 5;
/// A connection that could not send, for lack of frames, must not make the thread spin.
const TIMER_DELAY_MIN: Duration = Duration::from_millis(1);
const ARP_CHECK_INTERVAL: Duration = Duration::from_millis(5);

/// What tells connections apart, given our one address.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Flow {
    pub(super) port: u16,
    pub(super) peer: SocketAddrV4,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// The peer has until the deadline to finish its handshake.
    HalfOpen(Instant),
    /// The engine is about to adopt or detach it.
    Offered,
    Dialling(ConnectionId),
    Open(ConnectionId),
    /// Nothing more can be received, and the owner knows.
    Ended(ConnectionId),
    /// Detached, with until the deadline to send the rest.
    Orphan(Instant),
}

#[derive(Clone, Copy)]
pub(super) enum NextHop {
    /// The kernel has yet to find this neighbour.
    Sought(Ipv4Addr),
    Found(Mac),
}

pub(super) struct Connection {
    guarded: Guarded,
    pub(super) flow: Flow,
    pub(super) phase: Phase,
    next_hop: NextHop,
    /// The local port of a dialled connection: our claim, and a socket that keeps the kernel off it.
    pub(super) port: Option<(Claim, Socket)>,
    pub(super) receiving: bool,
    /// A send that waits for room.
    pub(super) blocked: Option<Chunk>,
    sent: Option<(Chunk, io::Result<usize>)>,
    /// Reported once, as the kernel does.
    failure: Option<io::Error>,
    /// When the peer last took bytes, or had none to take.
    progress_at: Instant,
    /// When it needs [`transmit`](Self::transmit), if nothing happens before.
    pub(super) timer: Option<Instant>,
    /// Whether it is in the stack's queue of that name.
    pub(super) due: bool,
    pub(super) reporting: bool,
}

impl Connection {
    pub(super) fn new(
        flow: Flow,
        phase: Phase,
        next_hop: NextHop,
        silence: Duration,
    ) -> Connection {
        let buffer = || SocketBuffer::new(vec![0; BUFFER_BYTES]);
        let mut socket = tcp::Socket::new(buffer(), buffer());
        socket.set_nagle_enabled(false);
        socket.set_congestion_control(CongestionControl::Reno);
        socket.set_timeout(Some(span(silence)));
        socket.set_keep_alive(Some(span(silence / KEEPALIVES_PER_SILENCE)));
        Connection {
            guarded: Guarded::new(socket),
            flow,
            phase,
            next_hop,
            port: None,
            receiving: false,
            blocked: None,
            sent: None,
            failure: None,
            progress_at: Instant::ZERO,
            timer: None,
            due: false,
            reporting: false,
        }
    }

    pub(super) fn socket(&mut self) -> &mut tcp::Socket<'static> {
        self.guarded.socket()
    }

    fn view(&self) -> &tcp::Socket<'static> {
        self.guarded.view()
    }

    /// Whether TCP has nothing more to do. A reset in the handshake leaves the socket listening.
    fn is_over(&self) -> bool {
        matches!(self.view().state(), State::Closed | State::Listen)
    }

    /// Whether the peer still takes the connection for open.
    pub(super) fn is_active(&self) -> bool {
        self.view().is_active()
    }

    /// Ends the connection, with a reset at the next [`transmit`](Self::transmit).
    fn fail(&mut self, error: io::Error) {
        self.failure = Some(error);
        self.socket().abort();
    }

    pub(super) fn receive(
        &mut self,
        segment: &Segment<'_>,
        tcp: &mut Interface,
        (endpoint, mut transmitter): (&Endpoint, Transmitter<'_>),
        now: Instant,
    ) {
        let NextHop::Found(neighbour) = self.next_hop else { return };
        let (state, unacknowledged) = (self.view().state(), self.view().send_queue());
        self.guarded.receive(segment.packet, |packet, set| {
            let transmitter = transmitter.reborrow();
            let mut wire = Wire { endpoint, transmitter, neighbour, packet: Some(packet) };
            tcp.poll_ingress_single(now, &mut wire, set);
        });
        if self.view().send_queue() < unacknowledged {
            self.progress_at = now;
        }
        if segment.resets && state != State::Closed && self.is_over() {
            let code = if state == State::SynSent { libc::ECONNREFUSED } else { libc::ECONNRESET };
            self.failure = Some(io::Error::from_raw_os_error(code));
        }
    }

    /// Acts on the timers, sends all that may be sent, and sets [`timer`](Self::timer).
    pub(super) fn transmit(
        &mut self,
        tcp: &mut Interface,
        (endpoint, transmitter): (&Endpoint, Transmitter<'_>),
        now: Instant,
    ) {
        if self.view().send_queue() == 0 {
            self.progress_at = now;
        }
        self.unblock();
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            self.fail(io::Error::from_raw_os_error(libc::ETIMEDOUT));
        }
        // Nobody will read an orphan's bytes, and a reset is how TCP says so.
        if matches!(self.phase, Phase::Orphan(_)) && self.view().can_recv() {
            self.socket().abort();
        }
        if let Err(error) = self.follow_dialling(endpoint) {
            self.fail(error);
        }
        let NextHop::Found(neighbour) = self.next_hop else {
            self.timer = (!self.is_over()).then(|| now + span(ARP_CHECK_INTERVAL));
            return;
        };

        let was_open = self.view().is_open();
        let mut wire = Wire { endpoint, transmitter, neighbour, packet: None };
        let more_at = self.guarded.transmit(tcp, &mut wire, now);
        if was_open && self.view().state() == State::Closed {
            self.failure = Some(io::Error::from_raw_os_error(libc::ETIMEDOUT));
        }
        // A failure ends a blocked send.
        self.unblock();
        let timer = more_at.into_iter().chain(self.deadline()).min();
        self.timer = timer.map(|timer| timer.max(now + span(TIMER_DELAY_MIN)));
    }

    fn deadline(&self) -> Option<Instant> {
        match self.phase {
            _ if self.is_over() => None,
            Phase::HalfOpen(deadline) | Phase::Orphan(deadline) => Some(deadline),
            _ if self.view().send_queue() == 0 => None,
            // smoltcp would wait for ever on a peer that answers but keeps its window shut.
            _ => self.view().timeout().map(|silence| self.progress_at + silence),
        }
    }

    fn follow_dialling(&mut self, endpoint: &Endpoint) -> io::Result<()> {
        if self.view().state() != State::SynSent {
            return Ok(());
        }
        if let NextHop::Sought(address) = self.next_hop
            && let Some(mac) = endpoint.interface.neighbour(address)?
        {
            self.next_hop = NextHop::Found(mac);
        }
        if self.dropped() > 0 {
            return Err(io::Error::other(endpoint.misdirected()));
        }
        Ok(())
    }

    pub(super) fn dropped(&self) -> u64 {
        self.port.as_ref().map_or(0, |(claim, _)| claim.dropped())
    }

    fn unblock(&mut self) {
        let Some(chunk) = self.blocked.take() else { return };
        match self.socket().send_slice(chunk.unsent()) {
            Ok(0) => self.blocked = Some(chunk),
            Ok(taken) => self.sent = Some((chunk, Ok(taken))),
            Err(_) => {
                let error = self.failure.take().unwrap_or(io::ErrorKind::BrokenPipe.into());
                self.sent = Some((chunk, Err(error)));
            }
        }
    }

    fn is_shaking_hands(&self) -> bool {
        matches!(self.view().state(), State::SynSent | State::SynReceived)
    }

    /// Whether it can be forgotten. What a peer sent before it reset is still worth offering.
    pub(super) fn is_finished(&self) -> bool {
        match self.phase {
            Phase::HalfOpen(_) => self.is_over() && !self.view().can_recv(),
            Phase::Orphan(_) => self.is_over(),
            _ => false,
        }
    }

    /// Whether it has something to report, or to be offered.
    pub(super) fn has_news(&self) -> bool {
        match self.phase {
            Phase::HalfOpen(_) | Phase::Dialling(_) => !self.is_shaking_hands(),
            Phase::Open(_) | Phase::Ended(_) if self.sent.is_some() => true,
            Phase::Open(_) => self.receiving && (self.view().can_recv() || !self.view().may_recv()),
            Phase::Offered | Phase::Ended(_) | Phase::Orphan(_) => false,
        }
    }

    /// The owner's next completion, given that it [`has_news`](Self::has_news).
    pub(super) fn report(&mut self, received: &mut Vec<u8>) -> Option<Completion> {
        match (self.phase, self.sent.take()) {
            (Phase::Open(owner) | Phase::Ended(owner), Some((chunk, result))) => {
                Some(Completion::Sent(owner, chunk, result))
            }
            (Phase::Dialling(owner), _) => {
                self.phase = Phase::Open(owner);
                // What came before a reset may say why, so it is delivered first.
                let has_bytes = self.view().can_recv();
                let failure = self.failure.take_if(|_| !has_bytes);
                Some(Completion::Dialled(owner, failure.map_or(Ok(()), Err)))
            }
            (Phase::Open(owner), _) if self.view().can_recv() => {
                received.clear();
                self.guarded.read(received);
                Some(Completion::Received(owner))
            }
            (Phase::Open(owner), _) => {
                self.phase = Phase::Ended(owner);
                Some(Completion::Ended(owner, self.failure.take().map_or(Ok(()), Err)))
            }
            _ => None,
        }
    }
}
