//! A proxy's connections, one to each worker of each node, and who coordinates what.
//!
//! A proxy never searches: each coordinator tells all its clients when it starts to lead, the other
//! nodes tell whether they can forward runs to it, and all tell of any node that the client's cluster
//! file lacks.

use std::io::ErrorKind;
use std::time::Duration;

use psmr_paxos::{Ballot, NodeId};
use psmr_transport::{CloseReason, ConnectionId, Event, Network};

use super::Reason;
use super::link::{Link, LinkState};
use crate::cluster::{Addresses, Cluster};
use crate::groups::{Groups, StreamId};
use crate::limits::NODES_MAX;
use crate::membership::{ClusterId, Contact};
use crate::wire::{Caller, Dialler, Frame, Run, Terms};

/// Nothing more is sent to a coordinator that has not read this much.
const BACKLOG_BYTES_MAX: usize = 1 << 20;
/// What is kept of the memory in which a run was encoded.
const KEPT_RUN_BYTES_MAX: usize = 4 << 20;

/// A place in [`Routes`]' list of links.
pub(super) type LinkIndex = usize;

/// A replica's worker that can answer.
#[derive(Clone, Copy)]
pub(super) struct Replier {
    pub(super) link: LinkIndex,
    pub(super) node: NodeId,
}

pub(super) struct Routes {
    cluster: Cluster,
    terms: Terms,
    proxy: u64,
    /// By node, then by worker.
    links: Vec<Link>,
    /// By stream.
    leaderships: Vec<Leadership>,
    /// The links that have connected or been welcomed since the last turn.
    greeting: Vec<LinkIndex>,
    /// The cluster that first welcomed this proxy, and the latest roster that it has told of.
    joined: Option<ClusterId>,
    roster_version: u64,
    /// The proxy's owner knows that cluster to be the right one, whoever else answers.
    is_bound: bool,
    /// The replica inside which the proxy runs.
    pub(super) home: Option<NodeId>,
    dead_end: Option<Reason>,
    run: Vec<u8>,
}

/// What is known of one stream's coordinator.
#[derive(Clone, Copy, Default)]
struct Leadership {
    /// The highest that was heard of.
    ballot: Ballot,
    /// Its holder has said that it has left, whatever its followers still say.
    ended: bool,
    /// The link on which runs get to it soonest, and over how many more links.
    best: Option<(LinkIndex, u8)>,
}

