//! What a worker does with each event. Whatever arrives is checked, and refused with its cause.

use std::net::SocketAddr;
use std::time::Duration;

use psmr_paxos::NodeId;
use psmr_transport::{CloseReason, ConnectionId, Event, Network};

use super::permissions::Guard;
use super::screening::{check_action, without_privileged};
use super::{QUEUE_BYTES_MAX, Worker};
use crate::groups::Groups;
use crate::limits::{BATCH_BYTES_MAX, COMMAND_BYTES_MAX, FIRST_FORMAT_BYTES_MAX};
use crate::links::Link;
use crate::service::Service;
use crate::wire::{Action, Caller, Frame, Hello, Items, LaneKind, Refusal, Run};

/// A node that has lost its link to the coordinator goes through a peer that has not.
pub(super) const HOPS_MAX: u8 = 2;
/// Whoever leaves more than this unread may ask no more questions.
const ANSWER_BYTES_MAX: usize = 8 << 20;

impl<S: Service> Worker<S> {
    /// Takes in one event. `now` is on the clock of [`turn`](Self::turn).
    pub fn handle(&mut self, network: &mut dyn Network, event: Event<'_>, now: Duration) {
        if self.context.formed().is_some() {
            self.clock.advance(now);
        }
        match event {
            Event::Accepted { connection, from, .. } => self.links.add_new(connection, from, now),
            Event::Connected { connection } => self.greet(network, connection),
            Event::Message { connection, bytes } => {
                if let Err(refusal) = self.receive(network, connection, bytes, now) {
                    self.refuse(network, connection, refusal, now);
                }
            }
            Event::Closed { connection, reason } => {
                if let Some(Link::New { from } | Link::Accepted { from, .. }) =
                    self.links.get(connection)
                    && let CloseReason::Oversized { .. } | CloseReason::Tls(_) = reason
                {
                    self.note_refusal(from, &reason.to_string(), now);
                }
                self.disconnect(connection);
            }
            _ => {}
        }
    }

    fn greet(&mut self, network: &mut dyn Network, connection: ConnectionId) {
        if let Some((peer, cluster)) = self.links.dialled(connection).zip(self.context.formed()) {
            let caller = Caller::Peer { cluster, node: self.context.contact.id, to: peer.id };
            let (terms, to) = (self.context.terms.clone(), (peer.name.clone(), self.index));
            Hello { terms, to, caller }.send(network, connection);
        }
    }

    fn disconnect(&mut self, connection: ConnectionId) {
        if let Some(Link::Accepted { caller: Caller::Control { .. }, .. }) =
            self.links.get(connection)
            && self.duties.is_some()
        {
            self.context.change_directory(|directory| directory.announce(connection, None));
            self.context.doors().lose(connection);
        }
        if let Some(peer) = self.links.forget(connection) {
            let now = self.clock.now;
            self.sequencers_mut().for_each(|each| each.stream.handle_disconnect(peer, now));
        }
    }

    fn refuse(
        &mut self,
        network: &mut dyn Network,
        connection: ConnectionId,
        refusal: Refusal,
        now: Duration,
    ) {
        // What is wrong at the end of a dialled connection is for the control thread to report.
        let Some(Link::New { from } | Link::Accepted { from, .. }) = self.links.get(connection)
        else {
            return;
        };
        if refusal.lasting {
            self.note_refusal(from, &refusal.reason, now);
        }
        Frame::Refused(refusal).post(network, connection, &[]);
        network.close(connection);
        self.disconnect(connection);
    }

    fn note_refusal(&mut self, from: SocketAddr, cause: &str, now: Duration) {
        self.context.meters.workers[self.index].refusals.add(1);
        self.links.warnings.closed(from, cause, now);
    }

