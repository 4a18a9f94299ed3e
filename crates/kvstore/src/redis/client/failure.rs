//! The errors for commands that the cluster has not answered.

use psmr_runtime::{Error, Reason};

use super::DoorState;
use crate::redis::session::CommandKind;
use crate::redis_commands::value::Value;

/// The error as it matters to the client: a command that changes no key is as good as not done.
pub(super) fn narrow(error: Error, kind: CommandKind) -> Error {
    match error {
        Error::Unknown(reason) if !kind.writes && is_outage(&reason) => Error::NotDone(reason),
        error => error,
    }
}

/// Whether the cause lies in the cluster, and not in the command.
pub(super) fn is_outage(reason: &Reason) -> bool {
    matches!(
        reason,
        Reason::Timeout { .. }
            | Reason::WindowFull
            | Reason::Refused(_)
            | Reason::Tls(_)
            | Reason::ClusterReplaced
            | Reason::SessionExpired
            | Reason::Restoring
            | Reason::ReplyLost
    )
}

/// Clients take `TRYAGAIN` as leave to send a whole pipeline again. So it is only for one that
/// `may_be_resent`, and only after a cause that lasts, lest more of it be on its way and get done.
/// `CLUSTERDOWN` is the same, and has a client in cluster mode look for another node first.
pub(super) fn reply(
    error: &Error,
    kind: CommandKind,
    may_be_resent: bool,
    state: &DoorState,
) -> Value {
    let retry = if state.steering.is_some() { "CLUSTERDOWN" } else { "TRYAGAIN" };
    let code = match error {
        // The watches have ended, so the transaction alone must not be sent again.
        Error::NotDone(reason) if kind.is_watched && is_outage(reason) => return Value::NullArray,
        Error::NotDone(Reason::Timeout { .. } | Reason::Restoring) if may_be_resent => retry,
        Error::NotDone(_) => "ERR",
        _ => "UNKNOWN",
    };
    Value::Error(match &state.health {
        Ok(()) => format!("{code} {error}").into(),
        Err(trouble) => format!("{code} {error} (this node: {trouble})").into(),
    })
}
