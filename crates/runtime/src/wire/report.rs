//! What a worker says of itself when asked.

use std::fmt;

use psmr_paxos::{Ballot, Slot};
use serde::{Deserialize, Serialize};

use super::Arrival;
use crate::groups::StreamId;
use crate::security::Validity;
use crate::service::Occupancy;
use crate::support::Usage;
use crate::version::Version;

/// A running node's part in its cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum NodeState {
    /// Is empty, and waits for every node to start, and on disk to be told to [form](crate::admin::form).
    Forming,
    /// Takes its full part.
    Member,
    /// Is in the roster, but has not been admitted by every stream, or has not caught up.
    CatchingUp,
    /// Has found a cluster whose roster does not name it, and takes no part.
    Stranger,
    /// Votes, but executes no more: the log or a snapshot holds what its program cannot decode.
    Stopped,
}

impl fmt::Display for NodeState {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Forming => "empty, and waiting for the cluster to be formed",
            Self::Member => "a member of the cluster",
            Self::CatchingUp => "catching up, or waiting for a quorum",
            Self::Stopped => "a replica that has stopped executing, and only votes",
            Self::Stranger => {
                "not a member: it started empty after the cluster formed, or was removed"
            }
        })
    }
}

/// What a node that is [catching up](NodeState::CatchingUp) waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Blocker {
    NoTime,
    OldFolder,
}

impl fmt::Display for Blocker {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::NoTime => "without the time: too few nodes answer with clocks that agree",
            Self::OldFolder => {
                "on a folder that may be an old copy, and must hear from every other acceptor"
            }
        })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct WorkerReport {
    pub(crate) state: NodeState,
    pub(crate) replica: bool,
    pub(crate) placement: Option<Placement>,
    pub(crate) arrival: Option<Arrival>,
    pub(crate) usage: Option<Usage>,
    pub(crate) streams: Vec<StreamReport>,
    pub(crate) applied: Option<Slot>,
    /// What keeps it from catching up, if that is more than work.
    pub(crate) blocker: Option<Blocker>,
    /// From worker 0: how far its clock has lately been ahead, if that was too far either way.
    pub(crate) clock_fault_us: Option<i64>,
    /// What it has not heard for a while.
    pub(crate) no_quorum: Option<String>,
    pub(crate) is_restoring: bool,
    pub(crate) commands: u64,
    pub(crate) barriers: u64,
    pub(crate) barrier_commands: u64,
    /// From worker 0: the replicas whose digests differ from this one's.
    pub(crate) differs_from: Vec<String>,
    pub(crate) withholds_state: bool,
    /// A program that knows this version, and no earlier one, could go on from what the node has.
    pub(crate) stored: Option<Version>,
    /// Why it is [`NodeState::Stopped`].
    pub(crate) stopped: Option<String>,
    /// From worker 0.
    pub(crate) resources: Resources,
}

/// What a node can run out of.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Resources {
    pub(crate) occupancy: Option<Occupancy>,
    pub(crate) disk: Option<DiskUse>,
    /// Of the one that it shows to new connections.
    pub(crate) certificate: Option<Validity>,
    /// Why files of certificates or of a password have not been reloaded.
    pub(crate) unusable_files: Vec<String>,
}

/// A data folder, and the file system that it is on.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct DiskUse {
    pub(crate) folder_bytes: u64,
    pub(crate) free_bytes: u64,
    pub(crate) size_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Placement {
    /// Absent if the worker is not pinned.
    pub(crate) core: Option<usize>,
    pub(crate) numa_node: Option<usize>,
    pub(crate) io: String,
    pub(crate) interface: Option<String>,
    pub(crate) queue: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StreamReport {
    pub(crate) id: StreamId,
    pub(crate) ballot: Ballot,
    pub(crate) coordinating: bool,
    pub(crate) decided: Slot,
    /// The version of the roster that its members are of.
    pub(crate) roster: Option<u64>,
    pub(crate) disk_stuck: bool,
}

/// How a check stands at one replica that has come to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Digest {
    Working,
    Done {
        cut: Slot,
        digest: u128,
    },
    /// Too many other checks were under way.
    Busy,
    Unencodable,
    Unable(NodeState),
}
