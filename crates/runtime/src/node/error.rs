//! Why a node did not start, or has stopped.

use std::any::Any;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use crate::folder::StorageError;
use crate::security::SecurityError;
use crate::{Address, ClusterError, ServicePanic};

/// Why a node did not start, or has stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it all")]
pub enum NodeError {
    #[error(transparent)]
    Cluster(#[from] ClusterError),
    #[error("there is no core {core} for this process, which may use cores {allowed:?}")]
    MissingCore { core: usize, allowed: Vec<usize> },
    #[error("cannot resolve this node's address {address}: {source}")]
    Unresolved { address: Address, source: io::Error },
    #[error("{address} is beyond loopback, and so needs a [tls] table, or `insecure = true`")]
    Insecure { address: SocketAddr },
    #[error("{address} is beyond loopback, and so needs a password, or `insecure = true`")]
    NoLogin { address: SocketAddr },
    #[error(transparent)]
    Security(#[from] SecurityError),
    #[error("{source}")]
    Listen { address: SocketAddr, source: io::Error },
    #[error("cannot set up I/O: {0}")]
    Transport(#[source] io::Error),
    #[error("cannot use the data folder {}: {source}", dir.display())]
    Folder { dir: PathBuf, source: StorageError },
    #[error("the node has stopped, having acknowledged nothing that its disk lacks: {0}")]
    Storage(#[from] StorageError),
    #[error("the node has stopped: {0}")]
    Io(#[from] io::Error),
    #[error("the node has stopped: {0}")]
    Service(ServicePanic),
    #[error("the node has stopped: its thread {thread} panicked")]
    Panicked { thread: String },
}

impl NodeError {
    /// Whether the cluster file does not fit this host.
    pub fn is_configuration(&self) -> bool {
        !matches!(self, Self::Storage(_) | Self::Io(_) | Self::Service(_) | Self::Panicked { .. })
    }

    pub(super) fn of_panic(thread: String, panic: Box<dyn Any + Send>) -> Self {
        panic.downcast().map_or(Self::Panicked { thread }, |panic| Self::Service(*panic))
    }
}
