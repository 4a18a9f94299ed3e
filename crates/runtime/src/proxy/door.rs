//! What a front door needs of its proxy, beyond what other clients do.

use std::time::Duration;

use psmr_transport::Network;

use super::{Error, Proxy, Reason};
use crate::membership::ClusterId;
use crate::service::Service;
use crate::support::decode;
use crate::wire::{Items, LaneKind, push_value};

impl<S: Service> Proxy<S> {
    /// Has the proxy deal with no other cluster than this. Returns false if it has already.
    #[doc(hidden)]
    pub fn bind(&mut self, cluster: ClusterId) -> bool {
        self.routes.bind(cluster)
    }

    /// Finishes the commands that have `waited` so long, although their timeout is longer.
    #[doc(hidden)]
    pub fn give_up_after(
        &mut self,
        waited: Duration,
        now: Duration,
        done: &mut impl FnMut(u64, Result<S::Reply, Error>),
    ) {
        let horizon = now + self.options.timeout.saturating_sub(waited);
        for index in 0..self.lanes.len() {
            let lane = &self.lanes[index];
            if let Some(end) = lane.queue.overdue(horizon) {
                let reason = self.routes.explain_timeout(lane.stream(), waited);
                self.give_up(index, end, &reason, done);
            }
        }
        self.count_unanswered();
    }

    /// The tags of the reads that can be [taken back](Self::take_back).
    #[doc(hidden)]
    pub fn unlogged_reads(&self) -> impl Iterator<Item = u64> {
        let lanes = self.lanes.iter().filter(|lane| lane.kind() == LaneKind::Reads);
        lanes.flat_map(|lane| lane.queue.tags())
    }

    /// Returns those reads whose tags are `wanted`, and never finishes them. Their numbers must be
    /// used up, so each is replaced by `filler`: a read that any group can answer, and its tag.
    #[doc(hidden)]
    pub fn take_back(
        &mut self,
        wanted: impl Fn(u64) -> bool,
        filler: (&S::Command, u64),
    ) -> Vec<(u64, S::Command)> {
        let (mut item, mut taken) = (Vec::new(), Vec::new());
        if push_value(&mut item, filler.0, usize::MAX).is_err() {
            return taken;
        }
        for lane in self.lanes.iter_mut().filter(|lane| lane.kind() == LaneKind::Reads) {
            let before = taken.len();
            lane.queue.replace((&item, filler.1), |tag, item| {
                let command = wanted(tag).then(|| decode(Items::new(item).next()?.ok()?));
                command.flatten().map(|command| taken.push((tag, command))).is_some()
            });
            if taken.len() > before {
                lane.resend_replaced();
            }
        }
        self.count_unanswered();
        taken
    }

    /// Finishes every command, and closes the connections.
    #[doc(hidden)]
    pub fn abandon(
        mut self,
        network: &mut dyn Network,
        reason: &Reason,
        done: &mut impl FnMut(u64, Result<S::Reply, Error>),
    ) {
        for index in 0..self.lanes.len() {
            self.give_up(index, self.lanes[index].queue.tail(), reason, done);
        }
        self.routes.close(network);
    }
}
