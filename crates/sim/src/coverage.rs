//! Counts of what runs have reached, which show that passing them means something.

use std::collections::BTreeMap;
use std::fmt;

/// Something that a run may come to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Reached {
    /// A run without faults.
    FaultFreeRun,
    /// A run that ends with links cut for good.
    LastingCuts,
    /// One poll and turn of one thread.
    Step,
    /// A command that has its reply.
    Reply,
    /// A command that was given up, and reported as not done.
    NotDone,
    /// A command that was given up, and reported as of unknown outcome.
    Unknown,
    /// Such a command that took effect.
    UnknownTookEffect,
    /// A command that was sent again.
    Resend,
    /// A read that ran outside the log.
    UnloggedRead,
    /// Such a read that asked for time or randomness, and had to go through the log.
    DetouredRead,
    /// A command that had to run again in all groups.
    Widened,
    /// A batch that was decided in the stream `all`.
    Barrier,
    /// Such a batch that was a fence, for a stream to drop what a lagging replica needs.
    Fence,
    /// Such a batch that only filled a slot, which a marker had covered before it was lost.
    Filler,
    /// A logged command that a worker took part in by running pieces.
    Piece,
    /// A piece of a read that ran outside the log.
    UnloggedPiece,
    /// A move of partitions between groups that took effect.
    Rebalanced,
    /// A coordinator that was elected after a stream's first.
    Reelection,
    /// A connection that was reset or timed out.
    BrokenConnection,
    /// A frame that was dropped between peers.
    DroppedFrame,
    /// A frame that crossed a long or narrow link.
    FarFrame,
    /// A frame that was queued behind a full socket.
    Backlog,
    /// A client's connection that a worker stopped reading.
    PausedClient,
    /// A running node that crashed.
    Crash,
    /// A disk that lost its power.
    PowerCut,
    /// A node whose disk failed or was full, and that stopped or did not start.
    DiskFailure,
    /// A node that crashed with a checkpoint half written.
    CrashInCheckpoint,
    /// A write that a slow disk held up.
    SlowWrite,
    /// A bit that was flipped in a stopped node's files.
    BitFlip,
    /// A node that lost its folder, or in memory its process.
    Wipe,
    /// A log that was found with its last write unreadable.
    TornLog,
    /// A log that was found to have lost synced records.
    RottedLog,
    /// Such a log, of either kind, that was made whole again.
    RepairedLog,
    /// A folder that its node refused as beyond repair, and that the operator then emptied.
    RefusedFolder,
    /// A log that was found to have dropped its start.
    TrimmedLog,
    /// A checkpoint that became durable.
    Checkpoint,
    /// A replica that started from its checkpoint.
    StartFromCheckpoint,
    /// A node that found a cluster which does not name it.
    Stranger,
    /// A replica that fell further behind than the log reaches.
    LeftBehind,
    /// A replica that took on a peer's snapshot.
    Snapshot,
    /// A stream whose members changed, at one node.
    NewMembers,
    /// A wiped node that took its place again.
    Refilled,
    /// A node that an operator added.
    Added,
    /// A node that an operator removed.
    Removed,
    /// A node that an operator replaced with another.
    Replaced,
    /// A node that started at a new address.
    Moved,
    /// A change that the coordinator of `all` refused.
    RefusedChange,
    /// A run that proved its service with a node still down.
    NodeStayedDown,
    /// A cluster that was formed anew, having lost more than it can bear.
    Rebuilt,
    /// A client that heard that the cluster had formed anew.
    ClusterReplaced,
    /// A write by a Redis client that was acknowledged.
    RedisDone,
    /// One that was reported as not done.
    RedisNotDone,
    /// One that was reported as of unknown outcome, or whose connection broke.
    RedisUnknown,
    /// A pipeline that a Redis client sent again after `TRYAGAIN`.
    RedisResend,
    /// A lock that a Redis client found held.
    LockHeld,
    /// A lock that a Redis client took, after another's had expired.
    LockExpired,
    /// A job that a Redis client took from a queue.
    JobPopped,
    /// A message that reached a Redis subscriber.
    MessageReceived,
    /// A reply that reached a Redis client in parts.
    LongReply,
    /// Two replicas' digests of one group that were compared.
    DigestsCompared,
    /// A cluster that ran commands both before an upgrade and after it.
    Upgraded,
    /// A running node that was put back on the earlier program.
    RolledBack,
    /// An earlier program that refused to run, because the cluster had been upgraded.
    RefusedProgram,
    /// A command that was not done, because its version was not active.
    NotActive,
    /// A replica that stopped executing at something that its program does not know.
    StoppedReplica,
    /// A wall clock that was put wrong.
    WrongClock,
    /// A page of a stopped node's files that became unreadable.
    UnreadablePage,
    /// A folder that was replaced with an earlier copy of itself.
    PutBack,
    /// A log that was found to be such a copy, or a snapshot that was rolled back.
    OutdatedLog,
    /// A reply to a parked read or a subscription.
    Delivery,
    /// One of those that was still waiting at the end of its run, and rightly so.
    Silence,
    /// A timer that one replica fired.
    TimerFired,
    /// A grant that a mount of NetFS was given.
    Grant,
    /// A call that had to recall one.
    Recall,
    /// A call that was refused since its mount's grants were revoked.
    Revoked,
    /// A lock that another stood in the way of.
    LockConflict,
}

/// How often each thing was reached.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Coverage(BTreeMap<Reached, u64>);

impl Coverage {
    /// How often `what` was reached.
    pub fn count(&self, what: Reached) -> u64 {
        self.0.get(&what).copied().unwrap_or(0)
    }

    pub(crate) fn note(&mut self, what: Reached) {
        self.add(what, 1);
    }

    pub(crate) fn add(&mut self, what: Reached, count: u64) {
        *self.0.entry(what).or_default() += count;
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(&what, &count)| self.add(what, count));
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(what, count)| writeln!(formatter, "{count:>12} {what:?}"))
    }
}
