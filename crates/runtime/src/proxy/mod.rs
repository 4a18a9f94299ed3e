//! The client proxy, as a step function: it routes commands, keeps their order, and sends again
//! until there is an answer.

mod door;
mod error;
mod lane;
mod lanes;
mod link;
mod mix;
mod options;
mod order;
mod parts;
mod placing;
mod queue;
mod routes;
mod sequences;
mod waits;

use std::time::Duration;

use psmr_transport::{ConnectionId, Event, Network};

use crate::cluster::{Cluster, Reads};
use crate::groups::PartitionMap;
use crate::limits::{WINDOW_BYTES_MAX, WINDOW_MAX};
use crate::service::Service;
use crate::support::decode;
use crate::wire::{Failure, Frame, ItemResult, Items, LaneKind, RepliesHeader, Terms};
pub use error::{Error, Reason};
use lane::Lane;
use lanes::{lane_index, new_lanes};
use mix::Mix;
pub use options::ClientOptions;
use order::KeyOrder;
pub use parts::Part;
use parts::Parts;
use routes::{LinkIndex, Replier, RouteEvent, Routes};
use sequences::Sequences;
use waits::Waits;

/// Also while nothing is due, in case a connection drains without an event.
const SLEEP_MAX: Duration = Duration::from_millis(100);

/// A client proxy without threads or sockets. [`Pipeline`](crate::Pipeline) gives it a transport.
///
/// Every command that it takes is finished exactly once, by a call of `done`
/// with its tag. A [subscription](Self::subscribe) has such a call for each reply.
pub struct Proxy<S: Service> {
    service: S,
    map: PartitionMap,
    reads: Reads,
    options: ClientOptions,
    routes: Routes,

    lanes: Vec<Lane>,
    order: KeyOrder,
    sequences: Sequences<S>,
    waits: Waits,
    parts: Parts,
    unanswered: usize,
    unanswered_bytes: usize,
    /// How many commands it has been given.
    submitted: u64,
    mix: Mix,
}

impl<S: Service> Proxy<S> {
    /// Starts to connect to every worker of a [valid](Cluster::validate) cluster. No two proxies may
    /// have the same `id`.
    pub fn new(
        cluster: &Cluster,
        service: S,
        options: ClientOptions,
        id: u64,
        network: &mut dyn Network,
    ) -> Self {
        let lanes = new_lanes(cluster.workers);
        Self {
            routes: Routes::new(cluster, Terms::of_service(cluster, &service), id, network),
            service,
            map: PartitionMap::new(cluster.workers, cluster.partitions),
            reads: cluster.reads,
            options: ClientOptions { window: options.window.clamp(1, WINDOW_MAX), ..options },
            order: KeyOrder::new(lanes.len() + 1),
            sequences: Sequences::new(),
            waits: Waits::new(cluster.workers, lanes.len()),
            parts: Parts::default(),
            lanes,
            unanswered: 0,
            unanswered_bytes: 0,
            submitted: 0,
            mix: Mix::default(),
        }
    }

    /// Whether `connection` is one of this proxy's, for a driver that has others too.
    pub fn owns(&self, connection: ConnectionId) -> bool {
        self.routes.owns(connection)
    }

    /// How many commands are not finished, without the reads that wait.
    pub fn unanswered(&self) -> usize {
        self.unanswered
    }

    /// How many times a command has been sent again.
    #[doc(hidden)]
    pub fn resent(&self) -> u64 {
        self.lanes.iter().map(Lane::resent).sum()
    }

    /// Whether the window has room for another command.
    pub fn has_room(&self) -> bool {
        self.unanswered < self.options.window && self.unanswered_bytes < WINDOW_BYTES_MAX
    }

    /// Queues `command` for the next turn. It takes effect after the earlier ones of its `sequence`,
    /// whatever their keys, and is in no order with any other.
    ///
    /// A front door can give each connection one. Number them from 0 and use numbers again, since the
    /// proxy keeps a few words for each up to the highest. What a sequence is given between two turns
    /// travels together.
    ///
    /// # Errors
    ///
    /// As for [`submit`](Self::submit).
    #[inline]
    pub fn submit_in(
        &mut self,
        sequence: u32,
        command: &S::Command,
        tag: u64,
    ) -> Result<(), Error> {
        let access = self.service.access(command);
        let groups = self.admit(&access)?;
        let (version, may_skip_log) =
            (self.service.first_version(command), self.may_skip_log(&access, groups));
        let (_, bytes) = self.sequences.push(
            sequence.saturating_add(1),
            (command, version, tag),
            groups,
            may_skip_log,
        )?;
        self.unanswered += 1;
        self.unanswered_bytes += bytes;
        Ok(())
    }

