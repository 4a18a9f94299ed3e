//! A proxy's connections, one to each worker of each node, and who coordinates what.
//!
//! A proxy never searches: each coordinator tells all its clients when it takes office.

use std::collections::BTreeMap;
use std::time::Duration;

use psmr_paxos::{Ballot, NodeId};
use psmr_transport::{ConnectionId, Event, Network};

use crate::Cluster;
use crate::client::Reason;
use crate::groups::Groups;
use crate::wire::{Caller, ClusterId, Frame, Hello, Run, StreamId, Terms, node_id};

/// Nothing more is sent to a coordinator that has not read this much.
const BACKLOG_BYTES_MAX: usize = 1 << 20;

pub(super) struct Routes {
    cluster: Cluster,
    terms: Terms,
    proxy: u64,
    /// By node, then by worker.
    links: Vec<Link>,
    indexes: BTreeMap<ConnectionId, usize>,
    /// By stream: the highest ballot heard of, and whether its holder is in office and in reach.
    offices: Vec<(Ballot, bool)>,
    /// The cluster that first welcomed this proxy.
    joined: Option<ClusterId>,
    dead_end: Option<Reason>,
    run: Vec<u8>,
}

struct Link {
    connection: ConnectionId,
    state: LinkState,
    /// The node has said why it closes this connection, which is a better cause than the closing.
    explained: bool,
    /// The node has said, on this connection, that it executes no more.
    left_behind: bool,
}

#[derive(PartialEq, Eq)]
enum LinkState {
    Up,
    /// With the cause.
    Down(String),
    /// For a reason that will not pass.
    Refused(String),
}

impl LinkState {
    fn cause(&self) -> Option<&str> {
        match self {
            Self::Up => None,
            Self::Down(cause) | Self::Refused(cause) => Some(cause),
        }
    }
}

/// What an event means for the lanes.
pub(super) enum News<'a> {
    Frame(Frame, &'a [u8]),
    /// The stream has another coordinator, or the same on a new connection.
    Office(StreamId),
    /// This node's worker answers no more: it is out of reach, or left behind.
    Lost(NodeId, usize),
}

impl Routes {
    pub(super) fn new(
        cluster: &Cluster,
        terms: Terms,
        proxy: u64,
        network: &mut dyn Network,
    ) -> Self {
        let mut links = Vec::new();
        for node in &cluster.nodes {
            for worker in 0..cluster.workers {
                let address = node.worker_address(worker);
                let state = LinkState::Down(format!("node {} at {address} is silent", node.name));
                let connection = network.connect(&address);
                links.push(Link { connection, state, explained: false, left_behind: false });
            }
        }
        Self {
            indexes: links.iter().enumerate().map(|(i, link)| (link.connection, i)).collect(),
            links,
            offices: vec![Default::default(); cluster.workers + 1],
            cluster: cluster.clone(),
            terms,
            proxy,
            joined: None,
            dead_end: None,
            run: Vec::new(),
        }
    }

    pub(super) fn proxy(&self) -> u64 {
        self.proxy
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
        let connection = event.connection();
        let index = *self.indexes.get(&connection)?;
        let (node, worker) = self.end_of(index);
        let was_up = self.links[index].state == LinkState::Up;
        let state = match event {
            Event::Connected { .. } | Event::Accepted { .. } => {
                let caller = Caller::Client { proxy: self.proxy };
                Hello { terms: self.terms.clone(), to: (node, worker), caller }
                    .send(network, connection);
                return None;
            }
            Event::Closed { .. } if std::mem::take(&mut self.links[index].explained) => {
                return None;
            }
            Event::Closed { reason, .. } => LinkState::Down(self.at(index, &reason)),
            Event::Message { bytes, .. } => match Frame::decode(bytes) {
                Some((Frame::Welcome { cluster }, _)) => self.join(index, cluster),
                Some((Frame::Refused(refusal), _)) => {
                    self.links[index].explained = true;
                    let state = if refusal.lasting { LinkState::Refused } else { LinkState::Down };
                    state(self.at(index, &refusal.text()))
                }
                _ if !was_up => return None,
                Some((Frame::Office { stream, ballot, held }, _)) => {
                    return self.note_office(index, stream, ballot, held);
                }
                Some((Frame::LeftBehind, _)) => {
                    self.links[index].left_behind = true;
                    return Some(News::Lost(node, worker));
                }
                frame => return frame.map(|(frame, payload)| News::Frame(frame, payload)),
            },
        };
        self.set_state(index, state);
        was_up.then_some(News::Lost(node, worker))
    }

