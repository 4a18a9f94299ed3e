//! A proxy's connections, one to each worker of each node, and who coordinates what.
//!
//! A proxy never searches: each coordinator tells all its clients when it takes office, and the nodes
//! tell of any that the client's cluster file lacks.

use std::io::ErrorKind;
use std::time::Duration;

use psmr_paxos::{Ballot, NodeId};
use psmr_transport::{CloseReason, ConnectionId, Event, Network};

use crate::Cluster;
use crate::client::Reason;
use crate::groups::Groups;
use crate::limits::NODES_MAX;
use crate::membership::{Addresses, Contact, Target};
use crate::wire::{Caller, ClusterId, Frame, Run, StreamId, Terms};

/// Nothing more is sent to a coordinator that has not read this much.
const BACKLOG_BYTES_MAX: usize = 1 << 20;

/// A place in [`Routes`]' list of links.
pub(super) type LinkIndex = usize;

pub(super) struct Routes {
    cluster: Cluster,
    terms: Terms,
    proxy: u64,
    /// By node, then by worker.
    links: Vec<Link>,
    /// By stream: the highest ballot heard of, and the link to its holder while that is in office.
    offices: Vec<(Ballot, Option<LinkIndex>)>,
    /// The cluster that first welcomed this proxy, and the latest roster that it has told of.
    joined: Option<ClusterId>,
    roster_version: u64,
    /// The proxy's owner knows that cluster to be the right one, whoever else answers.
    is_bound: bool,
    dead_end: Option<Reason>,
    run: Vec<u8>,
}

struct Link {
    target: Target,
    state: LinkState,
    /// The node has said why it closes this connection, which is a better cause than the closing.
    explained: bool,
}

enum LinkState {
    /// `serving` says that the node has the state, and so can answer.
    Up { node: NodeId, serving: bool },
    /// With the cause.
    Down(String),
    /// For a reason that will not pass.
    Refused(String),
    /// One end does not take the other's certificate, which will not pass either.
    Untrusted(String),
}

impl Link {
    fn cause(&self) -> Option<&str> {
        match &self.state {
            LinkState::Up { .. } => None,
            LinkState::Down(cause) | LinkState::Refused(cause) | LinkState::Untrusted(cause) => {
                Some(cause)
            }
        }
    }

    fn is_up(&self) -> bool {
        self.cause().is_none()
    }

    fn refusal(&self) -> Option<Reason> {
        match &self.state {
            LinkState::Refused(cause) => Some(Reason::Refused(cause.clone())),
            LinkState::Untrusted(cause) => Some(Reason::Tls(cause.clone())),
            LinkState::Up { .. } | LinkState::Down(_) => None,
        }
    }

    fn describe(&self, cause: &dyn std::fmt::Display) -> String {
        format!("node {} at {}: {cause}", self.target.name, self.target.address())
    }
}

/// What an event means for the lanes.
pub(super) enum News<'a> {
    Frame(Frame, &'a [u8]),
    /// The stream has another coordinator, or the same on a new connection.
    Office(StreamId),
    /// No more answers come on this link.
    Lost(LinkIndex),
}

impl Routes {
    pub(super) fn new(
        cluster: &Cluster,
        terms: Terms,
        proxy: u64,
        network: &mut dyn Network,
    ) -> Self {
        let mut routes = Self {
            links: Vec::new(),
            offices: vec![Default::default(); cluster.workers + 1],
            cluster: cluster.clone(),
            terms,
            proxy,
            joined: None,
            roster_version: 0,
            is_bound: false,
            dead_end: None,
            run: Vec::new(),
        };
        cluster.nodes.iter().for_each(|node| routes.dial(network, &node.name, &node.addresses()));
        routes
    }

    pub(super) fn proxy(&self) -> u64 {
        self.proxy
    }

    pub(super) fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    pub(super) fn owns(&self, connection: ConnectionId) -> bool {
        self.links.iter().any(|link| link.target.connection == connection)
    }

    pub(super) fn bind(&mut self, cluster: ClusterId) -> bool {
        self.is_bound = *self.joined.get_or_insert(cluster) == cluster
            && self.dead_end != Some(Reason::ClusterReplaced);
        self.is_bound
    }

    pub(super) fn close(self, network: &mut dyn Network) {
        self.links.iter().for_each(|link| network.close(link.target.connection));
    }

    pub(super) fn all_groups(&self) -> Groups {
        Groups::first(self.cluster.workers)
    }

    pub(super) fn stream_of(&self, groups: Groups) -> StreamId {
        self.cluster.stream_of(groups)
    }

    /// Why no command can succeed, however long it waits.
    pub(super) fn dead_end(&self) -> Option<&Reason> {
        self.dead_end.as_ref()
    }

