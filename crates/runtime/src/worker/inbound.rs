//! What a worker does with each event. Whatever arrives is checked, and refused with its cause.

use std::net::SocketAddr;
use std::time::Duration;

use psmr_paxos::NodeId;
use psmr_transport::{CloseReason, ConnectionId, Event, Network};

use super::links::Link;
use super::{QUEUE_BYTES_MAX, Worker};
use crate::groups::Groups;
use crate::limits::{BATCH_BYTES_MAX, COMMAND_BYTES_MAX};
use crate::service::Service;
use crate::wire::{Action, Caller, Frame, Hello, Refusal, Run, node_id};

impl<S: Service> Worker<S> {
    /// Takes in one event. `now` is on the clock of [`turn`](Self::turn).
    pub fn handle(&mut self, network: &mut dyn Network, event: Event<'_>, now: Duration) {
        if self.commons.formed().is_some() {
            self.clock.advance(now);
        }
        match event {
            Event::Accepted { connection, from } => self.links.add_new(connection, from, now),
            Event::Connected { connection } => self.greet(network, connection),
            Event::Message { connection, bytes } => {
                if let Err(refusal) = self.receive(network, connection, bytes) {
                    self.refuse(network, connection, refusal, now);
                }
            }
            Event::Closed { connection, reason } => {
                if let Some(Link::New { from } | Link::Accepted { from, .. }) =
                    self.links.get(connection)
                    && let CloseReason::Oversized { .. } = reason
                {
                    self.links.complaints.closed(from, &reason.to_string(), now);
                }
                self.disconnect(connection);
            }
        }
    }

    pub(super) fn dial_peers(&mut self, network: &mut dyn Network) {
        if std::mem::replace(&mut self.links.dialled, true) {
            return;
        }
        let later = self.commons.cluster.nodes.iter().enumerate();
        for (node, config) in later.skip(usize::from(self.commons.me) + 1) {
            let connection = network.connect(&config.worker_address(self.index));
            self.links.add_dialled(connection, node_id(node));
        }
    }

    fn greet(&mut self, network: &mut dyn Network, connection: ConnectionId) {
        if let Some(Link::Dialled { node }) = self.links.get(connection)
            && let Some(cluster) = self.commons.formed()
        {
            let caller = Caller::Peer { cluster, node: self.commons.me };
            let hello = Hello { terms: self.commons.terms.clone(), to: (node, self.index), caller };
            hello.send(network, connection);
        }
    }

