//! Keeps a worker's streams and links in step with the roster, and on the coordinator of `all` takes
//! proposals for the next one.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use psmr_paxos::NodeId;
use psmr_transport::Network;

use super::Worker;
use crate::membership::{Circle, Contact, Directory, Roster};
use crate::wire::{Frame, printable};
use crate::{Cluster, Service};

/// How long a proposed roster is pursued, and keeps others out, unless it is proposed anew after that.
const GOAL_LASTS: Duration = Duration::from_secs(3);

/// What a worker last saw of the directory.
#[derive(Default)]
pub(super) struct RosterView {
    version: Option<u64>,
    /// A copy, so that judging a frame takes no lock.
    pub(super) roster: Option<Roster>,
    pub(super) circle: Circle,
    pub(super) includes_me: bool,
    /// What clients have been told: whether this worker can be their replier.
    pub(super) serving: bool,
    goal_until: Option<Duration>,
}

impl RosterView {
    pub(super) fn new(cluster: &Cluster) -> Self {
        Self { circle: Circle::new(cluster, &Directory::default()), ..Self::default() }
    }
}

impl<S: Service> Worker<S> {
    /// This run of the node, as a roster would name it.
    pub fn contact(&self) -> &Contact {
        &self.commons.contact
    }

    /// The id of the cluster that the node has joined.
    pub fn cluster_id(&self) -> Option<u64> {
        self.commons.formed()
    }

    /// The latest roster that the node knows as decided.
    pub fn roster(&self) -> Option<Roster> {
        self.commons.directory().roster.clone()
    }

    pub(super) fn follow_roster(&mut self, network: &mut dyn Network, now: Duration) {
        let commons = &self.commons;
        let mut changed = false;
        for sequencer in [Some(&mut self.group), self.all.as_mut()].into_iter().flatten() {
            if let Some(roster) = sequencer.take_new_roster(commons.founders(), now) {
                commons.learn(&roster);
                changed = true;
            }
        }
        if let Some(all) = &mut self.all
            && self
                .view
                .goal_until
                .take_if(|until| all.stream.goal().is_none() || now > *until)
                .is_some()
        {
            all.stream.set_goal(None);
            commons.directory().goal = None;
            changed = true;
        }
        let version = commons.directory_version();
        if self.view.version.replace(version) == Some(version) && !changed {
            return;
        }

        let directory = commons.directory().clone();
        self.view.circle = Circle::new(&commons.cluster, &directory);
        // A node that has been removed owes its vote until this worker's streams have changed too.
        let streams = [Some(&self.group), self.all.as_ref()].into_iter().flatten();
        // One that has not heard of its members yet may be coordinated by any node that this one met.
        let rosters = streams
            .filter_map(|it| Roster::of(it.stream.members()).or_else(|| commons.met().cloned()));
        rosters.for_each(|roster| self.view.circle.extend(&roster));
        let Some(roster) = &directory.roster else { return };
        self.view.roster = Some(roster.clone());
        self.view.includes_me = roster.includes(commons.contact.id);
        self.group.pursue(roster);
        let contacts = directory.contacts(&self.view.circle);
        self.links.dial_peers(network, contacts, commons.contact.id, self.index);
        if self.index == 0 {
            self.links.tell_clients(network, &directory.frame());
        }
    }

    /// A node that was away while the members changed cannot tell a new one from an intruder.
    pub(super) fn warn_of_outsider(&mut self, name: &str) {
        if self.view.roster.is_some() && self.sequencers().all(|it| !it.stream.is_learning()) {
            let text = format!(
                "node {} is in neither the roster nor the cluster file that this node has; if it has \
                 become a member meanwhile, restart this node on the current file",
                printable(name)
            );
            self.links.complaints.warn(text, self.clock.now);
        }
    }

    /// Says whether this worker has its part in the cluster. Once it has, an election or a burst of
    /// load does not take that away.
    pub(super) fn note_readiness(&mut self, network: &mut dyn Network) {
        let is_leaving = self.commons.leaving.load(Relaxed);
        // A replica that has been removed keeps its state, but learns nothing more.
        self.set_serving(network, self.replica.is_some() && self.view.includes_me && !is_leaving);
        if is_leaving {
            self.hand_over();
        }
        let gauges = &self.commons.gauges[self.index];
        let has_state = self.replica.is_some() || !self.commons.contact.replica;
        let was_ready = gauges.ready.load(Relaxed);
        let caught_up = was_ready || self.sequencers().all(|sequencer| sequencer.has_caught_up());
        let writes = !self.sequencers().any(|sequencer| sequencer.stream.is_disk_stuck());
        gauges.ready.store(self.view.includes_me && has_state && caught_up && writes, Relaxed);
        gauges.fed.store(self.sequencers().all(|each| each.stream.is_learning()), Relaxed);
    }

    fn hand_over(&mut self) {
        let is_over = self.sequencers_mut().fold(true, |so_far, each| each.hand_over() & so_far);
        self.commons.gauges[self.index].handed_over.store(is_over, Relaxed);
    }

    pub(super) fn set_serving(&mut self, network: &mut dyn Network, serving: bool) {
        if std::mem::replace(&mut self.view.serving, serving) != serving {
            self.links.tell_clients(network, &Frame::Serving(serving));
        }
    }

    /// Takes in a proposal for the `next` roster, and gives a verdict if it coordinates `all`.
    pub fn handle_proposal(&mut self, next: Roster) -> Option<Result<(), String>> {
        let all = self.all.as_mut().filter(|all| all.stream.is_coordinator())?;
        let current = Roster::of(all.stream.members())?;
        let mut directory = self.commons.directory();
        if current == next || directory.goal.as_ref() == Some(&next) {
            return Some(Ok(()));
        }
        if directory.goal.is_some() {
            return Some(Err("another change is under way".into()));
        }
        if !next.is_valid(self.commons.cluster.workers) {
            return Some(Err("the cluster would have no replica, or is otherwise unsound".into()));
        }
        let is_newcomer =
            |id: NodeId| !current.includes(id) && directory.announced().any(|node| node.id == id);
        let verdict = current.check_change(&next, |id| all.stream.hears(id) || is_newcomer(id));
        if verdict.is_ok() {
            all.stream.set_goal(Some(next.members(all.id)));
            directory.goal = Some(next);
            self.view.goal_until = Some(self.clock.now + GOAL_LASTS);
            // The goal's newcomers have entered the circle.
            self.view.version = None;
        }
        Some(verdict)
    }
}