    pub(super) fn handle<'a>(
        &mut self,
        network: &mut dyn Network,
        event: Event<'a>,
    ) -> Option<News<'a>> {
        let index = self.links.iter().position(|l| l.target.connection == event.connection())?;
        let link = &mut self.links[index];
        let state = match event {
            Event::Connected { .. } => {
                link.target.greet(network, &self.terms, Caller::Client { proxy: self.proxy });
                return None;
            }
            Event::Closed { reason, .. } => {
                let cause = link.describe(&reason);
                if matches!(&reason, CloseReason::Io(error) if error.kind() == ErrorKind::TimedOut)
                {
                    link.target.timed_out();
                }
                link.target.fall_back(network);
                let is_tls = matches!(reason, CloseReason::Tls(_));
                let state = if is_tls { LinkState::Untrusted } else { LinkState::Down };
                (!std::mem::take(&mut link.explained)).then_some(state(cause))?
            }
            Event::Message { bytes, .. } => match Frame::decode(bytes)? {
                (Frame::Welcome { cluster, node }, _) => self.join(index, cluster, node),
                (Frame::Refused(refusal), _) => {
                    link.explained = true;
                    let state = if refusal.lasting { LinkState::Refused } else { LinkState::Down };
                    state(link.describe(&refusal.text()))
                }
                (frame, payload) => return self.receive(network, index, frame, payload),
            },
            _ => return None,
        };
        self.set_state(index, state);
        Some(News::Lost(index))
    }

    fn receive<'a>(
        &mut self,
        network: &mut dyn Network,
        index: LinkIndex,
        frame: Frame,
        payload: &'a [u8],
    ) -> Option<News<'a>> {
        let link = &mut self.links[index];
        let LinkState::Up { serving, .. } = &mut link.state else { return None };
        match frame {
            Frame::Serving(now_serving) => {
                *serving = now_serving;
                (!now_serving).then_some(News::Lost(index))
            }
            Frame::Office { stream, ballot, held } => {
                let is_host = link.target.worker == self.cluster.host_of(stream);
                let office =
                    self.offices.get_mut(stream).filter(|(b, _)| is_host && ballot >= *b)?;
                *office = (ballot, held.then_some(index));
                held.then_some(News::Office(stream))
            }
            Frame::Nodes { version, nodes } if version >= self.roster_version => {
                self.roster_version = version;
                nodes.iter().for_each(|node| self.hear_of(network, node));
                None
            }
            frame => Some(News::Frame(frame, payload)),
        }
    }

    fn hear_of(&mut self, network: &mut dyn Network, node: &Contact) {
        let is_known = self.links.iter().any(|link| link.target.is_named(&node.name));
        if !is_known && self.links.len() < 4 * NODES_MAX * self.cluster.workers {
            self.dial(network, &node.name, &node.addresses);
        }
        let links = self.links.iter_mut().filter(|link| link.target.is_named(&node.name));
        links.for_each(|link| link.target.hear(&node.addresses));
    }

    fn dial(&mut self, network: &mut dyn Network, name: &str, addresses: &Addresses) {
        self.links.extend((0..self.cluster.workers).map(|worker| {
            let target = Target::dial(network, name, addresses, worker);
            let state = LinkState::Down(format!("node {name} at {} is silent", target.address()));
            Link { target, state, explained: false }
        }));
    }

    fn join(&mut self, index: LinkIndex, cluster: ClusterId, node: NodeId) -> LinkState {
        if *self.joined.get_or_insert(cluster) == cluster {
            self.links[index].target.answered();
            return LinkState::Up { node, serving: false };
        }
        if !self.is_bound && !self.links.iter().any(Link::is_up) {
            self.dead_end = Some(Reason::ClusterReplaced);
        }
        LinkState::Down(
            self.links[index].describe(&"it belongs to another cluster than the others"),
        )
    }

    fn set_state(&mut self, index: LinkIndex, state: LinkState) {
        self.links[index].state = state;
        for (_, holder) in &mut self.offices {
            holder.take_if(|holder| *holder == index);
        }
        if self.dead_end != Some(Reason::ClusterReplaced) {
            let all_refuse = self.links.iter().all(|link| link.refusal().is_some());
            self.dead_end = self.links[0].refusal().filter(|_| all_refuse);
        }
    }

    /// Sends a run to the coordinator of `stream`, if there is one and it keeps up.
    pub(super) fn send(
        &mut self,
        network: &mut dyn Network,
        stream: StreamId,
        run: &Run,
        items: &[u8],
        logged: bool,
    ) -> bool {
        let Some(index) = self.offices[stream].1 else { return false };
        let connection = self.links[index].target.connection;
        if network.backlog(connection) > BACKLOG_BYTES_MAX {
            return false;
        }
        run.encode(items, &mut self.run);
        let frame = if logged { Frame::Submit } else { Frame::Read };
        frame.send(network, connection, &self.run).is_ok()
    }

    /// The replica to ask first for answers from `group`: the coordinator if that is one, since
    /// then the client depends on a single node.
    pub(super) fn first_replier(
        &self,
        stream: StreamId,
        group: usize,
    ) -> Option<(LinkIndex, NodeId)> {
        let coordinator = self.offices[stream].1?;
        self.replier_from(coordinator - self.cluster.host_of(stream) + group)
    }

    pub(super) fn next_replier(&self, last: LinkIndex) -> Option<(LinkIndex, NodeId)> {
        self.replier_from(last + self.cluster.workers)
    }

    /// The first worker that serves, going round the nodes from the link `start`.
    fn replier_from(&self, start: LinkIndex) -> Option<(LinkIndex, NodeId)> {
        let round = (start..start + self.links.len()).step_by(self.cluster.workers);
        round.map(|index| index % self.links.len()).find_map(|index| {
            match self.links[index].state {
                LinkState::Up { node, serving: true } => Some((index, node)),
                _ => None,
            }
        })
    }

    /// Why a command for `stream` has waited in vain, as far as this proxy can tell.
    pub(super) fn explain_timeout(&self, stream: StreamId, waited: Duration) -> Reason {
        if !self.links.iter().any(Link::is_up)
            && let Some(refusal) = self.links.iter().find_map(Link::refusal)
        {
            return refusal;
        }
        let name = self.cluster.stream_name(stream);
        let mut cause = match self.offices[stream].1 {
            Some(_) => format!("the coordinator of stream {name} is known, but no replica answers"),
            None => format!("stream {name} has no coordinator in reach"),
        };
        let hosts = self.links.iter().skip(self.cluster.host_of(stream));
        for trouble in hosts.step_by(self.cluster.workers).filter_map(Link::cause) {
            cause = format!("{cause}; {trouble}");
        }
        Reason::Timeout { waited, cause }
    }
}
