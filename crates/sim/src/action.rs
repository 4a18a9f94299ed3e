//! What can be done to a simulated cluster.

use std::time::Duration;

use crate::network::Obstacle;
use crate::thread::Threads;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Action {
    /// Starts the node, unless it runs or has left the cluster.
    Start {
        node: usize,
    },
    /// Unless it is `silent`, the node's peers get resets.
    Crash {
        node: usize,
        how: Crash,
        silent: bool,
    },
    /// Keeps what is durable in the node's folder, for a [`Crash::PutBack`].
    CopyFolder {
        node: usize,
    },
    Pause {
        threads: Threads,
        span: Duration,
    },
    /// Puts the machine's wall clock so many milliseconds ahead, if a majority stays right.
    SetClock {
        node: usize,
        error_ms: i64,
    },
    Obstruct(Obstacle),
    /// Resets some of the connections between the two sides.
    Break {
        sides: (Threads, Threads),
    },
    /// Each write of these workers takes `delay` longer, but ends by `until`.
    SlowDisk {
        threads: Threads,
        delay: Duration,
        until: Duration,
    },
    FailDisk {
        node: usize,
        fault: DiskFault,
    },
    /// Ends a [`DiskFault`], whether or not it has struck.
    Mend {
        node: usize,
    },
    Change(Change),
    /// Gives about one partition in so many to another group.
    Rebalance {
        one_in: u32,
    },
    /// Has the node run the workload's earlier program, or its later one.
    Install {
        node: usize,
        is_earlier: bool,
    },
    /// Makes the later program's version active, if every member runs that.
    Upgrade,
    /// The client sends so many commands, as fast as its window allows.
    Flurry {
        client: usize,
        commands: u32,
        only_reads: bool,
    },
    /// The client closes its proxy once that is idle, and starts another.
    Reconnect {
        client: usize,
    },
}

/// How a node stops. One without a disk loses everything each way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Crash {
    /// The process ends, and its writes stay in the disk's cache.
    Kill,
    /// Each write and change of names that is not synced is kept, dropped or torn.
    PowerCut,
    /// After a power cut, one bit flips in a log or the checkpoint.
    BitFlip,
    /// The data folder is lost.
    Wipe,
    /// The same on every node, so that the cluster forms anew.
    Blackout,
    /// After a power cut, one page of a file cannot be read until it is written again.
    UnreadablePage,
    /// The folder is replaced with a copy from earlier on, or else with one of itself.
    PutBack,
}

/// How a disk fails under a node, which must then stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DiskFault {
    /// The next sync gives `EIO`, and its writes fare as in a power cut.
    Sync,
    /// The next write gives `EIO`.
    Write,
    /// No file can grow.
    Full,
    /// The power goes after so many more operations, so also inside a checkpoint or a recovery.
    PowerCutAfter(u64),
    /// The power goes while a checkpoint is half written.
    PowerCutInCheckpoint,
}

/// What an operator does to the cluster's nodes. A new node gets the next free number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// Adds a replica, which votes in some streams.
    Add,
    /// Removes a node.
    Remove {
        /// Its number.
        node: usize,
    },
    /// Gives a node's place to a new one.
    Replace {
        /// Its number.
        node: usize,
        /// It is gone for good before the change starts.
        lost: bool,
    },
    /// Restarts a node at a new address.
    Move {
        /// Its number.
        node: usize,
    },
}
