//! Why a command has no reply.

use std::time::Duration;

use crate::limits::REPLY_BYTES_MAX;
use crate::wire::Failure;

/// A command that has no reply from the service.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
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
#[allow(missing_docs, reason = "the messages say it all")]
pub enum Reason {
    #[error("no answer within {waited:?}: {cause}")]
    Timeout { waited: Duration, cause: String },
    #[error("too many commands are waiting for their replies")]
    WindowFull,
    #[error("the command takes {bytes} bytes, over the limit of {limit}")]
    CommandTooLarge { bytes: usize, limit: usize },
    #[error("the command cannot be encoded: {0}")]
    Unencodable(String),
    #[error("refused by {0}")]
    Refused(String),
    #[error("no TLS connection to {0}")]
    Tls(String),
    #[error("the cluster has formed anew, and its earlier state is gone; connect again to use it")]
    ClusterReplaced,
    #[error("the cluster has ended this client's session")]
    SessionExpired,
    #[error("the replicas cannot decode the command; they may run another version of the service")]
    Malformed,
    #[error("the replicas give the command another access than the client does")]
    Misrouted,
    #[error("the service used state that the command's access does not declare")]
    Undeclared,
    #[error("the command ran, but its reply is over {REPLY_BYTES_MAX} bytes or does not decode")]
    BadReply,
    #[error("the cluster is being restored from a backup, or that was interrupted")]
    Restoring,
    #[error("the service panicked on the command, and an operator has had it skipped")]
    Skipped,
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
        }
    }
}
