//! The client proxy, as a step function: it routes commands, keeps each key's order, and sends again
//! until there is an answer.

mod door;
mod error;
mod lane;
mod link;
mod options;
mod order;
mod queue;
mod routes;

use std::time::Duration;

use psmr_transport::{ConnectionId, Event, Network};

use crate::cluster::{Cluster, Reads};
use crate::groups::{Groups, PartitionMap};
use crate::limits::{WINDOW_BYTES_MAX, WINDOW_MAX};
use crate::service::{Access, Service};
use crate::support::decode;
use crate::wire::{Failure, Frame, ItemResult, Items, LaneId, LaneKind, Terms};
pub use error::{Error, Reason};
use lane::Lane;
pub use options::ClientOptions;
use order::KeyOrder;
use routes::{RouteEvent, Routes};

/// Also while nothing is due, in case a connection drains without an event.
const SLEEP_MAX: Duration = Duration::from_millis(100);

/// A client proxy without threads or sockets. [`Pipeline`](crate::Pipeline) gives it a transport.
///
/// Every command that [`submit`](Self::submit) takes is finished exactly once, by a call of `done`
/// with its tag.
pub struct Proxy<S: Service> {
    service: S,
    map: PartitionMap,
    reads: Reads,
    options: ClientOptions,
    routes: Routes,
    /// One of each kind for each group; see [`lane_index`].
    lanes: Vec<Lane>,
    order: KeyOrder,
    unanswered: usize,
    unanswered_bytes: usize,
    /// Spreads the commands that any group can run.
    submitted: u64,
}

