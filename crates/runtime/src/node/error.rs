//! Why a node did not start, or has stopped.

use std::any::Any;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use nix::errno::Errno;
use psmr_storage::Error as FileError;

use psmr_transport::Address;

use crate::cluster::ClusterError;
use crate::folder::StorageError;
use crate::replica::ServicePanic;
use crate::security::SecurityError;

/// Why a node did not start, or has stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NodeError {
    /// The cluster is not valid, or runs another service.
    #[error(transparent)]
    Cluster(#[from] ClusterError),
    /// A worker is to be pinned to a core that the process cannot use.
    #[error("there is no core {core} for this process, which may use cores {}", listed(allowed))]
    MissingCore {
        /// The core that was asked for.
        core: usize,
        /// The process's cores.
        allowed: Vec<usize>,
    },
    /// The node's own host name has no address.
    #[error("cannot listen on {address}: {source}")]
    Unresolved {
        /// As the cluster gives it.
        address: Address,
        /// The cause.
        source: io::Error,
    },
    /// The host still lacks the node's address or interface, or its clock is before the start of the
    /// node's certificate.
    #[error("{cause}")]
    #[non_exhaustive]
    HostNotReady {
        /// Which it is.
        cause: String,
    },
    /// The node's own host name stands for loopback, where the other nodes cannot reach it.
    #[error(
        "other hosts cannot reach {address}, because {cause}; put this host's real address there, \
         or in the cluster file"
    )]
    #[non_exhaustive]
    LoopbackName {
        /// As the cluster gives it.
        address: Address,
        /// What makes it so.
        cause: String,
    },
    /// The node would take plain connections from other hosts.
    #[error("{address} is beyond loopback, and so needs a [tls] table, or `insecure = true`")]
    Insecure {
        /// Where it was to listen.
        address: SocketAddr,
    },
    /// A front door would let anybody in from other hosts.
    #[error("{address} is beyond loopback, and so needs a password, or `insecure = true`")]
    NoLogin {
        /// Where it was to listen.
        address: SocketAddr,
    },
    /// A certificate, a key or a password cannot be used.
    #[error(transparent)]
    Security(#[from] SecurityError),
    /// A port cannot be listened on.
    #[error("{source}")]
    Listen {
        /// Where it was to listen.
        address: SocketAddr,
        /// The cause.
        source: io::Error,
    },
    /// The process may open too few files.
    #[error("this node needs {needed} open files, and may have {files}: raise `ulimit -n`")]
    OpenFiles {
        /// The process's limit.
        files: usize,
        /// The least that would do.
        needed: usize,
    },
    /// A worker's back end cannot be opened.
    #[error("cannot set up I/O: {0}")]
    Transport(#[source] io::Error),
    /// The data folder cannot be used.
    #[error("cannot use the data folder {}: {source}", dir.display())]
    Folder {
        /// The folder.
        dir: PathBuf,
        /// The cause.
        source: StorageError,
    },
    /// The disk failed while the node ran.
    #[error("the node has stopped, having acknowledged nothing that its disk lacks: {0}")]
    Storage(#[source] StorageError),
    /// The cluster is at a version that this program does not know.
    #[error("{0}")]
    Version(String),
    /// The network failed while the node ran.
    #[error("the node has stopped: {0}")]
    Io(#[from] io::Error),
    /// The service panicked.
    #[error("the node has stopped: {0}")]
    Service(ServicePanic),
    /// The runtime itself panicked.
    #[error("the node has stopped: its thread {thread} panicked")]
    Panicked {
        /// The thread's name.
        thread: String,
    },
}

impl From<StorageError> for NodeError {
    fn from(error: StorageError) -> Self {
        match error {
            StorageError::Incompatible(cause) => Self::Version(cause),
            error => Self::Storage(error),
        }
    }
}

impl NodeError {
    /// Whether the cluster file does not fit this host. Any other cause may have passed by the next
    /// start.
    pub fn is_configuration(&self) -> bool {
        match self {
            Self::Storage(_) | Self::Io(_) | Self::Service(_) | Self::Panicked { .. } => false,
            Self::Unresolved { .. } | Self::HostNotReady { .. } => false,
            Self::Listen { source: cause, .. }
            | Self::Transport(cause)
            | Self::Folder { source: StorageError::File(FileError::Io { cause, .. }), .. } => {
                !may_pass(cause)
            }
            _ => true,
        }
    }

    pub(super) fn of_panic(thread: String, panic: Box<dyn Any + Send>) -> Self {
        panic.downcast().map_or(Self::Panicked { thread }, |panic| Self::Service(*panic))
    }
}

/// Whether the host is short of something or at fault, and not wrongly set up.
fn may_pass(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    let errno = error.raw_os_error().map(Errno::from_raw);
    matches!(errno, Some(Errno::EIO | Errno::ENFILE | Errno::ENOTCONN))
        || matches!(error.kind(), StorageFull | QuotaExceeded | OutOfMemory | ResourceBusy)
        || matches!(
            error.kind(),
            AddrNotAvailable | NetworkDown | StaleNetworkFileHandle | TimedOut
        )
}

fn listed(cores: &[usize]) -> String {
    Vec::from_iter(cores.iter().map(usize::to_string)).join(", ")
}