    /// Frees the number of a `sequence` whose commands are all finished. Its next ones then do not wait
    /// for one that was given up, and may yet take effect.
    pub fn end_sequence(&mut self, sequence: u32) {
        self.sequences.end(sequence.saturating_add(1));
    }

    /// Takes in one event, and finishes the commands that it answers.
    pub fn handle(
        &mut self,
        network: &mut dyn Network,
        event: Event<'_>,
        done: &mut impl FnMut(u64, Result<S::Reply, Error>),
    ) {
        match self.routes.handle(network, event) {
            Some(RouteEvent::Frame(link, Frame::Replies(header), items)) => {
                self.on_replies(link, header, Items::new(items), done);
                self.take_stock();
            }
            Some(RouteEvent::Frame(_, Frame::Opened { lane, session }, _)) => {
                if let Some(lane) = self.lanes.get_mut(lane_index(lane.kind, lane.group.into())) {
                    lane.on_opened(session);
                }
            }
            Some(RouteEvent::Frame(_, Frame::Map(map), _))
                if map.epoch() > self.map.epoch() && self.routes.cluster().accepts_map(&map) =>
            {
                self.order.enter_listed();
                self.map = map;
                self.follow_moves();
            }
            Some(RouteEvent::Frame(link, Frame::Woken { id, news }, item)) => {
                self.on_parked(link, Some((id, news, item)), done);
            }
            Some(RouteEvent::Frame(link, Frame::Parking, _)) => self.on_parked(link, None, done),
            Some(RouteEvent::Frame(link, Frame::Part { id, start, end }, bytes)) => {
                self.parts.on_part(link, (id, start, end), bytes);
            }
            Some(RouteEvent::Leadership(stream)) => {
                self.lanes.iter_mut().for_each(|l| l.on_leadership(stream));
                self.follow_coordinator(stream);
            }
            Some(RouteEvent::Route(stream, link)) => {
                self.lanes.iter_mut().for_each(|lane| lane.on_route(stream, link));
            }
            Some(RouteEvent::Lost(link)) => {
                self.lanes.iter_mut().for_each(|lane| lane.on_lost_link(link));
                self.leave_lost_replica(link);
                self.parts.on_lost_link(link);
            }
            Some(RouteEvent::Frame(..)) | None => {}
        }
    }

    /// Sends what may be sent, and finishes the commands whose time is up. Returns how long the
    /// driver may sleep. `now` is on a monotonic clock.
    pub fn turn(
        &mut self,
        network: &mut dyn Network,
        now: Duration,
        done: &mut impl FnMut(u64, Result<S::Reply, Error>),
    ) -> Duration {
        self.routes.time_greetings(now);
        self.mix.note_turn(self.submitted, self.unanswered);
        let (mut wake_at, timeout) = (now + SLEEP_MAX, self.options.timeout);
        let deadline = now.saturating_add(timeout);
        match self.routes.dead_end().cloned() {
            Some(reason) => self.give_up_all(&reason, done),
            None => self.give_up_due(now, timeout, done),
        }
        let has_failed =
            !self.parts.is_idle() && self.parts.turn(network, &mut self.routes, timeout, now);
        if self.turn_waits(network, now, done) || has_failed {
            wake_at = now;
        }
        let moved = self.sequences.advance((&self.service, &self.map), &mut self.lanes, deadline);
        self.relocate_keyed_reads(moved);
        for (index, lane) in self.lanes.iter_mut().enumerate() {
            lane.queue.set_deadline(deadline);
            let limit = self.order.first_waiting(index).unwrap_or(lane.queue.tail());
            let settled = lane.settled();
            lane.turn(network, &mut self.routes, limit, now);
            self.order.note_settled(index, lane.settled());
            // What this lane has just settled or given up may free commands that have had their turn.
            let has_news = lane.settled() > settled || lane.pieces_to_log().is_some();
            let due = if has_news { Some(now) } else { lane.due_at() };
            wake_at = wake_at.min(due.unwrap_or(wake_at));
        }
        self.take_stock();
        self.order.forget();
        wake_at = wake_at.min(self.sequences.due_at().unwrap_or(wake_at));
        wake_at.saturating_sub(now)
    }

    /// Asks the cluster to end this proxy's sessions now, and not only once they have been idle.
    /// Returns whether anything was sent.
    pub fn close(&mut self, network: &mut dyn Network) -> bool {
        self.lanes.iter_mut().fold(false, |sent, lane| lane.close(network, &mut self.routes) | sent)
    }