fn lane_index(id: LaneId) -> usize {
    usize::from(id.group) * LaneKind::ALL.len() + id.kind as usize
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
        let groups = 0..cluster.workers as u8;
        let ids = groups.flat_map(|group| LaneKind::ALL.map(|kind| LaneId { kind, group }));
        let lanes: Vec<Lane> = ids.map(Lane::new).collect();
        Self {
            routes: Routes::new(cluster, Terms::of_service(cluster, &service), id, network),
            service,
            map: PartitionMap::new(cluster.workers, cluster.partitions),
            reads: cluster.reads,
            options: ClientOptions { window: options.window.clamp(1, WINDOW_MAX), ..options },
            order: KeyOrder::new(lanes.len()),
            lanes,
            unanswered: 0,
            unanswered_bytes: 0,
            submitted: id,
        }
    }

    /// Whether `connection` is one of this proxy's, for a driver that has others too.
    pub fn owns(&self, connection: ConnectionId) -> bool {
        self.routes.owns(connection)
    }

    /// How many commands are not finished.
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

    /// Queues `command` for the next turn.
    ///
    /// # Errors
    ///
    /// [`Error::NotDone`], if the window is full or the command too large.
    #[inline]
    pub fn submit(&mut self, command: &S::Command, tag: u64) -> Result<(), Error> {
        let access = self.service.access(command);
        self.submitted = self.submitted.wrapping_add(1);
        let groups = access.groups(&self.map, self.submitted);
        let index = self.choose_lane(&access, groups);
        if !self.has_room() || !self.lanes[index].has_room() {
            return Err(Error::NotDone(Reason::WindowFull));
        }
        let version = self.service.first_version(command);
        let (number, bytes) = self.lanes[index].queue.push(command, version, tag, groups)?;
        self.order.place(&self.lanes, index, number, &access);
        self.unanswered += 1;
        self.unanswered_bytes += bytes;
        Ok(())
    }

    #[inline]
    fn choose_lane(&mut self, access: &Access, groups: Groups) -> usize {
        let lane = |kind| lane_index(LaneId { kind, group: groups.lowest() as u8 });
        if groups.len() > 1 {
            return lane(LaneKind::Several);
        }
        let own = lane(LaneKind::Own);
        // A read behind a write to its key follows it into the log, which is quicker than waiting.
        let unlogged = access.read_only
            && self.reads == Reads::Index
            && !self.order.would_follow(&self.lanes, own, access);
        if unlogged { lane(LaneKind::Reads) } else { own }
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
                let Some(lane) = self.lanes.get_mut(lane_index(header.lane)) else { return };
                let mut answer = |tag, outcome: ItemResult<'_>| done(tag, reply_of::<S>(outcome));
                if lane.on_replies(
                    header,
                    self.routes.replier_at(link),
                    Items::new(items),
                    &mut answer,
                ) {
                    lane.end_session(&mut |tag| {
                        done(tag, Err(Error::Unknown(Reason::SessionExpired)));
                    });
                }
                self.count_unanswered();
            }
            Some(RouteEvent::Frame(_, Frame::Opened { lane, session }, _)) => {
                if let Some(lane) = self.lanes.get_mut(lane_index(lane)) {
                    lane.on_opened(session);
                }
            }
            Some(RouteEvent::Frame(_, Frame::Map(map), _))
                if map.epoch() > self.map.epoch() && self.routes.cluster().accepts_map(&map) =>
            {
                self.order.enter_listed(&self.lanes);
                self.map = map;
            }
            Some(RouteEvent::Leadership(stream)) => {
                self.lanes.iter_mut().for_each(|l| l.on_leadership(stream))
            }
            Some(RouteEvent::Route(stream, link)) => {
                self.lanes.iter_mut().for_each(|lane| lane.on_route(stream, link));
            }
            Some(RouteEvent::Lost(link)) => {
                self.lanes.iter_mut().for_each(|lane| lane.on_lost_link(link));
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
        let mut wake_at = now + SLEEP_MAX;
        for index in 0..self.lanes.len() {
            self.give_up_overdue(index, now, done);
            let limit = self.order.sendable(&self.lanes, index);
            let lane = &mut self.lanes[index];
            let settled = lane.settled();
            lane.turn(network, &mut self.routes, limit, now);
            // What this lane has just settled may free one that has had its turn.
            let due = if lane.settled() > settled { Some(now) } else { lane.due_at() };
            wake_at = wake_at.min(due.unwrap_or(wake_at));
        }
        self.order.forget(&self.lanes);
        self.count_unanswered();
        wake_at.saturating_sub(now)
    }

    /// Asks the cluster to end this proxy's sessions now, and not only once they have been idle.
    /// Returns whether anything was sent.
    pub fn close(&mut self, network: &mut dyn Network) -> bool {
        self.lanes.iter_mut().fold(false, |sent, lane| lane.close(network, &mut self.routes) | sent)
    }

    fn give_up_overdue(
        &mut self,
        index: usize,
        now: Duration,
        done: &mut impl FnMut(u64, Result<S::Reply, Error>),
    ) {
        let (lane, timeout) = (&mut self.lanes[index], self.options.timeout);
        lane.queue.set_deadline(now.saturating_add(timeout));
        let (end, reason) = match (self.routes.dead_end(), lane.queue.overdue(now)) {
            (Some(reason), _) => (lane.queue.tail(), reason.clone()),
            (None, Some(end)) => (end, self.routes.explain_timeout(lane.stream(), timeout)),
            (None, None) => return,
        };
        self.give_up(index, end, &reason, done);
    }

    /// Finishes the commands before `end` in the lane at `index`.
    fn give_up(
        &mut self,
        index: usize,
        end: u64,
        reason: &Reason,
        done: &mut impl FnMut(u64, Result<S::Reply, Error>),
    ) {
        self.lanes[index].give_up(end, &mut |tag, may_take_effect| {
            let error = if may_take_effect { Error::Unknown } else { Error::NotDone };
            done(tag, Err(error(reason.clone())));
        });
    }

    fn count_unanswered(&mut self) {
        self.unanswered = self.lanes.iter().map(|lane| lane.queue.len()).sum();
        self.unanswered_bytes = self.lanes.iter().map(|lane| lane.queue.bytes()).sum();
    }
}

#[inline]
fn reply_of<S: Service>(outcome: ItemResult<'_>) -> Result<S::Reply, Error> {
    outcome.and_then(|bytes| decode(bytes).ok_or(Failure::BadReply)).map_err(Error::from)
}