    fn receive(
        &mut self,
        network: &mut dyn Network,
        connection: ConnectionId,
        bytes: &[u8],
        now: Duration,
    ) -> Result<(), Refusal> {
        let Some(link) = self.links.get(connection) else { return Ok(()) };
        let frame = || Frame::decode(bytes).ok_or_else(|| Refusal::lasting("a frame is malformed"));
        match link {
            Link::New { from } => self.on_hello(network, connection, from, &Hello::decode(bytes)?),
            Link::Dialled { node } => match frame()? {
                (Frame::Welcome { .. }, _) => {
                    self.links.welcome(network, connection, node);
                    self.links.tell_marks(network, node, self.context.history.as_deref());
                    Ok(())
                }
                (frame, payload) => self.on_peer_frame(network, node, frame, payload, now),
            },
            Link::Accepted { caller, .. } => match (caller, frame()?) {
                (_, (Frame::Unknown, _)) => Ok(()),
                (_, (frame, payload))
                    if let Some(guard) = self.guard(network, connection)?
                        && !guard.check_frame(caller, &frame, payload)? =>
                {
                    Ok(())
                }
                (Caller::Peer { node, .. }, (frame, payload)) => {
                    self.on_peer_frame(network, node, frame, payload, now)
                }
                (Caller::Client { .. }, (Frame::Forward { logged, hops }, run)) => {
                    let allowed = self.allowed_part(network, connection, run)?;
                    let run = allowed.as_deref().unwrap_or(run);
                    self.on_forward(network, (logged, hops.min(HOPS_MAX)), run)
                }
                (
                    Caller::Client { .. } | Caller::Admin,
                    (frame @ (Frame::Submit | Frame::Read), run),
                ) => {
                    let allowed = self.allowed_part(network, connection, run)?;
                    self.on_run(&frame, allowed.as_deref().unwrap_or(run))?;
                    if self.queued_bytes() > QUEUE_BYTES_MAX {
                        self.links.pause_client(network, connection);
                    }
                    Ok(())
                }
                (
                    Caller::Client { .. },
                    (frame @ (Frame::Park { .. } | Frame::Unpark(_)), read),
                ) => self.on_parking(network, connection, &frame, read),
                (Caller::Client { .. }, (frame, _))
                    if self.on_attachment(network, connection, &frame) =>
                {
                    Ok(())
                }
                (Caller::Client { proxy }, (Frame::Home(node), _)) => {
                    self.links.clients.entry(proxy).and_modify(|client| client.home = Some(node));
                    Ok(())
                }
                _ if network.backlog(connection) > ANSWER_BYTES_MAX => {
                    Err(Refusal::lasting("it asks faster than it reads the answers"))
                }
                (caller, (frame, _)) => {
                    if let Some(answer) = self.on_question(connection, caller, frame)? {
                        answer.post(network, connection, &[]);
                    }
                    Ok(())
                }
            },
        }
    }

