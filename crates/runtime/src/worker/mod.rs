//! One worker, as a step function: it runs its group's stream from the socket to the reply.

mod inbound;
mod links;
mod reads;
mod sequencer;

use std::sync::Arc;
use std::time::Duration;

use psmr_paxos::{HEARTBEAT_INTERVAL, Stream};
use psmr_transport::Network;

use crate::admin::{NodeState, StreamReport, WorkerReport};
use crate::node::Commons;
use crate::replica::{Executor, Relay};
use crate::service::Service;
use crate::wire::{Frame, StreamId};
use links::Links;
use reads::ReadQueue;
use sequencer::Sequencer;

/// Clients are paused while more than this waits for the coordinator.
const QUEUE_BYTES_MAX: usize = 4 << 20;

/// Worker `i` of a node.
///
/// Its driver gives it each event ([`handle`](Self::handle)), then a [`turn`](Self::turn), and
/// sleeps for as long as that says.
pub struct Worker<S: Service> {
    index: usize,
    commons: Arc<Commons<S>>,
    clock: StreamClock,
    links: Links,
    /// The group's stream, if this node takes part in it.
    group: Option<Sequencer>,
    /// On worker 0: the stream `all`, if this node takes part in it.
    all: Option<(Sequencer, Relay)>,
    reads: ReadQueue,
    /// On a replica.
    executor: Option<Executor<S>>,
    announced_left_behind: bool,
}

/// The time as the streams see it. It starts when the cluster has formed, and a stall of this worker
/// counts for little: what its peers said meanwhile is still unread, so they must not seem silent.
#[derive(Default)]
struct StreamClock {
    now: Duration,
    last_reading: Option<Duration>,
}

impl StreamClock {
    fn advance(&mut self, reading: Duration) -> Duration {
        let last = self.last_reading.replace(reading).unwrap_or(reading);
        self.now += reading.saturating_sub(last).min(2 * HEARTBEAT_INTERVAL);
        self.now
    }
}

impl<S: Service> Worker<S> {
    /// `relay` is given to worker 0.
    pub(crate) fn new(
        index: usize,
        commons: Arc<Commons<S>>,
        relay: Option<Relay>,
        executor: Option<Executor<S>>,
    ) -> Self {
        let sequencer = |id| Sequencer::new(&commons.cluster, id, commons.me, commons.incarnation);
        Self {
            index,
            clock: StreamClock::default(),
            links: Links::new(commons.cluster.nodes.len()),
            group: sequencer(index),
            all: relay.and_then(|relay| Some((sequencer(commons.cluster.workers)?, relay))),
            reads: ReadQueue::default(),
            executor,
            announced_left_behind: false,
            commons,
        }
    }

    /// Proposes, votes, executes and answers. Returns how long the worker may sleep unless it is
    /// woken. `now` is on a monotonic clock; `unix_time` only stamps batches.
    pub fn turn(
        &mut self,
        network: &mut dyn Network,
        now: Duration,
        unix_time: Duration,
    ) -> Duration {
        self.commons.doorbells[self.index].answer();
        self.links.close_mute_connections(network, now);
        let mut sleep = HEARTBEAT_INTERVAL;
        if self.commons.formed().is_some() {
            self.dial_peers(network);
            let now = self.clock.advance(now);
            self.order(network, unix_time);
            let more = self.execute(network);
            self.flush(network, now);
            let more = more || self.group.as_ref().is_some_and(|g| self.reads.is_ready(&g.stream));
            for sequencer in self.sequencers() {
                let due = sequencer.stream.next_tick().saturating_sub(now);
                sleep =
                    if more || sequencer.can_propose() { Duration::ZERO } else { sleep.min(due) };
            }
        }
        let may_sleep = !sleep.is_zero() && self.commons.doorbells[self.index].may_sleep();
        if may_sleep { sleep } else { Duration::ZERO }
    }

    /// The node's part in its cluster.
    pub fn state(&self) -> NodeState {
        self.commons.state()
    }

