//! One worker, as a step function: it runs its group's stream from the socket to the reply.

mod auditor;
mod clocks;
mod forwarding;
mod inbound;
mod links;
mod liveness;
mod permissions;
mod questions;
mod readiness;
mod reads;
mod reports;
mod rollback;
mod roster;
mod screening;
mod sequencer;
mod steward;
mod timing;
mod upkeep;
mod writes;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Receiver;
use std::time::Duration;

use psmr_paxos::{HEARTBEAT_INTERVAL, Slot, Stream};
use psmr_transport::{ConnectionId, Network};

pub(crate) use sequencer::Sequencer;

use crate::cluster::Poll;
use crate::commons::{Commons, Order};
use crate::groups::StreamId;
use crate::replica::{Markers, Replica, Tap};
use crate::service::Service;
use crate::wire::NodeState;
use clocks::Clocks;
use forwarding::ForwardedRuns;
use links::Links;
use reads::ReadQueue;
use reports::Reports;
use rollback::HistoryView;
use roster::RosterView;
use screening::Screen;
use steward::Steward;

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
    clocks: Clocks,
    links: Links,
    links_checked_at: Duration,
    forwarded: ForwardedRuns,
    view: RosterView,
    history: HistoryView,
    group: Sequencer,
    /// On worker 0: the stream `all`, and the markers that it calls for.
    all: Option<Sequencer>,
    markers: Markers,
    reads: ReadQueue,
    screen: Screen<S>,
    reports: Reports,
    steward: Steward,
    /// The start of the last turn, if that ended with the group stopped at a marker.
    stopped_at: Option<Duration>,
    /// Since when one of its streams has heard of no decisions.
    unfed_since: Option<Duration>,
    /// The stream and the slot that wait for more replicas, and since when.
    held_up: Option<((usize, Slot), Duration)>,
    /// Absent on a node that is no replica, or that waits for a snapshot.
    replica: Option<Box<Replica<S>>>,
    orders: Receiver<Order<S>>,
    /// On worker 0: the snapshots that are being sent.
    taps: Vec<(ConnectionId, Tap)>,
    #[cfg(feature = "lab")]
    lab: crate::lab::Hook,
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
    pub(crate) fn new(
        index: usize,
        commons: Arc<Commons<S>>,
        group: Sequencer,
        all: Option<Sequencer>,
        orders: Receiver<Order<S>>,
    ) -> Self {
        let (clock, links, markers, reads, reports, replica, taps) = Default::default();
        let view = RosterView::new(&commons.cluster);
        let mut worker = Self {
            index,
            commons,
            clock,
            clocks: Clocks::default(),
            links,
            links_checked_at: Duration::ZERO,
            forwarded: ForwardedRuns::default(),
            view,
            history: HistoryView::default(),
            group,
            all,
            markers,
            reads,
            screen: Screen::new(),
            reports,
            steward: Steward::default(),
            stopped_at: None,
            unfed_since: None,
            held_up: None,
            replica,
            orders,
            taps,
            #[cfg(feature = "lab")]
            lab: crate::lab::Hook::default(),
        };
        worker.follow_history();
        worker
    }

    /// Proposes, votes, executes and answers. Returns how long the worker may sleep unless it is
    /// woken. `now` is on a monotonic clock; `unix_time` is this node's say in the cluster's time.
    pub fn turn(
        &mut self,
        network: &mut dyn Network,
        now: Duration,
        unix_time: Duration,
    ) -> Duration {
        self.commons.doorbells[self.index].answer();
        self.links.close_mute_connections(network, now);
        self.send_reports(network);
        let mut sleep = HEARTBEAT_INTERVAL;
        if self.commons.formed().is_some() {
            let (reading, now) = (now, self.clock.advance(now));
            self.take_orders(network);
            self.check_links(network, now);
            self.follow_roster(network, now);
            self.keep_time(network, reading, unix_time);
            self.follow_history();
            if self.index == 0 {
                self.share_history(network, now);
                self.pulse(network, now);
            }
            #[cfg(feature = "lab")]
            {
                let all = self.all.as_mut().map(|all| &mut all.stream);
                let cluster = &self.commons.cluster;
                sleep = self.lab.turn(cluster, (self.index, &self.group.stream), all, unix_time);
            }
            // What is sent leaves with the next poll, so nothing is gained by flushing earlier.
            self.sequence(network);
            let more = self.execute(network);
            if self.index == 0 {
                self.follow_ledger(network);
            }
            self.flush(network, now);
            let lingers = |it: &mut Replica<S>| it.executor.lingers(now, self.commons.linger);
            let more = more
                || self.reads.is_ready(&self.group.stream)
                || self.replica.as_deref_mut().is_some_and(lingers);
            for sequencer in self.sequencers() {
                let due = sequencer.stream.next_tick().saturating_sub(now);
                sleep = if more || sequencer.has_work() { Duration::ZERO } else { sleep.min(due) };
            }
        }
        let may_sleep = self.commons.cluster.poll == Poll::Sleep
            && !sleep.is_zero()
            && self.commons.doorbells[self.index].may_sleep();
        if may_sleep { sleep } else { Duration::ZERO }
    }

    /// The streams that this worker hosts. The stream `all` has the number of groups as its number.
    pub fn streams(&self) -> [Option<(usize, &Stream)>; 2] {
        [Some(&self.group), self.all.as_ref()].map(|each| each.map(|it| (it.id, &it.stream)))
    }

    /// Does for an empty node what `psmr form` does.
    pub fn allow_forming(&mut self) {
        self.commons.allow_forming(false);
    }

    /// The node's part in its cluster.
    pub fn node_state(&self) -> NodeState {
        self.commons.state()
    }

    /// On a replica that has its state: how many slots of the group's stream are executed.
    pub fn applied(&self) -> Option<u64> {
        let replica = self.replica.as_ref().filter(|replica| !replica.board.is_halted())?;
        replica.executor.applied(&self.group.stream)
    }

    /// On a replica, outside a barrier: a digest of the group's state and the shared value.
    pub fn digest(&mut self) -> Option<u128> {
        self.replica.as_mut()?.executor.digest()
    }

    /// Gives new commands their slots, and new reads their index.
    fn sequence(&mut self, network: &mut dyn Network) {
        let commons = &self.commons;
        let ready = commons.gauges[self.index].ready.load(Relaxed);
        let format = commons.versions.active.get().map_or(1, |active| active.format);
        if let Some(all) = &mut self.all {
            all.stream.set_fit(ready);
            if commons.wanted.take_fence() {
                all.stream.ask_for_fence();
            }
            all.propose(format, self.clock.now);
            self.markers.note(&all.stream, &commons.wanted, &commons.doorbells);
            if let Some(Replica { relay: Some(relay), board, .. }) = self.replica.as_deref_mut() {
                all.stream.set_applied(board.note(relay.pass(&all.stream)));
            }
        }
        self.group.want_marker(commons.wanted.marker(self.index));
        self.group.stream.set_fit(ready && commons.wanted.is_learning());
        self.group.propose(format, self.clock.now);
        self.reads.take_index(&mut self.group.stream, commons.contact.id);
        self.release_reads(network);
    }

    /// Returns whether there is more to execute at once.
    fn execute(&mut self, network: &mut dyn Network) -> bool {
        let Some(Replica { executor, board, .. }) = self.replica.as_deref_mut() else {
            return false;
        };
        let (stream, is_outvoted) = (&mut self.group.stream, self.commons.is_withholding());
        let more = self.commons.gauges[self.index].while_busy(|| {
            executor.advance(stream, &mut |proxy, frame, payload| {
                if !is_outvoted {
                    self.links.answer(network, proxy, frame, payload);
                }
            })
        });
        if let Some(cause) = &executor.runner.stopped {
            self.commons.stop_executing(cause);
            board.halt();
        }
        let applied = board.note(executor.applied(stream));
        stream.set_applied(applied);

        let (meters, now) = (&self.commons.meters.workers[self.index], self.clock.now);
        meters.lag.set(applied.map_or(0, |applied| stream.decided().saturating_sub(applied)));
        let is_stopped = !more && executor.is_at_marker();
        if let Some(since) = std::mem::replace(&mut self.stopped_at, is_stopped.then_some(now)) {
            meters.barrier_wait_us.add((now - since).as_micros() as u64);
        }
        executor.fences.report(
            self.index,
            board,
            stream,
            self.all.as_mut().map(|it| &mut it.stream),
        );
        more
    }

    fn flush(&mut self, network: &mut dyn Network, now: Duration) {
        let logged = &self.commons.gauges[self.index].logged_bytes;
        for sequencer in [Some(&mut self.group), self.all.as_mut()].into_iter().flatten() {
            let bytes = sequencer.flush(network, &mut self.links, now);
            logged.store(logged.load(Relaxed) + bytes, Relaxed);
            if sequencer.stream.poll_fence_wanted() {
                self.commons.wanted.want_fence();
                self.commons.doorbells[0].ring();
            }
        }
        if self.queued_bytes() < QUEUE_BYTES_MAX / 2 {
            self.admit_forwarded();
            self.links.resume_clients(network);
        }
        self.pour_snapshots(network);
        self.note_readiness(network);
    }

    fn sequencers(&self) -> impl Iterator<Item = &Sequencer> {
        [&self.group].into_iter().chain(&self.all)
    }

    fn sequencers_mut(&mut self) -> impl Iterator<Item = &mut Sequencer> {
        [&mut self.group].into_iter().chain(&mut self.all)
    }

    fn sequencer(&mut self, id: StreamId) -> Option<&mut Sequencer> {
        self.sequencers_mut().find(|sequencer| sequencer.id == id)
    }

    fn queued_bytes(&self) -> usize {
        self.reads.bytes() + self.sequencers().map(Sequencer::queued_bytes).sum::<usize>()
    }
}
