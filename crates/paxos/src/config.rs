//! A member's settings, and the protocol's pace.
//!
//! The timeouts suit a local network, and are [stretched](crate::stretched) by the measured round trip.

use std::time::Duration;

use crate::{NodeId, Window};

/// How often a coordinator is heard from. A driver ticks at least this often.
pub const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(50);

/// Silence after which a node is given up on: long enough to outlast a crowded core, short enough to
/// have service back within a second.
pub(crate) const ELECTION_TIMEOUT: Duration = Duration::from_millis(400);

/// Silence after which a member asks its other peers for decided slots.
pub(crate) const FETCH_AFTER: Duration = Duration::from_millis(150);

/// How long a better coordinator must have been at hand before it is invited to take over.
pub(crate) const HANDOVER_AFTER: Duration = Duration::from_secs(1);

/// How long a replica may stand still before the stream stops waiting for it.
pub(crate) const PATIENCE: Duration = Duration::from_millis(100);

/// It may take that long again for so many bytes of one batch, which it has to receive, sync and execute.
pub(crate) const PATIENCE_BYTES: usize = 4 << 20;

/// The patience in a new stream, whose links may still be coming up.
pub(crate) const FOUNDING_PATIENCE: Duration = Duration::from_secs(1);

/// The bounds of the bytes that are undecided, or unacknowledged by one peer. One batch more is always
/// allowed, so a batch of any size gets through.
pub(crate) const WINDOW_BYTES_MIN: u64 = 512 << 10;
const WINDOW_BYTES_MAX: u64 = 16 << 20;

/// How long news that no quorum needs may gather for a member, and how much of it.
pub(crate) const THRIFT_DELAY: Duration = Duration::from_millis(5);
pub(crate) const THRIFT_BYTES: u64 = 16 << 10;

/// How long a decision may wait for a vote to carry it to the disk, before it is written alone.
pub(crate) const MARK_DELAY: Duration = Duration::from_millis(5);

/// What a member is, whoever the other members are.
#[derive(Clone, Debug)]
pub struct Config {
    /// This member.
    pub me: NodeId,
    /// It is a replica, so it holds on to slots until it has executed them.
    pub executes: bool,
    /// Its promises and votes count only once their records are synced. The same on all members.
    pub durable: bool,
    /// How much of the log is kept in memory for a member that is behind.
    pub log_bytes: u64,
    /// Decides the jitter of timeouts.
    pub seed: u64,
}

impl Config {
    /// How far a replica may fall behind before the stream slows down for it.
    pub(crate) fn lag_bytes_max(&self) -> u64 {
        self.log_bytes / 8
    }

    /// A window for one peer, which leaves most of the log for it to fall behind in.
    pub(crate) fn window(&self) -> Window {
        Window::new(
            WINDOW_BYTES_MIN..=(self.log_bytes / 4).clamp(WINDOW_BYTES_MIN, WINDOW_BYTES_MAX),
        )
    }
}
