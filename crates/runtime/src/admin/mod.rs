//! Operating a cluster: its status, whether its replicas agree, its members, and backups.

mod arrival;
mod backup;
mod check;
mod members;
mod report;
mod restore;
mod salvage;
mod status;
mod survey;

pub use arrival::Arrival;
pub use backup::backup;
pub use check::{CheckReport, ReplicaDigest, check};
pub use members::{Change, change_members};
pub use report::NodeState;
pub(crate) use report::{Digest, Placement, StreamReport, Usage, WorkerReport};
pub use restore::restore;
pub use salvage::{Salvage, backup_offline};
pub use status::{ClusterStatus, NodeStatus, StreamStatus, WorkerStatus, compare_settings, status};

use crate::Cluster;
use crate::groups::Groups;
use crate::wire::{Action, LaneId, LaneKind, Run};

/// Why an operation has not been carried out.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum AdminError {
    /// The cluster has said no, and is unchanged.
    #[error("{0}")]
    Refused(String),
    /// A file or a name that was given is of no use.
    #[error("{0}")]
    Invalid(String),
    /// The cluster did not answer in time. The text says whether the operation may yet happen.
    #[error("{0}")]
    Unavailable(String),
    /// The cluster is not valid, the certificate cannot be read or does not allow the operation, or
    /// this process can have no transport.
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

/// A run of the runtime's own, for all groups. Running it twice must be harmless: it has no session.
fn system_run(cluster: &Cluster, id: u64, replier: u64, action: Action, bytes: &[u8]) -> Vec<u8> {
    let (lane, groups) =
        (LaneId { kind: LaneKind::Several, group: 0 }, Groups::first(cluster.workers));
    let mut run = Vec::new();
    Run { proxy: id, lane, replier, attempt: 0, groups, action }.encode(bytes, &mut run);
    run
}