    fn join(&mut self, index: usize, cluster: ClusterId) -> LinkState {
        if *self.joined.get_or_insert(cluster) == cluster {
            return LinkState::Up;
        }
        if self.links.iter().all(|link| link.state != LinkState::Up) {
            self.dead_end = Some(Reason::ClusterReplaced);
        }
        LinkState::Down(self.at(index, &"it belongs to another cluster than the other nodes"))
    }

    fn set_state(&mut self, index: usize, state: LinkState) {
        self.links[index].state = state;
        self.links[index].left_behind = false;
        for stream in 0..self.offices.len() {
            if self.coordinator_link(stream) == Some(index) {
                self.offices[stream].1 = false;
            }
        }
        let states = || self.links.iter().map(|link| &link.state);
        if self.dead_end != Some(Reason::ClusterReplaced) {
            let refusals = states().map(|state| match state {
                LinkState::Refused(cause) => Some(cause),
                _ => None,
            });
            let refusals: Option<Vec<_>> = refusals.collect();
            self.dead_end = refusals.map(|causes| Reason::Refused(causes[0].clone()));
        }
    }

    fn note_office(
        &mut self,
        index: usize,
        stream: StreamId,
        ballot: Ballot,
        held: bool,
    ) -> Option<News<'static>> {
        let from_holder = self.end_of(index) == (ballot.node, self.cluster.host_of(stream));
        let office =
            self.offices.get_mut(stream).filter(|(known, _)| from_holder && ballot >= *known)?;
        *office = (ballot, held);
        held.then_some(News::Office(stream))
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
        let Some(index) = self.coordinator_link(stream) else { return false };
        let connection = self.links[index].connection;
        if network.backlog(connection) > BACKLOG_BYTES_MAX {
            return false;
        }
        run.encode(items, &mut self.run);
        let frame = if logged { Frame::Submit } else { Frame::Read };
        frame.send(network, connection, &self.run).is_ok()
    }

    /// The replica to ask first for answers from `group`: the coordinator if that is one, since
    /// then the client depends on a single node.
    pub(super) fn first_replier(&self, stream: StreamId, group: usize) -> Option<NodeId> {
        let coordinator = self.end_of(self.coordinator_link(stream)?).0;
        self.replier_from(coordinator, group)
    }

    /// The first replica that is in reach and executes, going round the nodes from `start`.
    pub(super) fn replier_from(&self, start: NodeId, group: usize) -> Option<NodeId> {
        let nodes = &self.cluster.nodes;
        let mut round = (0..nodes.len()).map(|step| (usize::from(start) + step) % nodes.len());
        let answers = |link: &Link| link.state == LinkState::Up && !link.left_behind;
        let link = |node| &self.links[self.index_of(node, group)];
        round.find(|&node| nodes[node].replica && answers(link(node))).map(node_id)
    }

    /// Why a command for `stream` has waited in vain, as far as this proxy can tell.
    pub(super) fn explain_timeout(&self, stream: StreamId, waited: Duration) -> Reason {
        let states = || self.links.iter().map(|link| &link.state);
        if states().all(|state| *state != LinkState::Up)
            && let Some(LinkState::Refused(cause)) =
                states().find(|state| matches!(state, LinkState::Refused(_)))
        {
            return Reason::Refused(cause.clone());
        }
        let name = self.cluster.stream_name(stream);
        let mut cause = match self.coordinator_link(stream) {
            Some(_) => format!("the coordinator of stream {name} is known, but no replica answers"),
            None => format!("stream {name} has no coordinator in reach"),
        };
        let host = self.cluster.host_of(stream);
        for trouble in
            states().skip(host).step_by(self.cluster.workers).filter_map(LinkState::cause)
        {
            cause = format!("{cause}; {trouble}");
        }
        Reason::Timeout { waited, cause }
    }

    fn coordinator_link(&self, stream: StreamId) -> Option<usize> {
        let (ballot, held) = self.offices[stream];
        held.then(|| self.index_of(ballot.node.into(), self.cluster.host_of(stream)))
    }

    fn index_of(&self, node: usize, worker: usize) -> usize {
        node * self.cluster.workers + worker
    }

    fn end_of(&self, index: usize) -> (NodeId, usize) {
        (node_id(index / self.cluster.workers), index % self.cluster.workers)
    }

    fn at(&self, index: usize, cause: &dyn std::fmt::Display) -> String {
        let (node, worker) = self.end_of(index);
        let node = &self.cluster.nodes[usize::from(node)];
        format!("node {} at {}: {cause}", node.name, node.worker_address(worker))
    }
}
