//! One worker, as a step function: it runs its group's stream from the socket to the reply.

mod attachments;
mod clocks;
mod forwarding;
mod inbound;
mod inspection;
mod instructions;
mod liveness;
mod parking;
mod permissions;
mod questions;
mod readiness;
mod reads;
mod reports;
mod rollback;
mod roster;
mod screening;
mod timers;
mod writes;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Receiver;
use std::time::Duration;

use psmr_paxos::{HEARTBEAT_INTERVAL, Slot};
use psmr_transport::Network;

use crate::cluster::Poll;
use crate::context::{Instruction, NodeContext};
use crate::duties::{Duties, Host};
use crate::groups::StreamId;
use crate::links::Links;
use crate::replica::Replica;
use crate::sequencer::Sequencer;
use crate::service::Service;
use crate::time::ClusterTime;
use forwarding::ForwardedRuns;
use parking::LastSweep;
use reads::ReadQueue;
use reports::Reports;
use rollback::HistoryView;
use roster::RosterView;
use screening::CommandScreen;
use timers::LastRequest;

/// Clients are paused while more than this waits for the coordinator.
const QUEUE_BYTES_MAX: usize = 4 << 20;

/// Worker `i` of a node.
///
/// Its driver gives it each event ([`handle`](Self::handle)), then a [`turn`](Self::turn), and
/// sleeps for as long as that says.
pub struct Worker<S: Service> {
    index: usize,
    context: Arc<NodeContext<S>>,
    clock: StreamClock,
    time: ClusterTime,
    links: Links,
    links_checked_at: Duration,
    forwarded: ForwardedRuns,
    view: RosterView,
    history: HistoryView,
    group: Sequencer,
    /// Only worker 0 has them.
    duties: Option<Box<Duties>>,
    reads: ReadQueue,
    last_sweep: LastSweep,
    attachments_expired_at: Duration,
    timers_requested: LastRequest,
    screen: CommandScreen<S>,
    reports: Reports,
    /// The start of the last turn, if that ended with the group stopped at a marker.
    stopped_at: Option<Duration>,
    /// Since when one of its streams has heard of no decisions.
    unfed_since: Option<Duration>,
    /// Since when it has had no time to stamp batches with.
    timeless_since: Option<Duration>,
    /// The stream and the slot that wait for more replicas, and since when.
    held_up: Option<((usize, Slot), Duration)>,
    /// Absent on a node that is no replica, or that waits for a snapshot.
    replica: Option<Box<Replica<S>>>,
    instructions: Receiver<Instruction<S>>,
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
        context: Arc<NodeContext<S>>,
        group: Sequencer,
        all: Option<Sequencer>,
        instructions: Receiver<Instruction<S>>,
    ) -> Self {
        let (clock, links, reads, reports, replica) = Default::default();
        let view = RosterView::new(&context.cluster);
        let mut worker = Self {
            index,
            context,
            clock,
            time: ClusterTime::default(),
            links,
            links_checked_at: Duration::ZERO,
            forwarded: ForwardedRuns::default(),
            view,
            history: HistoryView::default(),
            group,
            duties: all.map(|all| Box::new(Duties::new(all))),
            reads,
            last_sweep: LastSweep::default(),
            attachments_expired_at: Duration::ZERO,
            timers_requested: None,
            screen: CommandScreen::new(),
            reports,
            stopped_at: None,
            unfed_since: None,
            timeless_since: None,
            held_up: None,
            replica,
            instructions,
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
        self.context.doorbells[self.index].answer();
        self.links.close_mute_connections(network, now);
        self.measure(now);
        self.send_reports(network);
        let mut sleep = HEARTBEAT_INTERVAL;
        if self.context.formed().is_some() {
            let (reading, now) = (now, self.clock.advance(now));
            self.take_instructions(network);
            self.check_links(network, now);
            self.expire_attachments(now);
            self.follow_clients(now);
            self.follow_roster(network, now);
            self.keep_time(network, reading, unix_time);
            self.follow_history();
            if let Some((duties, mut host)) = self.duties() {
                duties.marks.turn(&host, network);
                duties.gossip(&mut host, network);
            }
            if let Some(baseline) = &self.context.baseline {
                let all = self.duties.as_mut().map(|duties| &mut duties.all.stream);
                sleep = baseline.turn((self.index, &self.group.stream), all, unix_time);
            }
            // What is sent leaves with the next poll, so nothing is gained by flushing earlier.
            self.sequence(network);
            let more = self.execute(network) | self.serve_parked(network, now);
            sleep = sleep.min(self.watch_timers(network).unwrap_or(sleep));
            if let Some((duties, host)) = self.duties() {
                duties.follow_metadata(host, network);
            }
            self.flush(network, now);
            let lingers = |it: &mut Replica<S>| it.executor.lingers(now, self.context.linger);
            let more = more
                || self.reads.is_ready(&self.group.stream)
                || self.replica.as_deref_mut().is_some_and(lingers);
            for sequencer in self.sequencers() {
                let due = sequencer.stream.next_tick().saturating_sub(now);
                sleep = if more || sequencer.has_work() { Duration::ZERO } else { sleep.min(due) };
            }
        }
        let may_sleep = self.context.cluster.poll == Poll::Sleep
            && !sleep.is_zero()
            && self.context.doorbells[self.index].may_sleep();
        if may_sleep { sleep } else { Duration::ZERO }
    }

    /// With the worker's index.
    pub(crate) fn context(&self) -> (Arc<NodeContext<S>>, usize) {
        (self.context.clone(), self.index)
    }

    fn follow_clients(&mut self, now: Duration) {
        let meters = &self.context.meters.workers[self.index];
        let commands = meters.logged_commands.get() + meters.unlogged_reads.get();
        self.sequencers_mut().for_each(|each| each.follow_clients(now, commands));
    }

    /// Gives new commands their slots, and new reads their index.
    fn sequence(&mut self, network: &mut dyn Network) {
        let ready = self.context.gauges[self.index].ready.load(Relaxed);
        let format = self.context.versions.active.get().map_or(1, |active| active.format);
        if let Some((duties, host)) = self.duties() {
            duties.sequence(host, ready, format);
        }
        let context = &self.context;
        if let Some(marker) = context.wanted.marker(self.index, self.group.stream.is_coordinator())
        {
            self.group.want_marker(marker);
        }
        self.group.stream.set_fit(ready && context.wanted.is_learning());
        self.group.propose(format, self.clock.now);
        self.reads.take_index(&mut self.group.stream, context.contact.id);
        self.release_reads(network);
    }

    /// Returns whether there is more to execute at once.
    fn execute(&mut self, network: &mut dyn Network) -> bool {
        let Some(Replica { executor, progress, .. }) = self.replica.as_deref_mut() else {
            return false;
        };
        executor.runner.cluster_time_us = self.group.time_us;
        executor.next_timer.now = self.clock.now;
        let (stream, is_outvoted) = (&mut self.group.stream, self.context.is_withholding());
        let more = executor.advance(stream, &mut |proxy, frame, payload| {
            if !is_outvoted {
                self.links.answer(network, proxy, frame, payload);
            }
        });
        if let Some(cause) = &executor.runner.stopped {
            self.context.stop_executing(cause);
            progress.halt();
        }
        let applied = progress.note(executor.applied(stream));
        stream.set_applied(applied);

        let (meters, now) = (&self.context.meters.workers[self.index], self.clock.now);
        meters.lag.set(applied.map_or(0, |applied| stream.decided().saturating_sub(applied)));
        let marker = executor.marker().filter(|_| !more);
        marker.into_iter().for_each(|marker| self.context.wanted.await_slots(marker));
        if let Some(since) = std::mem::replace(&mut self.stopped_at, marker.map(|_| now)) {
            meters.barrier_wait_us.add((now - since).as_micros() as u64);
        }
        executor.fences.report(
            self.index,
            progress,
            stream,
            self.duties.as_mut().map(|it| &mut it.all.stream),
        );
        executor.compact(now) || more
    }

    fn flush(&mut self, network: &mut dyn Network, now: Duration) {
        let logged = &self.context.gauges[self.index].logged_bytes;
        for sequencer in sequencers_of(&mut self.group, &mut self.duties) {
            let bytes = sequencer.flush(network, &mut self.links, now);
            logged.store(logged.load(Relaxed) + bytes, Relaxed);
            if sequencer.stream.poll_fence_wanted() {
                self.context.wanted.want_fence();
                self.context.doorbells[0].ring();
            }
        }
        if self.queued_bytes() < QUEUE_BYTES_MAX / 2 {
            self.admit_forwarded();
            self.links.resume_clients(network);
        }
        if let Some(duties) = &mut self.duties {
            duties.transfers.pour(&mut self.links, network);
        }
        self.note_readiness(network);
    }

    /// On worker 0: its duties, and what they need of it.
    fn duties(&mut self) -> Option<(&mut Duties, Host<'_, S>)> {
        let duties = self.duties.as_deref_mut()?;
        let host = Host {
            context: &self.context,
            group: &mut self.group,
            links: &mut self.links,
            replica: self.replica.as_deref_mut(),
            roster: self.view.roster.as_ref(),
            now: self.clock.now,
        };
        Some((duties, host))
    }

    fn sequencers(&self) -> impl Iterator<Item = &Sequencer> {
        [&self.group].into_iter().chain(self.duties.as_ref().map(|duties| &duties.all))
    }

    fn sequencers_mut(&mut self) -> impl Iterator<Item = &mut Sequencer> {
        sequencers_of(&mut self.group, &mut self.duties)
    }

    fn sequencer(&mut self, id: StreamId) -> Option<&mut Sequencer> {
        self.sequencers_mut().find(|sequencer| sequencer.id == id)
    }

    fn queued_bytes(&self) -> usize {
        self.reads.bytes() + self.sequencers().map(Sequencer::queued_bytes).sum::<usize>()
    }
}

/// A worker's streams, borrowed apart from the rest of it.
fn sequencers_of<'a>(
    group: &'a mut Sequencer,
    duties: &'a mut Option<Box<Duties>>,
) -> impl Iterator<Item = &'a mut Sequencer> {
    [group].into_iter().chain(duties.as_mut().map(|duties| &mut duties.all))
}
