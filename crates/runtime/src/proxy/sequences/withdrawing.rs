//! Commands that leave their sequences without an answer, and the pieces that they leave behind.

use std::time::Duration;

use super::{KEYED_READS, PieceTag, Sequences};
use crate::groups::StreamId;
use crate::proxy::lane::Lane;
use crate::proxy::{Error, Reason};
use crate::service::Service;
use crate::support::decode;
use crate::wire::{Failure, Items, LaneKind, push_failure};

impl<S: Service> Sequences<S> {
    /// When [`give_up`](Self::give_up) may first have something to do.
    pub(in crate::proxy) fn due_at(&self) -> Option<Duration> {
        self.agenda.deadline
    }

    /// Finishes the commands that are due by `horizon`, or all, none of which has had an effect.
    /// `explain` is told the stream that they wait for.
    pub(in crate::proxy) fn give_up(
        &mut self,
        horizon: Option<Duration>,
        lanes: &[Lane],
        explain: impl Fn(StreamId) -> Reason,
        done: &mut impl FnMut(u64, Result<S::Reply, Error>),
    ) {
        if horizon.is_some_and(|horizon| self.agenda.deadline.is_none_or(|first| first > horizon)) {
            return;
        }
        // Each that is looked at is due, and then notes its deadline again.
        self.agenda.deadline = None;
        let with_pieces =
            lanes.iter().filter(|it| it.kind() == LaneKind::Pieces && it.queue.len() > 0);
        let slowest = with_pieces.min_by_key(|lane| lane.queue.next_deadline());
        for id in 0..self.sequences.len() as u32 {
            let ahead = self.sequences[id as usize].ahead(lanes).map(|ahead| &lanes[ahead.lane]);
            self.change(id, |backlog| {
                let queue = &backlog.queue;
                let end = horizon.map_or(Some(queue.tail()), |at| queue.overdue(at));
                let Some(end) = end.filter(|&end| end > queue.head()) else { return };
                let awaited = ahead.or(slowest).unwrap_or(&lanes[backlog.narrowest_lane()]);
                let reason = explain(awaited.stream());
                backlog.stop_gathering();
                while let Some(tag) = backlog.queue.pop_before(end) {
                    done(tag, Err(Error::NotDone(reason.clone())));
                }
            });
        }
    }

    /// Takes commands off the ends of the callers' sequences, as long as their tags are `wanted`.
    pub(in crate::proxy) fn take_back(
        &mut self,
        wanted: impl Fn(u64) -> bool,
        taken: &mut Vec<(u64, S::Command)>,
    ) {
        let before = taken.len();
        let take = |tag, item: &[u8]| {
            Some((tag, decode(Items::new(item).next().filter(|_| wanted(tag))?.ok()?)?))
        };
        for id in KEYED_READS + 1..self.sequences.len() as u32 {
            self.change(id, |backlog| {
                taken.extend(std::iter::from_fn(|| backlog.queue.pop_last_with(take)));
                backlog.logged_before = backlog.logged_before.min(backlog.queue.tail());
                if backlog.gather.len() > backlog.queue.len() {
                    backlog.stop_gathering();
                }
            });
        }
        if taken.len() > before {
            self.wasted_bytes = usize::MAX;
        }
    }

    /// Spares the lanes the pieces that nobody awaits any more. Their numbers must be used up, so each
    /// is replaced by an item that a replica just refuses.
    pub(super) fn cancel_dead_pieces(&self, lanes: &mut [Lane]) {
        let mut refused = Vec::new();
        push_failure(&mut refused, Failure::Malformed);
        let is_dead = |tag| tag != PieceTag::NOBODY && !self.awaits(PieceTag::unpack(tag));
        for lane in lanes.iter_mut().filter(|lane| lane.kind() == LaneKind::Pieces) {
            if lane.queue.tags().any(is_dead) {
                lane.queue.replace((&refused, PieceTag::NOBODY), |tag, _| is_dead(tag));
                lane.resend_replaced();
            }
        }
    }
}
