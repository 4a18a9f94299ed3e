//! Waiting, as a node starts, for what may pass: a host that is still booting, or a predecessor that
//! is still stopping.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use psmr_storage::{Disk, Folder};

use super::NodeError;
use crate::cluster::{Cluster, Storage};
use crate::folder::{IDENTITY, StorageError};
use crate::security::{self, Credentials};

/// After that the node fails, so that whoever started it hears of a mistake. A supervisor starts it
/// again.
const HOST_WAIT: Duration = Duration::from_secs(60);
const HOST_RETRY: Duration = Duration::from_millis(200);
/// Enough for a node that has been told to stop to hand over.
const PREDECESSOR_WAIT: Duration = Duration::from_secs(5);
const PREDECESSOR_RETRY: Duration = Duration::from_millis(10);

/// Repeats `attempt` while it fails in a way that is no mistake in the configuration.
pub(super) fn wait_for<T>(attempt: impl FnMut() -> Result<T, NodeError>) -> Result<T, NodeError> {
    let mut said = String::new();
    let may_pass = |error: &NodeError| {
        if !error.is_configuration() && said != error.to_string() {
            said = error.to_string();
            tracing::warn!("{said}; waiting up to {} s for that to pass", HOST_WAIT.as_secs());
        }
        !error.is_configuration()
    };
    retry(HOST_WAIT, HOST_RETRY, attempt, may_pass)
}

pub(super) fn wait_for_interface(name: &str) -> Result<(), NodeError> {
    wait_for(|| match nix::net::if_::if_nametoindex(name) {
        Err(nix::Error::ENODEV) => {
            Err(NodeError::HostNotReady { cause: format!("there is no interface `{name}`") })
        }
        _ => Ok(()),
    })
}

/// A host without a battery boots with a clock from before its certificate was made.
pub(super) fn wait_for_credentials(
    cluster: &Cluster,
    name: &str,
) -> Result<Option<Credentials>, NodeError> {
    wait_for(|| {
        security::for_node(cluster, name).map_err(|error| match security::is_early(cluster, name) {
            true => NodeError::HostNotReady { cause: error.to_string() },
            false => error.into(),
        })
    })
}

/// The kernel takes a ring down only after its process has ended, and until then the ring holds the
/// port. So a node that is restarted at once has to wait for its predecessor.
pub(super) fn wait_for_port<T>(listen: impl FnMut() -> std::io::Result<T>) -> std::io::Result<T> {
    let is_taken = |error: &std::io::Error| error.kind() == std::io::ErrorKind::AddrInUse;
    retry(PREDECESSOR_WAIT, PREDECESSOR_RETRY, listen, is_taken)
}

/// The folder of node `me`, unless the cluster keeps its data in memory.
pub(super) fn open_folder(
    cluster: &Cluster,
    me: usize,
) -> Result<Option<Arc<dyn Disk>>, StorageError> {
    let dir = &cluster.nodes[me].dir;
    match cluster.storage {
        Storage::Disk => {
            let is_taken = |error: &_| matches!(error, psmr_storage::Error::InUse { .. });
            let folder = retry(PREDECESSOR_WAIT, PREDECESSOR_RETRY, || Folder::open(dir), is_taken);
            Ok(Some(Arc::new(folder?)))
        }
        Storage::Memory if dir.join(IDENTITY).exists() => Err(StorageError::Unfit(
            "it holds a node's data, but with `storage = \"memory\"` the node would start empty. \
             Go back to \"disk\", or move the folder away; a backup takes data from one kind of \
             cluster to the other"
                .into(),
        )),
        Storage::Memory => Ok(None),
    }
}

fn retry<T, E>(
    patience: Duration,
    pause: Duration,
    mut attempt: impl FnMut() -> Result<T, E>,
    mut may_pass: impl FnMut(&E) -> bool,
) -> Result<T, E> {
    let start = Instant::now();
    loop {
        match attempt() {
            Err(error) if may_pass(&error) && start.elapsed() < patience => thread::sleep(pause),
            outcome => return outcome,
        }
    }
}
