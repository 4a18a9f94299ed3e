//! Looking at a running cluster: its status, and whether its replicas agree.

mod check;
mod report;
mod status;
mod survey;

pub use check::{CheckReport, ReplicaDigest, check};
pub use report::NodeState;
pub(crate) use report::{Digest, Placement, StreamReport, Usage, WorkerReport};
pub use status::{ClusterStatus, NodeStatus, StreamStatus, WorkerStatus, status};
