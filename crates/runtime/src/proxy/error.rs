//! Why a command has no reply.

use std::time::Duration;

use crate::limits::REPLY_BYTES_MAX;
use crate::wire::Failure;

/// A command that has no reply from the service.
///
/// Only [`NotDone`](Self::NotDone) promises that it has had no effect, so take any other variant as
/// [`Unknown`](Self::Unknown).
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// It has had no effect, and never will.
    #[error("not done: {0}")]
    NotDone(Reason),
    /// It may have taken effect, or may yet: at most once, and never after a later command of this
    /// client on the same key.
    #[error("outcome unknown: {0}")]
    Unknown(Reason),
}

/// The cause of an [`Error`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Reason {
    /// No reply came in time.
    #[error("no answer within {waited:?}: {cause}")]
    Timeout {
        /// The timeout.
        waited: Duration,
        /// What the client was waiting for.
        cause: String,
    },
    /// The [window](crate::ClientOptions::window) has no room. Wait for replies, and try again.
    #[error("too many commands are waiting for their replies")]
    WindowFull,
    /// The command is over [`COMMAND_BYTES_MAX`](crate::limits::COMMAND_BYTES_MAX).
    #[error("the command takes {bytes} bytes, over the limit of {limit}")]
    CommandTooLarge {
        /// Its encoded size.
        bytes: usize,
        /// The largest allowed.
        limit: usize,
    },
    /// The command's `Serialize` failed.
    #[error("the command cannot be encoded: {0}")]
    Unencodable(String),
    /// A node will not serve this client, as when their cluster files differ.
    #[error("refused by {0}")]
    Refused(String),
    /// One end refused the other's certificate, or only one uses TLS.
    #[error("no TLS connection to {0}")]
    Tls(String),
    /// The nodes have all lost their state, and formed another cluster.
    #[error("the cluster has formed anew, and its earlier state is gone; connect again to use it")]
    ClusterReplaced,
    /// The cluster no longer knows which commands of this client have run.
    #[error("the cluster has ended this client's session")]
    SessionExpired,
    /// The command does not decode on the replicas, or is too large until they are upgraded.
    #[error(
        "the cluster does not know the command: its nodes run another version of the service, or \
         have yet to be upgraded"
    )]
    Malformed,
    /// [`Service::access`](crate::Service::access) differs between the client and the replicas.
    #[error("the replicas give the command another access than the client does")]
    Misrouted,
    /// The service is at fault. What the command changed until then stays.
    #[error(
        "the service used state that the command's access does not declare, or timers that \
         `Service::timers` does not name"
    )]
    Undeclared,
    /// The command took effect, but its reply is lost.
    #[error("the command ran, but its reply is over {REPLY_BYTES_MAX} bytes or does not decode")]
    BadReply,
    /// The reply was too long to be sent at once, and the rest of it is not to be had.
    #[error(
        "no replica has kept the long reply: too many are unread, or the replicas have restarted"
    )]
    ReplyLost,
    /// A restore has begun, and has not ended.
    #[error("the cluster is being restored from a backup, or that was interrupted")]
    Restoring,
    /// The cluster file has every replica skip this command.
    #[error("the service panicked on the command, and an operator has had it skipped")]
    Skipped,
    /// The command is of a later version of the service than the cluster's active one.
    #[error("the command is of a version of the service that the cluster is not upgraded to")]
    VersionNotActive,
    /// The command is a read, and the service is at fault.
    #[error("the service panicked on the read; the log of the replica that ran it says more")]
    Panicked,
    /// With TLS, the command is not for clients.
    #[error("the command takes the certificate of an administrator")]
    Forbidden,
    /// The nodes run a later release than this client.
    #[error("the cluster has given a cause that only a later release of psmr knows")]
    Unrecognized,
    /// A parked read or a subscription was refused, for this cause.
    #[error("the command cannot wait: {0}")]
    CannotWait(String),
    /// The client's thread or its transport has ended.
    #[error("the client has stopped")]
    Stopped,
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Malformed => Self::NotDone(Reason::Malformed),
            Failure::Misrouted => Self::NotDone(Reason::Misrouted),
            Failure::Restoring => Self::NotDone(Reason::Restoring),
            Failure::Skipped => Self::NotDone(Reason::Skipped),
            Failure::Undeclared => Self::Unknown(Reason::Undeclared),
            Failure::BadReply => Self::Unknown(Reason::BadReply),
            Failure::Inactive => Self::NotDone(Reason::VersionNotActive),
            Failure::Panicked => Self::NotDone(Reason::Panicked),
            Failure::Forbidden => Self::NotDone(Reason::Forbidden),
            Failure::Overwritten | Failure::Unknown => Self::Unknown(Reason::Unrecognized),
        }
    }
}
