//! Keeps a worker's streams and links in step with the roster, and on the coordinator of `all` takes
//! proposals for the next one.

use std::time::Duration;

use psmr_paxos::NodeId;
use psmr_transport::Network;

use super::Worker;
use crate::cluster::Cluster;
use crate::membership::{Circle, Contact, Directory, Roster};
use crate::service::Service;
use crate::support::printable;
use crate::wire::Frame;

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
        let streams = || self.sequencers().filter(|it| it.takes_part(directory.roster.as_ref()));
        let rosters = Vec::from_iter(streams().filter_map(|it| Roster::of(it.stream.members())));
        commons.change_directory(|directory| directory.note_streams(self.index, &rosters));
        // One that has not heard of its members yet may be coordinated by any node that this one met.
        let met = commons.met().filter(|_| rosters.len() < streams().count());
        rosters.iter().chain(met).for_each(|roster| self.view.circle.extend(roster));
        let Some(roster) = &directory.roster else { return };
        self.view.roster = Some(roster.clone());
        self.view.includes_me = roster.includes(commons.contact.id);
        self.group.pursue(roster);
        let contacts = directory.contacts(&self.view.circle);
        self.links.dial_peers(network, contacts, &commons.contact, self.index);
        if self.index == 0 {
            self.links.tell_clients(network, &Frame::nodes(&directory));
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
        // A node that has just died was heard lately, and a newcomer that is invited stays for good.
        let is_linked = |id| id == self.commons.contact.id || self.links.peer(id).is_some();
        let is_up = |id| all.stream.hears(id) && is_linked(id) || is_newcomer(id);
        let verdict = current.check_change(&next, is_up);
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
