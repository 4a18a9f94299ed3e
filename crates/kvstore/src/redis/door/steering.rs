//! Sends clients to another node when this one is unfit, and closes those that are killed or have lost their users.

use std::mem;
use std::time::Duration;

use psmr_runtime::NodeView;
use psmr_transport::Network;

use super::Door;
use crate::redis::limits::STEERING_TIMEOUT;

impl Door {
    /// Comes before any request is taken.
    #[inline]
    pub(super) fn expel_clients(&mut self, network: &mut dyn Network) {
        if mem::take(&mut self.callers.checker.has_new_users) {
            self.indexes.values().for_each(|&index| self.callers.wake(index).follow_users(network));
        }
        if mem::replace(&mut self.kills, self.server.kills()) != self.kills {
            self.indexes
                .values()
                .for_each(|&index| self.callers.wake(index).close_if_killed(network));
        }
        self.callers.release_pages();
    }

    pub(super) fn follow_topology(&mut self, node: &NodeView) {
        let (context, name) =
            (&self.callers.checker.context, &self.server.cluster.redis_master_name);
        context.is_healthy.set(node.health.is_ok());
        let events = context.topology.borrow_mut().observe(node, name);
        events.iter().for_each(|event| self.callers.announce(event));
    }

    /// A node that is only catching up is unfit too, and yet its door may serve.
    pub(super) fn review_steering(&mut self, now: Duration) {
        let callers = &mut self.callers;
        let is_unfit = callers.checker.context.topology.borrow().wants_clients_gone();
        let cause = callers.checker.trouble(now).filter(|_| is_unfit && !callers.state.is_draining);
        let was_steering = mem::replace(&mut callers.state.steering, cause).is_some();
        if callers.state.steering.is_none() {
            return;
        } else if !was_steering {
            callers.checker.context.checks.require_another();
            for &index in self.indexes.values() {
                callers.wake(index);
                callers.clients[index].steer_away(&callers.state);
            }
        }
        let mut finish = |tag, result| callers.finish(tag, result);
        self.proxy.give_up_after(STEERING_TIMEOUT, now, &mut finish);
    }
}