/// What an event means for the lanes.
pub(super) enum RouteEvent<'a> {
    Frame(LinkIndex, Frame, &'a [u8]),
    /// The stream has another coordinator.
    Leadership(StreamId),
    /// This link leads to the stream's coordinator by another way, or no more.
    Route(StreamId, LinkIndex),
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
            leaderships: vec![Default::default(); cluster.workers + 1],
            greeting: Vec::new(),
            cluster: cluster.clone(),
            terms,
            proxy,
            joined: None,
            roster_version: 0,
            is_bound: false,
            home: None,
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
        self.links.iter().any(|link| link.dialler.connection == connection)
    }

    pub(super) fn bind(&mut self, cluster: ClusterId) -> bool {
        self.is_bound = *self.joined.get_or_insert(cluster) == cluster
            && self.dead_end != Some(Reason::ClusterReplaced);
        self.is_bound
    }

    pub(super) fn close(self, network: &mut dyn Network) {
        self.links.iter().for_each(|link| network.close(link.dialler.connection));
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
    ) -> Option<RouteEvent<'a>> {
        let index = self.links.iter().position(|l| l.dialler.connection == event.connection())?;
        if self.links[index].hear() {
            self.choose_links();
        }
        let link = &mut self.links[index];
        let state = match event {
            Event::Connected { .. } => {
                self.greeting.push(index);
                link.dialler.greet(network, &self.terms, Caller::Client { proxy: self.proxy });
                return None;
            }
            Event::Closed { reason, .. } => {
                let cause = link.describe(&reason);
                if matches!(&reason, CloseReason::Io(error) if error.kind() == ErrorKind::TimedOut)
                {
                    link.dialler.timed_out();
                }
                link.dialler.fall_back(network);
                let is_tls = matches!(reason, CloseReason::Tls(_));
                let state = if is_tls { LinkState::Untrusted } else { LinkState::Down };
                (!std::mem::take(&mut link.explained)).then_some(state(cause))?
            }
            Event::Message { bytes, .. } => match Frame::decode(bytes)? {
                (Frame::Welcome { cluster, node }, _) => {
                    if let Some(home) = self.home {
                        Frame::Home(home).post(network, link.dialler.connection, &[]);
                    }
                    self.join(index, cluster, node)
                }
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
        Some(RouteEvent::Lost(index))
    }

    fn receive<'a>(
        &mut self,
        network: &mut dyn Network,
        index: LinkIndex,
        frame: Frame,
        payload: &'a [u8],
    ) -> Option<RouteEvent<'a>> {
        let link = &mut self.links[index];
        let LinkState::Up { serving, .. } = &mut link.state else { return None };
        match frame {
            Frame::Serving(now_serving) => {
                *serving = now_serving;
                (!now_serving).then_some(RouteEvent::Lost(index))
            }
            Frame::Leadership { stream, ballot, held } => {
                self.on_route(index, stream, Some((ballot, 0)), !held)
            }
            Frame::Route { stream, route } => self.on_route(
                index,
                stream,
                route.map(|(ballot, hops)| (ballot, hops.max(1))),
                false,
            ),
            Frame::Nodes { version, nodes } if version >= self.roster_version => {
                self.roster_version = version;
                nodes.iter().for_each(|node| self.hear_of(network, node));
                None
            }
            frame => Some(RouteEvent::Frame(index, frame, payload)),
        }
    }

    /// Takes in where the link `index` leads in `stream`. `ended` says that this leadership has ended.
    fn on_route(
        &mut self,
        index: LinkIndex,
        stream: StreamId,
        route: Option<(Ballot, u8)>,
        ended: bool,
    ) -> Option<RouteEvent<'static>> {
        let link = &mut self.links[index];
        let is_host = link.dialler.worker == self.cluster.host_of(stream);
        let leadership = self.leaderships.get_mut(stream).filter(|_| is_host)?;
        link.routes[usize::from(stream == self.cluster.workers)] = route;
        let ballot = route.map(|(ballot, _)| ballot);
        let is_new = ballot > Some(leadership.ballot);
        if let Some(ballot) = ballot.filter(|&ballot| ballot >= leadership.ballot) {
            (leadership.ballot, leadership.ended) = (ballot, ended || leadership.ended && !is_new);
        }
        self.choose_links();
        Some(if is_new { RouteEvent::Leadership(stream) } else { RouteEvent::Route(stream, index) })
    }

    fn choose_links(&mut self) {
        let workers = self.cluster.workers;
        for (stream, leadership) in self.leaderships.iter_mut().enumerate() {
            let hosts = self.links.iter().enumerate().skip(self.cluster.host_of(stream));
            let ways = hosts.step_by(workers).filter_map(|(index, link)| {
                let (ballot, hops) = link.routes[usize::from(stream == workers)]?;
                (ballot == leadership.ballot && !leadership.ended).then_some((
                    link.silent,
                    hops,
                    index,
                ))
            });
            leadership.best = ways.min().map(|(_, hops, index)| (index, hops));
        }
    }

    pub(super) fn time_greetings(&mut self, now: Duration) {
        self.greeting.drain(..).for_each(|index| self.links[index].time_greeting(now));
    }

    /// The link on which to send to the coordinator of `stream`.
    pub(super) fn best(&self, stream: StreamId) -> Option<LinkIndex> {
        self.leaderships[stream].best.map(|(index, _)| index)
    }

    pub(super) fn round_trip(&self, link: LinkIndex) -> Duration {
        self.links[link].round_trip
    }

    pub(super) fn received(&self, network: &dyn Network, link: LinkIndex) -> u64 {
        network.received(self.links[link].dialler.connection)
    }

    /// Avoids `link` until it is heard again, if it has owed a receipt since `time`.
    pub(super) fn check_silence(&mut self, network: &dyn Network, link: LinkIndex, time: Duration) {
        if self.links[link].is_unanswered_since(network, time) {
            self.links[link].silent = true;
            self.choose_links();
        }
    }

    fn hear_of(&mut self, network: &mut dyn Network, node: &Contact) {
        let is_known = self.links.iter().any(|link| link.dialler.is_named(&node.name));
        if !is_known && self.links.len() < 4 * NODES_MAX * self.cluster.workers {
            self.dial(network, &node.name, &node.addresses);
        }
        let links = self.links.iter_mut().filter(|link| link.dialler.is_named(&node.name));
        links.for_each(|link| link.dialler.hear(&node.addresses));
    }

    fn dial(&mut self, network: &mut dyn Network, name: &str, addresses: &Addresses) {
        let dial = |worker| Link::new(Dialler::dial(network, name, addresses, worker));
        self.links.extend((0..self.cluster.workers).map(dial));
    }

    fn join(&mut self, index: LinkIndex, cluster: ClusterId, node: NodeId) -> LinkState {
        if *self.joined.get_or_insert(cluster) == cluster {
            self.links[index].dialler.answered();
            self.greeting.push(index);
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
        (self.links[index].state, self.links[index].routes) = (state, [None; 2]);
        self.choose_links();
        if self.dead_end != Some(Reason::ClusterReplaced) {
            let all_refuse = self.links.iter().all(|link| link.refusal().is_some());
            self.dead_end = self.links[0].refusal().filter(|_| all_refuse);
        }
    }

    /// Sends a run on the link `index`, if that leads to its coordinator and keeps up.
    pub(super) fn send(
        &mut self,
        network: &mut dyn Network,
        index: LinkIndex,
        (run, items): (&Run, &[u8]),
        logged: bool,
        now: Duration,
    ) -> bool {
        let (stream, link) = (self.cluster.stream_of(run.groups), &mut self.links[index]);
        let Some((_, hops)) = link.routes[usize::from(stream == self.cluster.workers)] else {
            return false;
        };
        link.ask(network, now);
        if network.backlog(link.dialler.connection) > BACKLOG_BYTES_MAX {
            return false;
        }
        run.encode(items, &mut self.run);
        let frame = match (hops, logged) {
            (0, true) => Frame::Submit,
            (0, false) => Frame::Read,
            _ => Frame::Forward { logged, hops: u8::MAX },
        };
        let is_sent = frame.send(network, link.dialler.connection, &self.run).is_ok();
        self.run.clear();
        self.run.shrink_to(KEPT_RUN_BYTES_MAX);
        is_sent
    }

    /// Sends a frame to the worker at the end of the link `index`, if that is up.
    pub(super) fn tell(
        &self,
        network: &mut dyn Network,
        index: LinkIndex,
        frame: &Frame,
        payload: &[u8],
    ) -> bool {
        let link = &self.links[index];
        link.is_up() && frame.send(network, link.dialler.connection, payload).is_ok()
    }

    /// The group of the worker at the end of `link`.
    pub(super) fn group_at(&self, link: LinkIndex) -> usize {
        link % self.cluster.workers
    }

    /// The replica to ask first for answers from `group`: the node that runs are sent to, on the link
    /// `via`, if that is one. The client then depends on no other link of its own.
    pub(super) fn first_replier(&self, via: LinkIndex, group: usize) -> Option<Replier> {
        self.replier_from(via - via % self.cluster.workers + group)
    }

    pub(super) fn next_replier(&self, last: LinkIndex) -> Option<Replier> {
        self.replier_from(last + self.cluster.workers)
    }

    /// The worker at the end of `link`, if it serves.
    pub(super) fn replier_at(&self, link: LinkIndex) -> Option<Replier> {
        let LinkState::Up { node, serving: true } = self.links[link].state else { return None };
        Some(Replier { link, node })
    }

    /// The workers of `group` that serve, best first: those that are not silent, and the proxy's own.
    pub(super) fn replicas_of(&self, group: usize) -> Vec<LinkIndex> {
        let links = (group..self.links.len()).step_by(self.cluster.workers);
        let mut repliers = Vec::from_iter(links.filter_map(|link| self.replier_at(link)));
        repliers.sort_by_key(|it| (self.links[it.link].silent, Some(it.node) != self.home));
        repliers.into_iter().map(|it| it.link).collect()
    }

    /// Sends a frame that its worker is to answer, or else [count as silent](Self::check_silence).
    pub(super) fn ask(
        &mut self,
        network: &mut dyn Network,
        link: LinkIndex,
        frame: &Frame,
        now: Duration,
    ) {
        self.links[link].ask(network, now);
        self.tell(network, link, frame, &[]);
    }

    /// The first worker that serves, going round the nodes from the link `start`. Silent ones come last.
    fn replier_from(&self, start: LinkIndex) -> Option<Replier> {
        let round = (start..start + self.links.len()).step_by(self.cluster.workers);
        let repliers = round.filter_map(|index| self.replier_at(index % self.links.len()));
        repliers.min_by_key(|replier| self.links[replier.link].silent)
    }

    /// Why a command for `stream` has waited in vain, as far as this proxy can tell.
    pub(super) fn explain_timeout(&self, stream: StreamId, waited: Duration) -> Reason {
        if !self.links.iter().any(Link::is_up)
            && let Some(refusal) = self.links.iter().find_map(Link::refusal)
        {
            return refusal;
        }
        let name = self.cluster.stream_name(stream);
        let mut cause = match self.best(stream) {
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
