//! Operating a cluster: forming it, its status, whether its replicas agree, its members, its load, upgrades
//! and backups.

mod backup;
mod check;
mod contents;
mod diagnosis;
mod form;
mod members;
mod rebalance;
mod restore;
mod revoke;
mod salvage;
mod settings;
mod shortages;
mod status;
mod steps;
mod survey;
mod tolerance;
mod upgrade;

#[cfg(feature = "process")]
pub(crate) use backup::backup_draft;
pub use backup::{backup, backup_to};
pub use check::{CheckReport, ReplicaDigest, check};
#[doc(hidden)]
pub use contents::Contents;
pub use diagnosis::Problem;
pub use form::form;
pub use members::{Change, change_members};
#[doc(hidden)]
pub use members::{ChangeMade, make_change};
pub use rebalance::{Balance, GroupBalance, Moves, Rebalancing, plan_rebalance, rebalance};
pub use restore::{restore, restore_from};
#[doc(hidden)]
pub use revoke::{Revoked, revoke};
pub use salvage::{Salvage, backup_offline};
#[doc(hidden)]
pub use settings::{compare_settings, compare_table};
pub use status::{ClusterStatus, NodeStatus, StreamStatus, WorkerStatus, status};
pub use steps::{BackupSummary, verify_backup};
pub use upgrade::{Upgrade, upgrade};

pub use crate::wire::{Arrival, NodeState};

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
