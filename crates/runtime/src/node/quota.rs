//! Shares out the process's limit on open files. Callers must never get them all: a log that could
//! not open its next file would stop the node.

use nix::sys::resource::{Resource, getrlimit};

use super::NodeError;
use crate::cluster::Cluster;

/// For the standard streams, checkpoints, and the `metrics` port with its callers.
const NODE_FILES: usize = 96;
/// For a worker's ring, listeners and log.
const WORKER_FILES: usize = 16;
/// A node does not start with room for fewer native clients.
const CLIENTS_MIN: usize = 16;
const NATIVE_MAX: usize = 4096;

/// The most connections that one worker accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Quota {
    /// Of nodes and native clients.
    pub(super) native: usize,
    pub(super) door: usize,
}

impl Quota {
    pub(super) fn of_process(cluster: &Cluster, has_doors: bool) -> Result<Self, NodeError> {
        let (files, _) = getrlimit(Resource::RLIMIT_NOFILE).map_err(std::io::Error::from)?;
        let files = usize::try_from(files).unwrap_or(usize::MAX);
        Self::within(files, cluster.nodes.len(), cluster.workers, has_doors)
    }

    fn within(files: usize, nodes: usize, workers: usize, doors: bool) -> Result<Self, NodeError> {
        // A node's worker and its control thread dial a worker, and so does each of its doors. As
        // many connections go the other way.
        let links = nodes * (2 + if doors { workers } else { 0 });
        let (own, native_min) =
            (NODE_FILES + workers * (WORKER_FILES + links), links + CLIENTS_MIN);
        let needed = own + workers * (native_min + if doors { CLIENTS_MIN } else { 0 });
        let spare = files.checked_sub(needed).ok_or(NodeError::OpenFiles { files, needed })?;
        // An eighth stays free for the service, and for callers who are about to be turned away.
        let eighth = spare / workers / 8;
        let (native, door) =
            if doors { (eighth, CLIENTS_MIN + 6 * eighth) } else { (7 * eighth, 0) };
        Ok(Self { native: native_min + native.min(NATIVE_MAX), door })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn callers_never_get_the_files_that_the_node_needs() {
        for files in [256, 1024, 4096, 524_288, usize::MAX] {
            for (workers, doors) in [(1, false), (2, true), (8, false), (8, true), (64, true)] {
                match Quota::within(files, 3, workers, doors) {
                    Ok(Quota { native, door }) => {
                        let left = files - workers * (native + door);
                        assert!(left >= NODE_FILES + workers * WORKER_FILES, "{files}, {workers}");
                        assert!(native > CLIENTS_MIN && (door >= CLIENTS_MIN) == doors);
                    }
                    Err(NodeError::OpenFiles { needed, .. }) => {
                        assert!(Quota::within(needed, 3, workers, doors).is_ok());
                        assert!(files < 1024 || workers > 8, "the usual limit must do");
                    }
                    Err(error) => panic!("{error}"),
                }
            }
        }
    }
}
