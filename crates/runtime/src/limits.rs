//! The limits that users can meet. A release may raise them.

use std::time::Duration;

/// The most workers, and so groups, in a cluster.
pub const WORKERS_MAX: usize = 64;

/// The most nodes in a cluster.
pub const NODES_MAX: usize = 32;

/// The most partitions in a cluster.
pub const PARTITIONS_MAX: usize = 4096;

/// The largest encoded command.
pub const COMMAND_BYTES_MAX: usize = 4 << 20;

/// The largest encoded reply.
pub const REPLY_BYTES_MAX: usize = 4 << 20;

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

/// How long a worker may stay inside service code before its node stops vouching for it.
pub(crate) const VOUCH_MAX: Duration = Duration::from_secs(10);
