//! What a front door needs of its proxy, beyond what other clients do.

use std::time::Duration;

use psmr_transport::Network;

use super::Proxy;
use crate::client::{Error, Reason};
use crate::service::Service;
use crate::wire::ClusterId;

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