    /// With TLS: what judges the caller on an accepted connection, by its certificate.
    fn guard<'a>(
        &'a self,
        network: &'a dyn Network,
        connection: ConnectionId,
    ) -> Result<Option<Guard<'a>>, Refusal> {
        let (roster, allowlist) = (self.view.roster.as_ref(), &self.view.allowlist);
        let guard = || Guard::new(network.peer_names(connection), roster, allowlist);
        self.context.cluster.tls.is_some().then(guard).transpose()
    }

    /// What to take in place of a `run` with commands that the caller may not send.
    fn allowed_part(
        &self,
        network: &dyn Network,
        connection: ConnectionId,
        run: &[u8],
    ) -> Result<Option<Vec<u8>>, Refusal> {
        let restricted = self.guard(network, connection)?.filter(|guard| !guard.is_admin());
        Ok(restricted.and_then(|it| without_privileged(&*self.context.service, run, it.is_node())))
    }

    fn on_hello(
        &mut self,
        network: &mut dyn Network,
        connection: ConnectionId,
        from: SocketAddr,
        hello: &Hello,
    ) -> Result<(), Refusal> {
        self.guard(network, connection)?
            .map_or(Ok(()), |guard| guard.check_caller(hello.caller))?;
        let cluster = self.context.admit(hello, self.index)?;
        self.links.admit(network, connection, from, hello.caller);
        if let Some(cluster) = cluster {
            Frame::Welcome { cluster, node: self.context.contact.id }.post(
                network,
                connection,
                &[],
            );
        }
        if let Caller::Peer { node, .. } = hello.caller {
            self.links.tell_marks(network, node, self.context.history.as_deref());
        }
        if let (Caller::Client { .. } | Caller::Admin, 0, Some(_)) =
            (hello.caller, self.index, self.context.formed())
        {
            Frame::nodes(&self.context.directory()).post(network, connection, &[]);
        }
        if let Caller::Client { .. } = hello.caller {
            let leaderships = self.sequencers().filter_map(|sequencer| sequencer.route_frame());
            let map = self.duties.as_ref().and_then(|it| it.partitions.map.clone()).map(Frame::Map);
            for frame in
                map.into_iter().chain([Frame::Serving(self.view.serving)]).chain(leaderships)
            {
                frame.post(network, connection, &[]);
            }
        }
        Ok(())
    }

    fn on_peer_frame(
        &mut self,
        network: &mut dyn Network,
        peer: NodeId,
        frame: Frame,
        payload: &[u8],
        now: Duration,
    ) -> Result<(), Refusal> {
        match frame {
            Frame::Paxos { stream, message } => {
                let now = self.clock.now;
                if let Some(sequencer) = self.sequencer(stream) {
                    sequencer.stream.handle_message(peer, message, payload, now);
                }
            }
            Frame::Serve { replier, .. } if replier != self.context.contact.id => {
                self.relay_reads(network, replier, &frame, payload);
            }
            Frame::Serve { slot, .. } => {
                if let Some(replica) = &mut self.replica {
                    replica.executor.serve(slot, payload);
                }
            }
            Frame::Forward { logged, hops } => {
                // The fault is a client's, and no reason to end the link to a peer.
                let _ = self.on_forward(network, (logged, hops.min(HOPS_MAX)), payload);
            }
            Frame::Ping(sent_at) => self.links.tell_peer(network, peer, &Frame::Pong(sent_at), &[]),
            Frame::Pong(sent_at) => self.on_pong(peer, sent_at),
            Frame::Marks(marks) => self.on_marks(peer, &marks),
            Frame::Gossip(gossip) => {
                let (duties, mut host) = self.duties().ok_or_else(unexpected)?;
                duties.on_gossip(&mut host, peer, *gossip);
            }
            Frame::AskTime(asked_at) => {
                let report = self.time.report(asked_at, now);
                self.links.tell_peer(network, peer, &Frame::Time(report), &[]);
            }
            Frame::Time(report) => self.time.record(peer, report, now),
            Frame::Unknown => {}
            _ => return Err(unexpected()),
        }
        Ok(())
    }

    /// Queues the run in a `Submit` or a `Read`.
    pub(super) fn on_run(&mut self, frame: &Frame, bytes: &[u8]) -> Result<(), Refusal> {
        let (run, items) = check_run(bytes, Groups::first(self.context.cluster.workers))?;
        let stream = self.context.cluster.stream_of(run.groups);
        let is_pieces = matches!(run.action, Action::Pieces { .. });
        match (frame, run.action) {
            (Frame::Submit, _) if run.lane.kind != LaneKind::Pieces && !is_pieces => {
                let (context, active) = (&self.context, self.context.versions.active.get());
                check_action(&run, items, &context.catalog.program, active)?;
                let amended = self.screen.amend(&context.service, (&run, items), active);
                let sequencer = self.sequencer(stream).ok_or_else(unexpected)?;
                sequencer.enqueue(amended.as_deref().unwrap_or(bytes), run.groups, run.replier);
            }
            (Frame::Read, action) if action.only_reads() && stream == self.index => {
                self.reads.push(run.replier, bytes);
            }
            _ => return Err(unexpected()),
        }
        let home = self.links.clients.get(&run.proxy).and_then(|client| client.home);
        self.sequencer(stream).into_iter().for_each(|each| each.favourite.count_run(home));
        Ok(())
    }
}

pub(super) fn unexpected() -> Refusal {
    Refusal::lasting("it sent a frame that this worker does not take from such a caller")
}

/// Checks that `bytes` are exactly one run, fit to be put in a batch beside others.
pub(super) fn check_run(bytes: &[u8], all: Groups) -> Result<(Run, Items<'_>), Refusal> {
    let mut rest = bytes;
    let Some((run, items)) = Run::take(&mut rest).filter(|_| rest.is_empty()) else {
        return Err(Refusal::lasting("a run of commands is malformed"));
    };
    if run.groups.union(all) != all || !run.groups.contains(run.lane.group.into()) {
        return Err(Refusal::lasting("a run of commands names the wrong groups"));
    }
    let is_one_piece = run.action.as_restore().is_some() && bytes.len() <= FIRST_FORMAT_BYTES_MAX;
    if bytes.len() > BATCH_BYTES_MAX && !is_one_piece {
        let mut items = items;
        let command = items.next().and_then(Result::ok).filter(|_| items.next().is_none());
        let size = command.ok_or_else(|| Refusal::lasting("a run is larger than a batch"))?.len();
        if size > COMMAND_BYTES_MAX {
            return Err(Refusal::lasting(format!(
                "a command of {size} bytes is over the limit of {COMMAND_BYTES_MAX}"
            )));
        }
    }
    Ok((run, items))
}
