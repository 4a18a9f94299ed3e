//! Feeds one stream's meters, from the times of its worker's turns. It reads no clock itself.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use psmr_paxos::{Ballot, Slot, Stream};

use crate::meters::StreamMeters;

pub(crate) struct Timing {
    pub(crate) meters: Arc<StreamMeters>,
    /// The undecided slots that this node has proposed, and when.
    proposed: VecDeque<(Slot, Duration)>,
    write_began: Duration,
    ballot: Ballot,
}

impl Timing {
    pub(crate) fn new(meters: Arc<StreamMeters>) -> Self {
        let (proposed, write_began, ballot) = Default::default();
        Self { meters, proposed, write_began, ballot }
    }

    /// Just before a batch of so many `bytes` is proposed.
    pub(crate) fn note_proposal(&mut self, stream: &Stream, bytes: usize, now: Duration) {
        self.meters.batch_bytes.observe(bytes as u64);
        self.proposed.push_back((stream.decided() + stream.in_flight(), now));
    }

    pub(crate) fn note_turn(&mut self, stream: &Stream, now: Duration) {
        let earlier = std::mem::replace(&mut self.ballot, stream.ballot());
        if earlier != self.ballot {
            self.meters.elections.add((earlier.round > 0).into());
            self.proposed.clear();
        }
        while let Some((_, at)) = self.proposed.pop_front_if(|(slot, _)| *slot < stream.decided()) {
            self.meters.commit.observe_time(now.saturating_sub(at));
        }
        self.meters.decided.set(stream.decided());
        self.meters.coordinating.set(stream.is_coordinator().into());
    }

    pub(crate) fn note_write(&mut self, now: Duration) {
        self.write_began = now;
    }

    pub(crate) fn note_sync(&mut self, now: Duration) {
        self.meters.sync.observe_time(now.saturating_sub(self.write_began));
    }
}
