//! The limits that users can meet.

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
pub const BATCH_BYTES_MAX: usize = 8 << 10;

/// The most commands that one proxy keeps unanswered.
pub const WINDOW_MAX: usize = 1 << 16;
