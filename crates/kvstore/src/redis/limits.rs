//! The bounds on Redis clients, beside [those of the store](crate::limits).

use std::time::Duration;

pub use crate::redis_commands::limits::{ARGUMENT_BYTES, SCAN_COUNT_MAX, SCRIPT_BYTES_MAX};
pub use crate::store::cursors::CURSORS_MAX;
pub use crate::store::scripts::{EVALUATED_SCRIPTS_BYTES_MAX, LOADED_SCRIPTS_BYTES_MAX};
pub use crate::store::users::{RULES_MAX, USERS_BYTES_MAX};

/// The most connections to one node.
pub const CLIENTS_MAX: usize = 10_000;

/// The most requests that a client may send until it has logged in, `AUTH` included.
pub const LOGIN_TRIES_MAX: u8 = 16;

/// The most bytes of an unfinished request that are kept for such a client.
pub const LOGIN_BYTES_MAX: usize = 4 << 10;

/// The most bytes in one request, or in one transaction with its watched keys. Each argument counts
/// [`ARGUMENT_BYTES`] more than its length.
pub const REQUEST_BYTES_MAX: usize = psmr_runtime::limits::COMMAND_BYTES_MAX - 64;

/// The longest inline command.
pub const LINE_BYTES_MAX: usize = 64 << 10;

/// The most commands of one connection that are under way. The others wait their turn.
pub const PIPELINE_MAX: usize = 512;

/// A request or a reply of so many bytes is long.
pub const LONG_BYTES: usize = 16 << 10;

/// One worker may always have so many bytes of long requests under way, and as many of long replies.
/// One more starts as long as it has fewer, so that one travels while another is handled.
pub const THROTTLE_BYTES_MIN: usize = 3 << 20;

/// The most that this grows to for requests, where the cluster is far. It leaves the proxy room for
/// short ones.
pub const LONG_REQUESTS_BYTES_MAX: usize = psmr_runtime::limits::WINDOW_BYTES_MAX / 2;

/// The most that it grows to for replies.
pub const LONG_REPLIES_BYTES_MAX: usize = 8 << 20;

/// A connection starts no command while so many bytes of its replies are unread.
pub const UNREAD_BYTES_MAX: usize = 1 << 20;

/// So many bytes of such a connection's requests are still taken, for the clients that write a whole
/// pipeline before they read.
pub const READ_AHEAD_BYTES_MAX: usize = 32 << 20;

/// A subscriber that leaves more than this unread is disconnected. Three of the longest messages fit.
pub const SUBSCRIBER_BYTES_MAX: usize = 64 << 20;

/// The most bytes that one worker holds for all its connections. More close those that hold most.
pub const HELD_BYTES_MAX: usize = 256 << 20;

/// How long a command is sent again while its node is in trouble. It outlasts an election.
pub const COMMAND_TIMEOUT: Duration = Duration::from_millis(1500);

/// How long a connection that writes may go without a reply. A client whose own timeout comes first may
/// send its writes again, and the shortest among stock clients is Jedis's 2 s.
pub const SILENCE_MAX: Duration = Duration::from_millis(1600);

/// How long a read may take while its node is well.
pub const READ_TIMEOUT: Duration = Duration::from_secs(10);

/// The most that the keys count for which one worker's clients wait: each its length and about 1 KiB.
pub const AWAITED_BYTES_MAX: usize = psmr_runtime::limits::CLIENT_PARKED_BYTES_MAX / 4 * 3;

/// How long a blocked client lets an element lie for those ahead of it, whose node may be dead.
pub const TURN_PATIENCE: Duration = Duration::from_millis(250);

/// A node that is stopping takes a pipeline to have ended when its client has sent nothing for so long.
pub const PAUSE_MAX: Duration = Duration::from_millis(250);

/// How long it waits for such a silence. A connection that many tasks share may never have one.
pub const DRAIN_PATIENCE: Duration = Duration::from_secs(1);

/// How long it starts commands for the connections that are never idle.
pub const DRAIN_TIMEOUT: Duration = Duration::from_millis(1500);

/// How often a door asks for the settings and the users.
pub const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A door that has had no answer to that for so long lets no command run until it has one.
pub const USERS_AGE_MAX: Duration = Duration::from_secs(3);

/// How long a command is waited for on a node that sends its clients elsewhere.
pub const STEERING_TIMEOUT: Duration = Duration::from_millis(250);
