//! Why a command failed, and the exit status that tells a script so.

use std::fmt::Display;
use std::io::{self, ErrorKind};

use psmr_runtime::admin::AdminError;
use psmr_runtime::security::SecurityError;
use psmr_runtime::{ClusterError, Error, NodeError, Reason};

const REFUSED: u8 = 1;
const USAGE: u8 = 2;
pub(crate) const UNAVAILABLE: u8 = 3;
/// A restart would only come to the same command again.
const POISONED: u8 = 4;

pub(crate) struct Failure {
    pub(crate) status: u8,
    pub(crate) message: String,
}

impl Failure {
    /// The service said no.
    pub(crate) fn refused(cause: impl Display) -> Failure {
        Failure::new(REFUSED, cause)
    }

    /// The arguments or the cluster file are wrong, so trying again will not help.
    pub(crate) fn usage(cause: impl Display) -> Failure {
        Failure::new(USAGE, cause)
    }

    /// The cluster cannot be reached, or the outcome is unknown.
    pub(crate) fn unavailable(cause: impl Display) -> Failure {
        Failure::new(UNAVAILABLE, cause)
    }

    pub(crate) fn unexpected_reply() -> Failure {
        Failure::unavailable("the cluster's reply does not fit the command")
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
        Failure::new(if is_mistake(&error) { USAGE } else { UNAVAILABLE }, error)
    }
}

fn is_mistake(error: &io::Error) -> bool {
    use ErrorKind::{AddrInUse, InvalidInput, PermissionDenied};
    matches!(error.kind(), AddrInUse | InvalidInput | PermissionDenied)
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
                Reason::CommandTooLarge { .. } | Reason::Refused(_) | Reason::Tls(_),
            ) => Failure::usage(error),
            _ => Failure::unavailable(error),
        }
    }
}

impl From<psmr_local::Error> for Failure {
    fn from(error: psmr_local::Error) -> Failure {
        use psmr_local::Error::{ClusterFile, Invalid, NodeExited, System};
        let is_usage = match &error {
            Invalid(_) | ClusterFile(_) => true,
            NodeExited { status, .. } => status.code() == Some(USAGE.into()),
            System { cause, .. } => is_mistake(cause),
            _ => false,
        };
        Failure::new(if is_usage { USAGE } else { UNAVAILABLE }, error)
    }
}
