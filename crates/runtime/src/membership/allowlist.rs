//! Which nodes may take part. A node's certificate proves its name, and not that it belongs.

use super::{Directory, Roster};
use crate::cluster::Cluster;

/// The names in the cluster file, in the roster, and in one that is proposed. Without TLS a name
/// proves nothing, and the allowlist is everybody.
#[derive(Default)]
pub(crate) struct Allowlist {
    is_open: bool,
    names: Vec<String>,
}

impl Allowlist {
    pub(crate) fn new(cluster: &Cluster, directory: &Directory) -> Self {
        let names = cluster.nodes.iter().map(|node| node.name.clone()).collect();
        let mut allowlist = Self { is_open: cluster.tls.is_none(), names };
        let rosters = directory.roster.iter().chain(&directory.goal).chain(&directory.heard_goal);
        rosters.for_each(|roster| allowlist.extend(roster));
        allowlist
    }

    pub(crate) fn extend(&mut self, roster: &Roster) {
        for node in &roster.nodes {
            if !self.includes(&node.name) {
                self.names.push(node.name.clone());
            }
        }
    }

    pub(crate) fn includes(&self, name: &str) -> bool {
        self.is_open || self.names.iter().any(|each| each.eq_ignore_ascii_case(name))
    }
}
