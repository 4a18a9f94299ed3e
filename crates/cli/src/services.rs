//! The services that this program can run.

use std::time::Duration;

use psmr_kvstore::KvStore;
use psmr_netfs::NetFs;
use psmr_runtime::admin::{self, AdminError};
use psmr_runtime::{Cluster, ClusterError, Service};

pub(crate) const NAMES: [&str; 2] = [KvStore::NAME, NetFs::NAME];

/// The service of a cluster file, set up by its table there.
pub(crate) enum AnyService {
    Kv(KvStore),
    NetFs(NetFs),
}

impl AnyService {
    pub(crate) fn of(cluster: &Cluster) -> Result<AnyService, ClusterError> {
        Ok(match cluster.choose_service(&NAMES)? {
            NetFs::NAME => AnyService::NetFs(NetFs::new(cluster.settings()?)),
            _ => AnyService::Kv(KvStore::new(cluster.settings()?)),
        })
    }

    /// Fails if the nodes have set their service up otherwise.
    pub(crate) fn compare_settings(
        &self,
        cluster: &Cluster,
        timeout: Duration,
    ) -> Result<(), AdminError> {
        match self {
            AnyService::Kv(store) => admin::compare_settings(cluster, store, timeout),
            AnyService::NetFs(fs) => admin::compare_settings(cluster, fs, timeout),
        }
    }
}
