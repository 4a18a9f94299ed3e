//! Keeps a worker's streams and links in step with the roster.

use std::time::Duration;

use psmr_transport::Network;

use super::{Worker, sequencers_of};
use crate::cluster::Cluster;
use crate::membership::{Allowlist, Directory, Roster};
use crate::service::Service;
use crate::support::printable;
use crate::wire::Frame;

/// What a worker last saw of the directory.
#[derive(Default)]
pub(super) struct RosterView {
    version: Option<u64>,
    /// A copy, so that judging a frame takes no lock.
    pub(super) roster: Option<Roster>,
    pub(super) allowlist: Allowlist,
    pub(super) includes_me: bool,
    /// What clients have been told: whether this worker can be their replier.
    pub(super) serving: bool,
}

impl RosterView {
    pub(super) fn new(cluster: &Cluster) -> Self {
        Self { allowlist: Allowlist::new(cluster, &Directory::default()), ..Self::default() }
    }
}

impl<S: Service> Worker<S> {
    pub(super) fn follow_roster(&mut self, network: &mut dyn Network, now: Duration) {
        let mut changed = false;
        for sequencer in sequencers_of(&mut self.group, &mut self.duties) {
            if let Some(roster) = sequencer.take_new_roster(self.context.founders(), now) {
                self.context.learn(&roster);
                changed = true;
            }
        }
        // A goal's newcomers belong to the allowlist.
        changed |= self.duties().is_some_and(|(duties, host)| duties.follow_goal(&host));
        let context = &self.context;
        let version = context.directory_version();
        if self.view.version.replace(version) == Some(version) && !changed {
            return;
        }

        let directory = context.directory().clone();
        self.view.allowlist = Allowlist::new(&context.cluster, &directory);
        // A node that has been removed owes its vote until this worker's streams have changed too.
        let streams = || self.sequencers().filter(|it| it.takes_part(directory.roster.as_ref()));
        let rosters = Vec::from_iter(streams().filter_map(|it| Roster::of(it.stream.members())));
        context.change_directory(|directory| directory.note_streams(self.index, &rosters));
        // One that has not heard of its members yet may be coordinated by any node that this one met.
        let met = context.met().filter(|_| rosters.len() < streams().count());
        rosters.iter().chain(met).for_each(|roster| self.view.allowlist.extend(roster));
        let Some(roster) = &directory.roster else { return };
        self.view.roster = Some(roster.clone());
        self.view.includes_me = roster.includes(context.contact.id);
        self.group.pursue(roster);
        let contacts = directory.contacts(&self.view.allowlist);
        self.links.dial_peers(network, contacts, &context.contact, self.index);
        if self.duties.is_some() {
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
            self.links.warnings.warn(text, self.clock.now);
        }
    }
}