    fn disconnect(&mut self, connection: ConnectionId) {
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
            self.links.complaints.closed(from, &refusal.reason, now);
        }
        Frame::Refused(refusal).post(network, connection, &[]);
        network.close(connection);
        self.disconnect(connection);
    }

    fn receive(
        &mut self,
        network: &mut dyn Network,
        connection: ConnectionId,
        bytes: &[u8],
    ) -> Result<(), Refusal> {
        let Some(link) = self.links.get(connection) else { return Ok(()) };
        let frame = || Frame::decode(bytes).ok_or_else(|| Refusal::lasting("a frame is malformed"));
        match link {
            Link::New { from } => self.on_hello(network, connection, from, &Hello::decode(bytes)?),
            Link::Dialled { node } => match frame()? {
                (Frame::Welcome { .. }, _) => {
                    self.links.welcome(connection, node);
                    Ok(())
                }
                (frame, payload) => self.on_peer_frame(node, frame, payload),
            },
            Link::Accepted { caller, .. } => match (caller, frame()?) {
                (Caller::Peer { node, .. }, (frame, payload)) => {
                    self.on_peer_frame(node, frame, payload)
                }
                (
                    Caller::Client { .. } | Caller::Admin,
                    (frame @ (Frame::Submit | Frame::Read), run),
                ) => {
                    self.on_run(&frame, run)?;
                    if self.queued_bytes() > QUEUE_BYTES_MAX {
                        self.links.pause_client(network, connection);
                    }
                    Ok(())
                }
                (Caller::Control { node }, (Frame::Vouch { cluster }, _)) => {
                    if self.commons.formed() == Some(cluster) {
                        let now = self.clock.now;
                        self.sequencers_mut().for_each(|each| each.stream.handle_vouch(node, now));
                    }
                    Ok(())
                }
                (_, (question, _)) => {
                    self.answer_to(&question)?.post(network, connection, &[]);
                    Ok(())
                }
            },
        }
    }

    fn on_hello(
        &mut self,
        network: &mut dyn Network,
        connection: ConnectionId,
        from: SocketAddr,
        hello: &Hello,
    ) -> Result<(), Refusal> {
        let cluster = self.commons.admit(hello, self.index)?;
        self.links.admit(network, connection, from, hello.caller);
        if let Some(cluster) = cluster {
            Frame::Welcome { cluster }.post(network, connection, &[]);
        }
        if let Caller::Client { .. } = hello.caller {
            let left_behind = self.announced_left_behind.then_some(Frame::LeftBehind);
            let offices = self.sequencers().filter_map(|sequencer| sequencer.office_frame());
            for frame in left_behind.into_iter().chain(offices) {
                frame.post(network, connection, &[]);
            }
        }
        Ok(())
    }

    fn on_peer_frame(&mut self, peer: NodeId, frame: Frame, payload: &[u8]) -> Result<(), Refusal> {
        match frame {
            Frame::Paxos { stream, message } => {
                let now = self.clock.now;
                if let Some(sequencer) = self.sequencer(stream) {
                    sequencer.stream.handle_message(peer, message, payload, now);
                }
            }
            Frame::Serve { slot } => {
                if let Some(executor) = &mut self.executor {
                    executor.serve(slot, payload.to_vec());
                }
            }
            _ => return Err(unexpected()),
        }
        Ok(())
    }

    /// Queues the run in a `Submit` or a `Read`.
    fn on_run(&mut self, frame: &Frame, bytes: &[u8]) -> Result<(), Refusal> {
        let run = check_run(bytes, Groups::first(self.commons.cluster.workers))?;
        let stream = self.commons.cluster.stream_of(run.groups);
        match (frame, run.action) {
            (Frame::Submit, _) => {
                let sequencer = self.sequencer(stream).ok_or_else(unexpected)?;
                sequencer.enqueue(bytes, run.groups);
            }
            (_, Action::Reads { .. }) if stream == self.index && self.group.is_some() => {
                self.reads.push(run.replier, bytes);
            }
            _ => return Err(unexpected()),
        }
        Ok(())
    }

    fn answer_to(&self, question: &Frame) -> Result<Frame, Refusal> {
        match *question {
            Frame::AskStanding => Ok(Frame::Standing(self.commons.standing().clone())),
            Frame::AskReport => Ok(Frame::Report(Box::new(self.report()))),
            Frame::AskDigest { check } => Ok(Frame::Digest(self.commons.digest(check))),
            _ => Err(unexpected()),
        }
    }
}

fn unexpected() -> Refusal {
    Refusal::lasting("it sent a frame that this worker does not take from such a caller")
}

/// Checks that `bytes` are exactly one run, fit to be put in a batch beside others.
fn check_run(bytes: &[u8], all: Groups) -> Result<Run, Refusal> {
    let mut rest = bytes;
    let Some((run, mut items)) = Run::take(&mut rest).filter(|_| rest.is_empty()) else {
        return Err(Refusal::lasting("a run of commands is malformed"));
    };
    if run.groups.union(all) != all || !run.groups.contains(run.lane.group.into()) {
        return Err(Refusal::lasting("a run of commands names the wrong groups"));
    }
    if bytes.len() > BATCH_BYTES_MAX {
        let command = items.next().and_then(Result::ok).filter(|_| items.next().is_none());
        let size = command.ok_or_else(|| Refusal::lasting("a run is larger than a batch"))?.len();
        if size > COMMAND_BYTES_MAX {
            return Err(Refusal::lasting(format!(
                "a command of {size} bytes is over the limit of {COMMAND_BYTES_MAX}"
            )));
        }
    }
    Ok(run)
}
