//! What a connection does about its user's rules, and about a node that is unfit for it.

use psmr_runtime::Reason;
use psmr_transport::Network;

use super::{Client, DoorState};
use crate::redis::limits::DRAIN_PATIENCE;
use crate::redis::session::{Action, Held};

impl Client {
    /// What a request that is held comes to, once its check has ended or is not worth waiting for.
    #[cold]
    pub(super) fn resume(&mut self, held: Held, state: &DoorState) -> Action {
        let outcome = self.session.outcome_for(&held).or_else(|| state.steering.clone().map(Err));
        let has_passed = match outcome {
            None if !self.commands.is_refusing() => return Action::Hold(held),
            None => false,
            Some(Ok(())) => true,
            Some(Err(reason)) => {
                self.fail_check(reason, state);
                false
            }
        };
        self.session.resume(held, has_passed, self.commands.replies.next_number(), state.in_doubt)
    }

    /// Whether a blocked command has to wait for a check before it runs again. If that fails, so will it.
    pub(super) fn awaits_users(&mut self) -> bool {
        let outcome = self.session.currency();
        if let Some(Err(reason)) = outcome.clone() {
            self.refuse(reason);
        }
        outcome.is_none()
    }

    /// Closes the connection between two pipelines, so that its client looks for another node.
    pub(crate) fn steer_away(&mut self, state: &DoorState) {
        self.steered_at.get_or_insert(state.now);
    }

    /// Whether it is to close when all is answered, and if so whether it waits out no more pauses.
    #[inline]
    pub(super) fn leaving(&self, state: &DoorState) -> (bool, bool) {
        let is_overdue = self.steered_at.is_some_and(|at| state.now >= at + DRAIN_PATIENCE);
        (state.is_draining || self.steered_at.is_some(), state.is_impatient || is_overdue)
    }

    pub(crate) fn follow_users(&mut self, network: &mut dyn Network) {
        if !self.session.follow_users() {
            self.expel(network);
        }
    }

    pub(crate) fn close_if_killed(&mut self, network: &mut dyn Network) {
        if self.session.is_killed() {
            self.expel(network);
        }
    }

    /// Closes the connection now. Commands under way still take effect.
    fn expel(&mut self, network: &mut dyn Network) {
        if !self.is_open() {
            return;
        }
        self.commands.replies.end_burst();
        self.commands.replies.send(network, self.connection);
        network.close(self.connection);
        self.hang_up();
    }

    fn fail_check(&mut self, reason: Reason, state: &DoorState) {
        self.refuse(reason);
        if state.steering.is_some() {
            self.steer_away(state);
        }
    }
}
