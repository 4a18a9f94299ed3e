//! TCP on one queue: takes each packet to its connection, and gives the connections their turns.

use std::collections::{BTreeSet, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use smoltcp::iface::{Config, Interface, SocketSet};
use smoltcp::time::Instant;
use smoltcp::wire::{HardwareAddress, IpCidr};
use socket2::Socket;

use super::clock::{Clock, span};
use super::connection::{Connection, Flow, NextHop, Phase};
use super::connections::Connections;
use super::queue::{Queue, Transmitter};
use super::setup::Endpoint;
use super::steering::Claim;
use super::wire::{Segment, Wire};
use crate::driver::{Completion, Offer};
use crate::slab::Key;
use crate::socket::SILENCE_MAX;
use crate::{ConnectionId, XdpArrivals};

/// The most packets taken in one round, from the queue and from other transports each.
const ROUND_PACKETS_MAX: usize = 1024;
/// Beyond it, requests to connect are ignored, and their senders try again.
const HALF_OPEN_MAX: usize = 1024;
/// Beyond it, a connection that is detached is reset.
const ORPHANS_MAX: usize = 1024;
const STEERING_CHECK_INTERVAL: Duration = Duration::from_secs(5);

pub(super) struct Stack {
    pub(super) endpoint: Endpoint,
    pub(super) clock: Clock,
    pub(super) connections: Connections,
    tcp: Interface,
    /// By port, with the silence that each allows its peers.
    listeners: HashMap<u16, (Claim, Duration)>,
    counts: XdpArrivals,
    /// The other queues that packets have come from.
    other_queues: BTreeSet<u32>,
    /// When the listeners' dropped packets are next counted, and their last count.
    steering_check: (Instant, u64),
}

impl Stack {
    pub(super) fn new(endpoint: Endpoint, queue: &mut Queue) -> Stack {
        let (clock, zero_copy) = (Clock::start(), queue.is_zero_copy);
        let mut config = Config::new(HardwareAddress::Ip);
        config.random_seed = RandomState::new().hash_one(endpoint.registration.queue);
        let mut wire = Wire {
            endpoint: &endpoint,
            transmitter: queue.transmitter(),
            neighbour: [0; 6],
            packet: None,
        };
        let mut tcp = Interface::new(config, &mut wire, clock.now());
        // With no prefix, smoltcp takes every address for a neighbour and leaves routing to us.
        tcp.update_ip_addrs(|addresses| addresses.extend([IpCidr::new(endpoint.ip.into(), 0)]));
        Stack {
            endpoint,
            clock,
            connections: Connections::default(),
            tcp,
            listeners: HashMap::new(),
            counts: XdpArrivals { zero_copy, ..XdpArrivals::default() },
            other_queues: BTreeSet::new(),
            steering_check: (Instant::ZERO, 0),
        }
    }

    /// Takes the packets for a listener's port, and says how long its peers may be silent.
    pub(super) fn listen(&mut self, port: u16, claim: Claim, silence: Duration) {
        self.listeners.insert(port, (claim, silence));
    }

    pub(super) fn listens_on(&self, port: u16) -> bool {
        self.listeners.contains_key(&port)
    }

    /// `reserved` is a kernel socket that holds the flow's port.
    pub(super) fn dial(
        &mut self,
        flow: Flow,
        reserved: Socket,
        via: Ipv4Addr,
        owner: ConnectionId,
    ) -> io::Result<Key> {
        let local = SocketAddrV4::new(self.endpoint.ip, flow.port);
        let mut connection =
            Connection::new(flow, Phase::Dialling(owner), NextHop::Sought(via), SILENCE_MAX);
        connection.port = Some((self.endpoint.registration.claim(local)?, reserved));
        connection
            .socket()
            .connect(self.tcp.context(), flow.peer, local)
            .map_err(io::Error::other)?;
        Ok(self.connections.insert(connection))
    }

    /// Lets the connection send the rest and its end, as a closed kernel socket does.
    pub(super) fn detach(&mut self, key: Key) {
        let has_room = self.connections.orphans < ORPHANS_MAX;
        self.connections.set_phase(key, Phase::Orphan(self.clock.now() + span(SILENCE_MAX)));
        let Some(connection) = self.connections.get(key) else { return };
        connection.blocked = None;
        if has_room { connection.socket().close() } else { connection.socket().abort() }
    }

    /// Receives, then sends. Says whether packets may be left to receive.
    pub(super) fn run(&mut self, queue: &mut Queue) -> bool {
        // Receiving comes first, or a thread that was held up would take its peers for silent.
        let now = self.clock.now();
        let mut direct = |frame: &[u8], transmitter: Transmitter<'_>| {
            self.on_frame(frame, None, transmitter, now)
        };
        let is_queue_busy = (0..ROUND_PACKETS_MAX).all(|_| queue.receive(&mut direct));
        let is_mailbox_busy = (0..ROUND_PACKETS_MAX).all(|_| {
            let stray = self.endpoint.registration.take_handed_over();
            stray
                .map(|(frame, from)| self.on_frame(&frame, Some(from), queue.transmitter(), now))
                .is_some()
        });

        self.connections.expire_timers(now);
        while let Some(key) = self.connections.due.pop_front() {
            let Some(connection) = self.connections.get(key) else { continue };
            if !queue.transmitter().has_room() {
                queue.flush();
            }
            connection.transmit(&mut self.tcp, (&self.endpoint, queue.transmitter()), now);
            self.connections.settle(key);
        }
        self.check_steering(now);
        is_queue_busy || is_mailbox_busy
    }

    fn on_frame(
        &mut self,
        frame: &[u8],
        other_queue: Option<u32>,
        transmitter: Transmitter<'_>,
        now: Instant,
    ) {
        let Some(segment) = Segment::parse(frame, self.endpoint.interface.is_veth()) else {
            return;
        };
        let flow = Flow { port: segment.destination.port(), peer: segment.source };
        let is_to_us = *segment.destination.ip() == self.endpoint.ip;
        let known = self.connections.find(flow).filter(|_| is_to_us);
        let is_ours = known.is_some() || is_to_us && self.listeners.contains_key(&flow.port);
        match other_queue {
            None if !is_ours
                && self.endpoint.registration.hand_over(segment.destination, frame) =>
            {
                return;
            }
            None => self.counts.direct += 1,
            Some(queue) => {
                self.counts.handed_over += 1;
                self.other_queues.insert(queue);
            }
        }

        let is_new = segment.opens
            && !known.and_then(|key| self.connections.get(key)).is_some_and(|it| it.is_active());
        let key = match self.listeners.get(&flow.port) {
            Some(&(_, silence)) if is_new && is_to_us => {
                if self.connections.half_open >= HALF_OPEN_MAX {
                    return;
                }
                self.greet(flow, NextHop::Found(segment.sender), silence, now)
            }
            _ => known,
        };
        if let Some(connection) = key.and_then(|key| self.connections.touch(key)) {
            connection.receive(&segment, &mut self.tcp, (&self.endpoint, transmitter), now);
        } else {
            // Finding no socket, smoltcp answers with a reset.
            let (neighbour, packet) = (segment.sender, Some(segment.packet));
            let mut wire = Wire { endpoint: &self.endpoint, transmitter, neighbour, packet };
            self.tcp.poll_ingress_single(now, &mut wire, &mut SocketSet::new(Vec::new()));
        }
    }

    fn greet(&mut self, flow: Flow, back: NextHop, silence: Duration, now: Instant) -> Option<Key> {
        let phase = Phase::HalfOpen(now + span(SILENCE_MAX));
        let mut connection = Connection::new(flow, phase, back, silence);
        connection.socket().listen(flow.port).ok()?;
        Some(self.connections.insert(connection))
    }

    /// The next completion. The bytes of a [`Completion::Received`] are put in `received`.
    pub(super) fn next(&mut self, received: &mut Vec<u8>) -> Option<Completion> {
        while let Some(&key) = self.connections.reporting.front() {
            // Reading opens the window, which the peer may have to be told.
            if let Some(connection) = self.connections.touch(key) {
                match (connection.has_news(), connection.phase) {
                    (false, _) => connection.reporting = false,
                    (true, Phase::HalfOpen(_)) => {
                        let Flow { port, peer } = connection.flow;
                        self.connections.set_phase(key, Phase::Offered);
                        let (local, from) = ((self.endpoint.ip, port).into(), peer.into());
                        return Some(Completion::Offered(Offer { key, local, from }));
                    }
                    (true, _) => return connection.report(received),
                }
            }
            self.connections.reporting.pop_front();
        }
        None
    }

    /// A listener never hears of a peer whose packets are dropped, so the log has to tell.
    fn check_steering(&mut self, now: Instant) {
        let (at, before) = self.steering_check;
        if at <= now {
            let dropped = self.dropped_at_listeners();
            self.steering_check = (now + span(STEERING_CHECK_INTERVAL), dropped);
            if dropped > before {
                tracing::warn!("{}", self.endpoint.misdirected());
            }
        }
    }

    fn dropped_at_listeners(&self) -> u64 {
        self.listeners.values().map(|(claim, _)| claim.dropped()).sum()
    }

    /// The queues that packets have arrived on, and their counts.
    pub(super) fn arrivals(&self) -> (BTreeSet<u32>, XdpArrivals) {
        let own = (self.counts.direct > 0).then_some(self.endpoint.registration.queue);
        let dropped = self.dropped_at_listeners() + self.connections.dropped();
        let queues = self.other_queues.iter().copied().chain(own).collect();
        (queues, XdpArrivals { dropped, ..self.counts })
    }

    /// Tells every peer that we are gone.
    pub(super) fn reset_all(&mut self, queue: &mut Queue) {
        let now = self.clock.now();
        for connection in self.connections.iter_mut().filter(|it| it.is_active()) {
            connection.socket().abort();
            connection.transmit(&mut self.tcp, (&self.endpoint, queue.transmitter()), now);
            queue.flush();
        }
    }
}
