//! On the coordinator of `all`: takes proposals for the next roster, and pursues one at a time.

use std::time::Duration;

use psmr_paxos::NodeId;

use super::{Duties, Host};
use crate::membership::Roster;
use crate::service::Service;

/// How long a proposed roster is pursued, and keeps others out, unless it is proposed anew after that.
const GOAL_LASTS: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct Goal {
    until: Option<Duration>,
    is_new: bool,
}

impl Duties {
    /// Takes in a proposal for the `next` roster, and gives a verdict if this node coordinates.
    pub(crate) fn handle_proposal<S: Service>(
        &mut self,
        host: &Host<'_, S>,
        next: Roster,
    ) -> Option<Result<(), String>> {
        let all = Some(&mut self.all).filter(|all| all.stream.is_coordinator())?;
        let current = Roster::of(all.stream.members())?;
        let mut directory = host.context.directory();
        if current == next || directory.goal.as_ref() == Some(&next) {
            return Some(Ok(()));
        }
        if directory.goal.is_some() {
            return Some(Err("another change is under way".into()));
        }
        if !next.is_valid(host.context.cluster.workers) {
            return Some(Err("the cluster would have no replica, or is otherwise unsound".into()));
        }
        let format = host.context.versions.active.get().map_or(1, |active| active.format);
        if format == 1 && !next.revocations.is_empty() {
            return Some(Err("revocations need format 2: run `psmr upgrade` first".into()));
        }
        let is_newcomer =
            |id: NodeId| !current.includes(id) && directory.announced().any(|node| node.id == id);
        // A node that has just died was heard lately, and a newcomer that is invited stays for good.
        let is_linked = |id| id == host.context.contact.id || host.links.peer(id).is_some();
        let is_up = |id| all.stream.hears(id) && is_linked(id) || is_newcomer(id);
        let verdict = current.check_change(&next, is_up);
        if verdict.is_ok() {
            all.stream.set_goal(Some(next.members(all.id)));
            directory.goal = Some(next);
            self.goal = Goal { until: Some(host.now + GOAL_LASTS), is_new: true };
        }
        Some(verdict)
    }

    /// Gives up a goal that is reached or too old. Returns whether the goal has changed since the last call.
    pub(crate) fn follow_goal<S: Service>(&mut self, host: &Host<'_, S>) -> bool {
        let stream = &mut self.all.stream;
        let has_ended =
            self.goal.until.take_if(|until| stream.goal().is_none() || host.now > *until).is_some();
        if has_ended {
            stream.set_goal(None);
            host.context.directory().goal = None;
        }
        std::mem::take(&mut self.goal.is_new) || has_ended
    }
}
