//! The limits that users can meet. A release may raise them.

use std::time::Duration;

/// The most workers, and so groups, in a cluster.
pub const WORKERS_MAX: usize = 64;

/// The most nodes in a cluster.
pub const NODES_MAX: usize = 32;

/// The most holders whose certificates a cluster has revoked.
pub const REVOCATIONS_MAX: usize = 256;

/// The most partitions in a cluster.
pub const PARTITIONS_MAX: usize = 4096;

/// The largest encoded command: a value of 16 MiB, and what goes with it.
pub const COMMAND_BYTES_MAX: usize = 17 << 20;

/// The largest encoded reply.
pub const REPLY_BYTES_MAX: usize = 17 << 20;

/// The largest of either in format 1, whose logs and sessions the first release must be able to take over.
pub(crate) const FIRST_FORMAT_BYTES_MAX: usize = 4 << 20;

/// The size that batches are filled to. A larger command travels alone.
pub(crate) const BATCH_BYTES_MAX: usize = 8 << 10;

/// The most commands that one proxy keeps unanswered.
pub const WINDOW_MAX: usize = 1 << 16;

/// The most bytes of commands that one proxy keeps unanswered, before the last one.
pub const WINDOW_BYTES_MAX: usize = 64 << 20;

/// The reply bytes that may wait for one client session before its commands do.
pub const KEPT_REPLY_BYTES_MAX: usize = 4 << 20;

/// The most client sessions in one group. One more ends the one that was used least lately.
pub const SESSIONS_MAX: usize = 16_384;

/// The most reply bytes that one group keeps for all its sessions. More end those used least lately.
pub const SESSION_TABLE_BYTES_MAX: usize = 256 << 20;

/// How long, by the log's time, an unused session lasts.
pub const SESSION_IDLE_MAX: Duration = Duration::from_secs(600);

/// The largest encoded read that waits.
pub const PARKED_READ_BYTES_MAX: usize = 4 << 10;

/// The most parked reads and subscriptions of one client.
pub const WAITS_MAX: usize = 1 << 16;

/// The most that the parked reads on one worker take, each with 512 bytes for itself and for each key.
pub const PARKED_BYTES_MAX: usize = 256 << 20;

/// The most of that for one client.
pub const CLIENT_PARKED_BYTES_MAX: usize = 64 << 20;

/// So many replies wait for the reader of a [`Subscription`](crate::Subscription) before it pauses.
pub const UNREAD_REPLIES_MAX: usize = 64;

/// The most timers in one partition.
pub const TIMERS_MAX: usize = 1 << 16;

/// The largest encoded command of a timer.
pub const TIMER_BYTES_MAX: usize = 1 << 10;

/// How long a worker may stay inside service code before its node stops vouching for it.
pub(crate) const VOUCH_MAX: Duration = Duration::from_secs(10);
