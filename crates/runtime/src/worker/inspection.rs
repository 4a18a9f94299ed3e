//! What a simulator asks of a worker, and has it do in an administrator's place.

use psmr_paxos::Stream;

use super::Worker;
use crate::groups::LoadReport;
use crate::membership::{Contact, Roster};
use crate::service::Service;
use crate::wire::{Action, NodeState};

impl<S: Service> Worker<S> {
    /// This run of the node, as a roster would name it.
    pub fn contact(&self) -> &Contact {
        &self.context.contact
    }

    /// The id of the cluster that the node has joined.
    pub fn cluster_id(&self) -> Option<u64> {
        self.context.formed()
    }

    /// The latest roster that the node knows as decided.
    pub fn roster(&self) -> Option<Roster> {
        self.context.directory().roster.clone()
    }

    /// The streams that this worker hosts. The stream `all` has the number of groups as its number.
    pub fn streams(&self) -> [Option<(usize, &Stream)>; 2] {
        [Some(&self.group), self.duties.as_ref().map(|it| &it.all)]
            .map(|each| each.map(|it| (it.id, &it.stream)))
    }

    /// Does for an empty node what `psmr form` does.
    pub fn allow_forming(&mut self) {
        self.context.allow_forming(false);
    }

    /// The node's part in its cluster.
    pub fn node_state(&self) -> NodeState {
        self.context.state()
    }

    /// On a replica that has its state: how many slots of the group's stream are executed.
    pub fn applied(&self) -> Option<u64> {
        let replica = self.replica.as_ref().filter(|replica| !replica.progress.is_halted())?;
        replica.executor.applied(&self.group.stream)
    }

    /// On a replica, outside a barrier: a digest of the group's state and the shared value.
    pub fn digest(&mut self) -> Option<u128> {
        self.replica.as_mut()?.executor.digest()
    }

    /// The version of the service that this node knows as active.
    pub fn active_version(&self) -> Option<u32> {
        self.context.versions.active.get().map(|active| active.service)
    }

    /// On worker 0 of a replica: how often partitions have been moved, and the group of each.
    pub fn partition_map(&self) -> Option<(u64, Vec<u8>)> {
        self.load_report().map(|LoadReport { map, .. }| (map.epoch(), map.owners().to_vec()))
    }

    /// On the coordinator of all groups: proposes new `owners` for the map of `epoch`.
    pub fn propose_move(&mut self, epoch: u64, owners: &[u8]) {
        self.propose(Action::Move { epoch }, owners);
    }

    /// On the coordinator of all groups: proposes to make the newest version of its program active.
    pub fn propose_upgrade(&mut self) {
        let program = self.context.catalog.program.clone();
        let settings = program.settings(S::VERSION).unwrap_or_default();
        self.propose(Action::Upgrade(program.newest()), settings.as_bytes());
    }

    fn propose(&mut self, action: Action, bytes: &[u8]) {
        if let Some((duties, mut host)) = self.duties() {
            duties.propose(&mut host, action, bytes);
        }
    }
}
