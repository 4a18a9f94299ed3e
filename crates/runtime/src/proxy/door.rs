//! What a front door needs of its proxy, beyond what other clients do.

use std::time::Duration;

use psmr_paxos::NodeId;
use psmr_transport::Network;

use super::lane::Lane;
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

    /// Says, before the first event, inside which replica the proxy runs. Coordinators may move there.
    #[doc(hidden)]
    pub fn set_home(&mut self, replica: Option<NodeId>) {
        self.routes.home = replica;
    }

    /// Finishes the commands that have `waited` so long, although their timeout is longer.
    #[doc(hidden)]
    pub fn give_up_after(
        &mut self,
        waited: Duration,
        now: Duration,
        done: &mut impl FnMut(u64, Result<S::Reply, Error>),
    ) {
        self.give_up_due(now + self.options.timeout.saturating_sub(waited), waited, done);
        self.take_stock();
    }

    /// Returns the commands whose tags are `wanted`, and never finishes them. They must be reads, and the
    /// last of their sequences. A lane's numbers must be used up, so there each is replaced by `filler`:
    /// a read that any group can answer, and its tag. A session runs either of the two.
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
        let has_wanted =
            |lane: &&mut Lane| lane.kind() != LaneKind::Pieces && lane.queue.tags().any(&wanted);
        for lane in self.lanes.iter_mut().filter(has_wanted) {
            let before = taken.len();
            lane.queue.replace((&item, filler.1), |tag, item| {
                let command = wanted(tag).then(|| decode(Items::new(item).next()?.ok()?));
                command.flatten().map(|command| taken.push((tag, command))).is_some()
            });
            if taken.len() > before {
                lane.resend_replaced();
            }
        }
        self.sequences.take_back(wanted, &mut taken);
        self.take_stock();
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
        self.give_up_all(reason, done);
        self.routes.close(network);
    }
}