    fn on_replies(
        &mut self,
        link: LinkIndex,
        header: RepliesHeader,
        items: Items<'_>,
        done: &mut impl FnMut(u64, Result<S::Reply, Error>),
    ) {
        let (id, sender) = (header.lane, self.routes.replier_at(link));
        let index = lane_index(id.kind, id.group.into());
        let Some(lane) = self.lanes.get_mut(index) else { return };
        if id.kind == LaneKind::Pieces {
            lane.on_replies(header, sender, items, &mut |tag, item| {
                self.sequences.on_piece(&self.service, (tag, item), done);
            });
        } else if self.waits.has_reads_in(index) {
            let (first, mut outcomes) = (lane.queue.head(), Vec::new());
            finish::<S>(lane, (header, sender), items, &mut |tag, it| outcomes.push((tag, it)));
            self.finish_beside_waits((index, first), outcomes, Some((link, header.executed)), done);
        } else {
            finish::<S>(lane, (header, sender), items, done);
        }
    }

    /// Finishes the commands that are due by `horizon`, and have then `waited` so long.
    fn give_up_due(
        &mut self,
        horizon: Duration,
        waited: Duration,
        done: &mut impl FnMut(u64, Result<S::Reply, Error>),
    ) {
        let explain = |stream| self.routes.explain_timeout(stream, waited);
        self.sequences.give_up(Some(horizon), &self.lanes, explain, done);
        for index in 0..self.lanes.len() {
            let lane = &self.lanes[index];
            if let Some(end) = lane.queue.overdue(horizon).max(lane.pieces_to_log()) {
                let reason = self.routes.explain_timeout(lane.stream(), waited);
                self.give_up(index, end, &reason, done);
            }
        }
    }

    fn give_up_all(
        &mut self,
        reason: &Reason,
        done: &mut impl FnMut(u64, Result<S::Reply, Error>),
    ) {
        self.end_waits(reason, done);
        self.sequences.give_up(None, &self.lanes, |_| reason.clone(), done);
        for index in 0..self.lanes.len() {
            self.give_up(index, self.lanes[index].queue.tail(), reason, done);
        }
    }

    /// Finishes the commands before `end` in the lane at `index`. The read of a piece takes the log.
    fn give_up(
        &mut self,
        index: usize,
        end: u64,
        reason: &Reason,
        done: &mut impl FnMut(u64, Result<S::Reply, Error>),
    ) {
        let lane = &mut self.lanes[index];
        let (has_pieces, first, mut outcomes) =
            (lane.kind() == LaneKind::Pieces, lane.queue.head(), Vec::new());
        lane.give_up(end, &mut |tag, may_take_effect| {
            if has_pieces {
                return self.sequences.on_piece(
                    &self.service,
                    (tag, Err(Failure::Misrouted)),
                    done,
                );
            }
            let error = if may_take_effect { Error::Unknown } else { Error::NotDone };
            outcomes.push((tag, Err(error(reason.clone()))));
        });
        self.finish_beside_waits((index, first), outcomes, None, done);
    }

    /// Comes after commands have been finished.
    fn take_stock(&mut self) {
        (self.unanswered, self.unanswered_bytes) = self.sequences.unanswered();
        self.order.note_settled(self.reads_in_pieces(), self.sequences.keyed_reads_settled());
        for (index, lane) in self.lanes.iter().enumerate() {
            self.order.note_settled(index, lane.settled());
            if lane.kind() != LaneKind::Pieces {
                self.unanswered += lane.queue.len();
                self.unanswered_bytes += lane.queue.bytes();
            }
        }
        self.unanswered -= self.waits.reading;
    }
}

/// Finishes the commands of `lane` that `items` answer, or that its session has ended for.
#[inline]
fn finish<S: Service>(
    lane: &mut Lane,
    (header, sender): (RepliesHeader, Option<Replier>),
    items: Items<'_>,
    done: &mut impl FnMut(u64, Result<S::Reply, Error>),
) {
    if lane.on_replies(header, sender, items, &mut |tag, item| done(tag, reply_of::<S>(item))) {
        lane.end_session(&mut |tag| done(tag, Err(Error::Unknown(Reason::SessionExpired))));
    }
}

#[inline]
fn reply_of<S: Service>(outcome: ItemResult<'_>) -> Result<S::Reply, Error> {
    outcome.and_then(|bytes| decode(bytes).ok_or(Failure::BadReply)).map_err(Error::from)
}
