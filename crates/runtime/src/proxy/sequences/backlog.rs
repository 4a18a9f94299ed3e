//! The commands of one sequence that are in no lane: those that wait, and reads that are out in pieces.

use super::Context;
use super::gather::Gather;
use crate::groups::Groups;
use crate::proxy::lane::Lane;
use crate::proxy::lanes::lane_index;
use crate::proxy::order::CommandRef;
use crate::proxy::queue::Queue;
use crate::service::Service;
use crate::wire::{Failure, LaneKind};

/// A first try often fails only because the client has long heard nothing of the groups.
const TRIES_MAX: u8 = 2;

pub(super) struct Backlog<S: Service> {
    pub(super) queue: Queue,
    /// The groups that its commands need, or have needed since it was last empty.
    pub(super) groups: Groups,
    /// The commands from this number on are reads that can do without the log.
    pub(super) logged_before: u64,
    pub(super) gather: Gather<S>,
    /// How often the reads before a number have met a write.
    overwritten: (u8, u64),
}

/// What is to become of the commands that are not out in pieces.
pub(super) enum Next {
    /// There are none, or they wait for those that are.
    Nothing,
    /// They wait until this command is settled.
    Await(CommandRef),
    /// They go to `lane` now. If that is wider than they need, they are so many `followers`.
    Lane { lane: usize, followers: Option<usize> },
}

impl<S: Service> Default for Backlog<S> {
    fn default() -> Self {
        let (queue, groups, logged_before, gather, overwritten) = Default::default();
        Self { queue, groups, logged_before, gather, overwritten }
    }
}

impl<S: Service> Backlog<S> {
    /// Starts what it can behind the command that is `ahead`, which is unsettled. Only if they
    /// `may_follow` do commands take a wider lane for that.
    pub(super) fn advance(
        &mut self,
        sequence: u32,
        (ahead, may_follow): (Option<CommandRef>, bool),
        context: &mut Context<'_, S>,
    ) -> Next {
        if let Some(failure) = self.gather.failure() {
            self.start_over(failure);
        }
        let is_gathering = self.gather.len() > 0 && !self.gather.has_failed();
        if is_gathering || self.gather.len() == 0 && ahead.is_none() && self.groups.len() > 1 {
            while self.logged_before <= self.next_to_start()
                && self.next_to_start() < self.queue.tail()
            {
                if !self.gather.start(sequence, &self.queue, context) {
                    self.logged_before = self.next_to_start() + 1;
                }
            }
        }
        if self.gather.len() > 0 || self.queue.len() == 0 {
            return Next::Nothing;
        }
        let own = self.narrowest_lane();
        let index = ahead.map_or(own, |ahead| ahead.lane);
        let lane = &context.lanes[index];
        let is_needed = lane.kind() == context.lanes[own].kind()
            && !(self.only_reads() && self.groups.len() > 1);
        match ahead {
            Some(ahead) if !self.fits(lane) || !is_needed && !may_follow => Next::Await(ahead),
            _ if !lane.has_room() => {
                Next::Await(CommandRef { lane: index, number: lane.settled() })
            }
            _ => Next::Lane { lane: index, followers: (!is_needed).then(|| self.queue.len()) },
        }
    }

    /// Moves all its commands to `lane`. Returns the old number of the first, and its new place.
    pub(super) fn hand_over(&mut self, lanes: &mut [Lane], lane: usize) -> (u64, CommandRef) {
        let moved = (self.queue.head(), CommandRef { lane, number: lanes[lane].queue.tail() });
        lanes[lane].queue.append(&mut self.queue);
        moved
    }

    /// Forgets the pieces that are under way.
    pub(super) fn stop_gathering(&mut self) {
        self.gather.reset(self.gather.next_number());
    }

    /// Has all its commands take the log.
    pub(super) fn take_log(&mut self) {
        self.stop_gathering();
        self.logged_before = self.queue.tail();
    }

    pub(super) fn narrowest_lane(&self) -> usize {
        let kind = match (self.groups.len(), self.only_reads()) {
            (1, true) => LaneKind::Reads,
            (1, false) => LaneKind::Own,
            _ => LaneKind::Several,
        };
        lane_index(kind, self.groups.lowest())
    }

    /// The later reads start over too, or they would show an earlier state than the first.
    fn start_over(&mut self, failure: Failure) {
        let (times, before) = self.overwritten;
        let times = if self.queue.head() < before { times + 1 } else { 1 };
        self.overwritten = (times, self.next_to_start());
        if failure == Failure::Overwritten && times < TRIES_MAX {
            self.stop_gathering();
        } else {
            self.take_log();
        }
    }

    fn next_to_start(&self) -> u64 {
        self.queue.head() + self.gather.len() as u64
    }

    fn only_reads(&self) -> bool {
        self.logged_before <= self.queue.head()
    }

    fn fits(&self, lane: &Lane) -> bool {
        match lane.kind() {
            LaneKind::Several => true,
            LaneKind::Own => self.groups == lane.home(),
            _ => self.groups == lane.home() && self.only_reads(),
        }
    }
}
