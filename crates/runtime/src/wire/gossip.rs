//! What nodes tell each other again and again: digests and load, and how their doors stand.

use std::ops::Range;
use std::time::Duration;

use psmr_paxos::Slot;
use serde::{Deserialize, Serialize};

use crate::groups::LoadReport;

/// What a replica tells its peers, again and again, so that a lost one does no harm.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Gossip {
    pub(crate) audits: Vec<Audit>,
    pub(crate) outvoted: bool,
    /// Asks the coordinator for an audit.
    pub(crate) due: Option<Slice>,
    /// With `rebalance = "auto"`: the load since the last gossip.
    pub(crate) load_report: Option<LoadReport>,
}

/// The state's pieces are its partitions, and one more for the shared value and the groups' metadata.
pub(crate) type Slice = Range<usize>;

/// One replica's digest of a slice.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Audit {
    /// The slot and the run that asked for it.
    pub(crate) place: (Slot, usize),
    pub(crate) slice: Slice,
    pub(crate) bytes: u64,
    pub(crate) digest: u64,
}

/// How the sender's `redis` address stands.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DoorReport {
    pub(crate) address: String,
    /// By the cluster's time.
    pub(crate) serves_since: Option<Duration>,
    /// A client has asked some node where to go.
    pub(crate) is_consulted: bool,
}
