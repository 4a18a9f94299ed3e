//! Why a command failed, and the exit status that tells a script so.

use std::fmt::Display;
use std::io::{self, ErrorKind};

use crate::admin::AdminError;
use crate::cluster::ClusterError;
use crate::node::NodeError;
use crate::proxy::{Error, Reason};
use crate::security::SecurityError;

const REFUSED: u8 = 1;
const USAGE: u8 = 2;
pub(super) const UNAVAILABLE: u8 = 3;
/// A restart would only come to the same command again.
const POISONED: u8 = 4;

/// What a process says last, and its exit status.
pub struct Failure {
    pub(super) status: u8,
    pub(super) message: String,
}

impl Failure {
    /// The service said no.
    pub fn refused(cause: impl Display) -> Failure {
        Failure::new(REFUSED, cause)
    }

    /// The arguments or the cluster file are wrong, so trying again will not help.
    pub fn usage(cause: impl Display) -> Failure {
        Failure::new(USAGE, cause)
    }

    /// The cluster cannot be reached, or the outcome is unknown.
    pub fn unavailable(cause: impl Display) -> Failure {
        Failure::new(UNAVAILABLE, cause)
    }

    /// Whether a process that ended with this exit `status` had been given something wrong.
    pub fn is_usage(status: i32) -> bool {
        status == i32::from(USAGE)
    }

    /// Whether the system has refused what the user asked for, and will again.
    pub fn is_mistake(error: &io::Error) -> bool {
        use ErrorKind::{AddrInUse, InvalidInput, PermissionDenied};
        matches!(error.kind(), AddrInUse | InvalidInput | PermissionDenied)
    }

    fn new(status: u8, cause: impl Display) -> Failure {
        Failure { status, message: format!("error: {cause}") }
    }
}

impl From<clap::Error> for Failure {
    fn from(error: clap::Error) -> Failure {
        Failure { status: USAGE, message: error.to_string() }
    }
}

impl From<ClusterError> for Failure {
    fn from(error: ClusterError) -> Failure {
        Failure::usage(error)
    }
}

impl From<SecurityError> for Failure {
    fn from(error: SecurityError) -> Failure {
        Failure::usage(error)
    }
}

/// Of connecting to a cluster.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Failure {
        Failure::new(if Failure::is_mistake(&error) { USAGE } else { UNAVAILABLE }, error)
    }
}

impl From<NodeError> for Failure {
    fn from(error: NodeError) -> Failure {
        let status = match &error {
            NodeError::Service(_) => POISONED,
            _ if error.is_configuration() => USAGE,
            _ => UNAVAILABLE,
        };
        Failure::new(status, error)
    }
}

impl From<AdminError> for Failure {
    fn from(error: AdminError) -> Failure {
        match error {
            AdminError::Refused(_) => Failure::refused(error),
            AdminError::Invalid(_) => Failure::usage(error),
            AdminError::Io(error) => error.into(),
            _ => Failure::unavailable(error),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        match error {
            Error::NotDone(
                Reason::CommandTooLarge { .. }
                | Reason::Refused(_)
                | Reason::Tls(_)
                | Reason::Forbidden,
            ) => Failure::usage(error),
            _ => Failure::unavailable(error),
        }
    }
}