    /// Names the cluster that the node is a member of. One that forms anew has another name.
    pub fn cluster_id(&self) -> Option<u64> {
        self.commons.formed()
    }

    /// The streams that this worker takes part in. The stream `all` has the number of groups as its
    /// number.
    pub fn streams(&self) -> impl Iterator<Item = (usize, &Stream)> {
        self.sequencers().map(|sequencer| (sequencer.id, &sequencer.stream))
    }

    /// On a replica that has missed nothing: how many slots of the group's stream are executed.
    pub fn applied(&self) -> Option<u64> {
        let executor = self.executor.as_ref().filter(|_| !self.commons.is_left_behind())?;
        executor.applied(&self.group.as_ref()?.stream)
    }

    /// On a replica, outside a barrier: a digest of the group's state and the shared value.
    pub fn digest(&mut self) -> Option<u128> {
        self.executor.as_mut()?.digest()
    }

    fn order(&mut self, network: &mut dyn Network, unix_time: Duration) {
        let left_behind = self.commons.is_left_behind();
        let time_us = unix_time.as_micros() as u64;
        if let Some((all, relay)) = &mut self.all {
            all.propose(time_us);
            relay.note(&all.stream);
            if self.executor.is_some() {
                let passed = relay.pass(&all.stream).filter(|_| !left_behind);
                all.stream.set_applied(self.commons.note_progress(passed));
            }
        }
        if let Some(group) = &mut self.group {
            group.want_marker(self.commons.relay.wanted_marker(self.index));
            group.stream.set_fit(self.commons.relay.is_learning() && !left_behind);
            group.propose(time_us);
            self.reads.take_index(&mut group.stream);
            self.release_reads(network);
        }
    }

    fn flush(&mut self, network: &mut dyn Network, now: Duration) {
        if !self.announced_left_behind && self.commons.is_left_behind() {
            self.announced_left_behind = true;
            self.links.tell_clients(network, &Frame::LeftBehind);
        }
        for sequencer in self.group.iter_mut().chain(self.all.as_mut().map(|(all, _)| all)) {
            sequencer.flush(network, &mut self.links, now);
        }
        if self.queued_bytes() < QUEUE_BYTES_MAX / 2 {
            self.links.resume_clients(network);
        }
    }

    /// Returns whether there is more to execute at once.
    fn execute(&mut self, network: &mut dyn Network) -> bool {
        let (Some(executor), Some(group)) = (&mut self.executor, &mut self.group) else {
            return false;
        };
        let more = !self.commons.is_left_behind()
            && self.commons.while_busy(self.index, || {
                executor.advance(&group.stream, &mut |proxy, frame, payload| {
                    self.links.answer(network, proxy, frame, payload);
                })
            });
        let applied = executor.applied(&group.stream).filter(|_| !self.commons.is_left_behind());
        group.stream.set_applied(self.commons.note_progress(applied));
        more
    }

    fn sequencers(&self) -> impl Iterator<Item = &Sequencer> {
        self.group.iter().chain(self.all.as_ref().map(|(all, _)| all))
    }

    fn sequencers_mut(&mut self) -> impl Iterator<Item = &mut Sequencer> {
        self.group.iter_mut().chain(self.all.as_mut().map(|(all, _)| all))
    }

    fn sequencer(&mut self, id: StreamId) -> Option<&mut Sequencer> {
        self.sequencers_mut().find(|sequencer| sequencer.id == id)
    }

    fn queued_bytes(&self) -> usize {
        self.reads.bytes() + self.sequencers().map(Sequencer::queued_bytes).sum::<usize>()
    }

    fn report(&self) -> WorkerReport {
        let streams = self.streams().map(|(id, stream)| StreamReport {
            id,
            ballot: stream.ballot(),
            coordinating: stream.is_coordinator(),
            decided: stream.decided(),
        });
        self.commons.report(self.index, streams.collect(), self.applied())
    }
}
