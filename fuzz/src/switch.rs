//! A network without delays, which tampers with the frames that it is told to.

use std::collections::VecDeque;
use std::net::Ipv4Addr;

use arbitrary::Arbitrary;
use psmr_transport::{Address, CloseReason, ConnectionId, Event, Network, SendError};

use crate::Edit;

/// Worker `i` of node `n` listens on this port plus `10 n + i`.
pub(crate) const FIRST_PORT: u16 = 7400;

/// About as many as the longest run sends.
const FRAME_NUMBERS: usize = 1024;

/// What becomes of one frame. They are numbered as they are sent, over all connections.
#[derive(Arbitrary, Debug)]
pub struct Tampering<'a> {
    frame: u16,
    how: How<'a>,
}

#[derive(Arbitrary, Debug)]
enum How<'a> {
    Edit(Edit<'a>),
    /// An earlier frame of any connection goes before it.
    Insert(u16, Option<Edit<'a>>),
    Lose,
}

/// Who owns a connection. A node is given by its index.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Part {
    Worker(usize, usize),
    Control(usize),
    Snapshotter(usize),
    Client,
}

pub(crate) enum Arrival {
    Accepted,
    Connected,
    Frame(Vec<u8>),
    Closed,
}

struct Socket {
    /// `None` once it is closed.
    owner: Option<Part>,
    dials: Option<Part>,
    peer: Option<usize>,
}

#[derive(Default)]
pub(crate) struct Switch<'a> {
    tamperings: &'a [Tampering<'a>],
    sockets: Vec<Socket>,
    arrivals: VecDeque<(usize, Arrival)>,
    sent: Vec<Vec<u8>>,
}

impl<'a> Switch<'a> {
    pub(crate) fn new(tamperings: &'a [Tampering<'a>]) -> Self {
        Self { tamperings, ..Self::default() }
    }

    pub(crate) fn port(&mut self, owner: Part) -> Port<'_, 'a> {
        Port { switch: self, owner }
    }

    pub(crate) fn waiting(&self) -> usize {
        self.arrivals.len()
    }

    /// Hands the oldest arrival to `handle`, unless its connection has been closed.
    pub(crate) fn deliver(&mut self, handle: impl FnOnce(Part, &mut dyn Network, Event<'_>)) {
        let Some((socket, arrival)) = self.arrivals.pop_front() else { return };
        let Some(owner) = self.sockets[socket].owner else { return };
        let connection = ConnectionId::from_raw(socket as u64);
        let from = (Ipv4Addr::LOCALHOST, 1).into();
        let event = match &arrival {
            Arrival::Accepted => Event::Accepted { connection, from, framed: true },
            Arrival::Connected => Event::Connected { connection },
            Arrival::Frame(bytes) => Event::Message { connection, bytes },
            Arrival::Closed => Event::Closed { connection, reason: CloseReason::ByPeer },
        };
        handle(owner, &mut self.port(owner), event);
    }

    /// Brings up the connections that are being dialled, where someone `listens`.
    pub(crate) fn dial(&mut self, listens: impl Fn(Part) -> bool) {
        for caller in 0..self.sockets.len() {
            if let Socket { dials: Some(target), peer: None, .. } = self.sockets[caller]
                && listens(target)
            {
                let callee = self.sockets.len();
                self.sockets.push(Socket { owner: Some(target), dials: None, peer: Some(caller) });
                self.sockets[caller].peer = Some(callee);
                self.arrivals.extend([(callee, Arrival::Accepted), (caller, Arrival::Connected)]);
            }
        }
    }

    pub(crate) fn unplug(&mut self, node: usize) {
        for socket in 0..self.sockets.len() {
            if let Some(Part::Worker(of, _) | Part::Control(of) | Part::Snapshotter(of)) =
                self.sockets[socket].owner
                && of == node
            {
                self.close(socket);
            }
        }
    }

    fn close(&mut self, socket: usize) {
        let closed = Socket { owner: None, dials: None, peer: None };
        if let Some(peer) = std::mem::replace(&mut self.sockets[socket], closed).peer {
            self.sockets[peer].peer = None;
            self.arrivals.push_back((peer, Arrival::Closed));
        }
    }

    fn carry(&mut self, to: usize, mut frame: Vec<u8>) {
        let number = self.sent.len();
        self.sent.push(frame.clone());
        let is_due = |each: &&Tampering<'_>| usize::from(each.frame) % FRAME_NUMBERS == number;
        for tampering in self.tamperings.iter().filter(is_due) {
            match &tampering.how {
                How::Edit(edit) => edit.apply(&mut frame),
                How::Insert(earlier, edit) => {
                    let mut copy = crate::pick(&mut self.sent, *earlier).clone();
                    edit.iter().for_each(|edit| edit.apply(&mut copy));
                    self.arrivals.push_back((to, Arrival::Frame(copy)));
                }
                How::Lose => return,
            }
        }
        self.arrivals.push_back((to, Arrival::Frame(frame)));
    }
}

/// The switch as one part sees it.
pub(crate) struct Port<'s, 'a> {
    switch: &'s mut Switch<'a>,
    owner: Part,
}

impl Network for Port<'_, '_> {
    fn connect(&mut self, address: &Address) -> ConnectionId {
        let place = usize::from(address.port().wrapping_sub(FIRST_PORT));
        let dials = Some(Part::Worker(place / 10, place % 10));
        self.switch.sockets.push(Socket { owner: Some(self.owner), dials, peer: None });
        ConnectionId::from_raw(self.switch.sockets.len() as u64 - 1)
    }

    fn send(&mut self, connection: ConnectionId, parts: &[&[u8]]) -> Result<(), SendError> {
        let peer = self.switch.sockets[connection.into_raw() as usize].peer;
        self.switch.carry(peer.ok_or(SendError::Disconnected)?, parts.concat());
        Ok(())
    }

    fn backlog(&self, _: ConnectionId) -> usize {
        0
    }

    fn pause(&mut self, _: ConnectionId) {}

    fn resume(&mut self, _: ConnectionId) {}

    fn close(&mut self, connection: ConnectionId) {
        self.switch.close(connection.into_raw() as usize);
    }
}
