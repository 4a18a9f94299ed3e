//! Why a host could not be read, planned for or changed.

use std::fmt::Display;
use std::io;
use std::path::PathBuf;

/// What stopped a command as a whole. One setting's failure is a [`Finding`](crate::Finding).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The request does not fit this host.
    #[error("{0}")]
    Request(String),
    /// The file of saved values does not allow the command.
    #[error("{}: {problem}", file.display())]
    Saved {
        /// The file.
        file: PathBuf,
        /// What is the matter, and what to do about it.
        problem: String,
    },
    /// `/sys` lists an interface that this network namespace does not have.
    #[error(
        "/sys shows the `{0}` of another network namespace: use `ip netns exec`, or mount sysfs anew"
    )]
    ForeignSysfs(String),
    /// A system call failed.
    #[error("cannot {action}: {}", explain(cause))]
    System {
        /// What was being done.
        action: String,
        /// What the kernel said.
        cause: io::Error,
    },
}

impl Error {
    pub(crate) fn cannot(action: impl Display) -> impl FnOnce(io::Error) -> Error {
        move |cause| Error::System { action: action.to_string(), cause }
    }
}

pub(crate) fn explain(cause: &io::Error) -> String {
    match cause.kind() {
        io::ErrorKind::PermissionDenied => format!("{cause}; it takes root, with CAP_NET_ADMIN"),
        io::ErrorKind::ReadOnlyFilesystem => format!("{cause}; a container's /sys often is"),
        _ => cause.to_string(),
    }
}

pub(crate) fn malformed(text: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("unexpected value `{text}`"))
}

pub(crate) fn unsupported(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, why)
}
