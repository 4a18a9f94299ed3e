//! The file that says whose a data folder is.

use std::sync::Arc;

use psmr_paxos::NodeId;
use psmr_storage::{Disk, read_value, remove_temporary_files, repair_value, write_value};
use serde::{Deserialize, Serialize};

use super::checkpoint::check_checkpoint_format;
use super::log::create_log;
use super::{CHECKPOINT, IDENTITY, StorageError};
use crate::cluster::Cluster;
use crate::membership::{ClusterId, Roster, StoredRoster};
use crate::service::Service;
use crate::support::encode;
use crate::version::{Catalog, FORMAT, Founding, Origin, Version};

/// Whose folder this is.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub(crate) incarnation: NodeId,
    name: String,
    replica: bool,
    cluster_name: String,
    pub(super) workers: usize,
    origin: Origin,
    /// The cluster, and its roster when this node joined. Until then the node has cast no vote.
    /// These three are stored after the rest.
    #[serde(skip)]
    pub(crate) joined: Option<(ClusterId, Roster)>,
    /// The latest that is known as active, which the origin is of.
    #[serde(skip, default = "Version::first")]
    pub(crate) version: Version,
    #[serde(skip, default = "Founding::first")]
    pub(crate) founding: Founding,
}

impl Identity {
    pub(crate) fn new<S: Service>(
        cluster: &Cluster,
        me: usize,
        catalog: &Catalog<S>,
        incarnation: NodeId,
    ) -> Self {
        let version = catalog.program.newest();
        Self {
            incarnation,
            name: cluster.nodes[me].name.clone(),
            replica: cluster.nodes[me].replica,
            cluster_name: cluster.name.clone(),
            workers: cluster.workers,
            origin: catalog.origin(version),
            joined: None,
            version,
            founding: Founding::at(version),
        }
    }

    /// For a `version` that the program knows.
    pub(crate) fn set_version<S: Service>(&mut self, version: Version, catalog: &Catalog<S>) {
        (self.version, self.origin) = (version, catalog.origin(version));
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let ((identity, joined), version, rest) =
            Version::split::<(Self, Option<(ClusterId, StoredRoster)>)>(bytes)?;
        let (founding, end) = match version {
            Version::FIRST => (Founding::first(), &[][..]),
            _ => postcard::take_from_bytes(rest).ok()?,
        };
        let joined = match joined {
            Some((cluster, roster)) => Some((cluster, Roster::from_stored(roster, end)?)),
            None => None,
        };
        Some(Self { joined, version, founding, ..identity })
    }

    /// The identity in the folder, which must match this one. `None` if the folder is new.
    pub(crate) fn read_like<S: Service>(
        &self,
        disk: &Arc<dyn Disk>,
        catalog: &Catalog<S>,
    ) -> Result<Option<Self>, StorageError> {
        let unfit = |cause: String| Err(StorageError::Unfit(cause));
        let stored: Self = match read_value(disk, IDENTITY)?.as_deref() {
            None if disk.list().is_ok_and(|names| {
                names.iter().any(|name| name == CHECKPOINT || name.starts_with("stream-"))
            }) =>
            {
                return unfit(format!("it has logs, but its file `{IDENTITY}` is missing"));
            }
            None => return Ok(None),
            Some(&[format, ..]) if u32::from(format) > FORMAT => {
                return unfit(format!(
                    "it has format {format}, and this psmr knows formats up to {FORMAT}; run a newer release"
                ));
            }
            Some(bytes) => match bytes.get(1..).and_then(Self::decode) {
                Some(identity) => identity,
                None => return unfit(format!("its file `{IDENTITY}` does not decode")),
            },
        };
        if !stored.name.eq_ignore_ascii_case(&self.name) {
            return unfit(format!("it belongs to node {:?}, not {:?}", stored.name, self.name));
        }
        if stored.cluster_name != self.cluster_name {
            let (theirs, ours) = (&stored.cluster_name, &self.cluster_name);
            return unfit(format!("it belongs to the cluster {theirs:?}, not {ours:?}"));
        }
        if stored.workers != self.workers {
            let (theirs, ours) = (stored.workers, self.workers);
            return unfit(format!(
                "it is of a cluster with workers = {theirs}, not {ours}; \
                 a backup can be restored into a cluster with another number"
            ));
        }
        if stored.joined.as_ref().is_some_and(|(_, roster)| !roster.is_valid(self.workers)) {
            return unfit(format!("its file `{IDENTITY}` holds a roster that no cluster can have"));
        }
        if stored.replica != self.replica {
            let role = |it: &Self| if it.replica { "a replica" } else { "only an acceptor" };
            return unfit(format!(
                "the node had another role: it was {}, and is now {}; to change that, remove it, \
                 and add it again with an empty folder",
                role(&stored),
                role(self)
            ));
        }
        // Until a node joins, the version in its folder is only that of the program which made it.
        if stored.joined.is_some() || catalog.program.knows(stored.version) {
            catalog.check(&stored.origin, stored.version).map_err(StorageError::Unfit)?;
        }
        Ok(Some(stored))
    }

    pub(crate) fn write(&self, disk: &Arc<dyn Disk>) -> Result<(), StorageError> {
        let stored = self.joined.as_ref().map(|(cluster, roster)| (cluster, roster.to_stored()));
        let (joined, end) = stored.map(|(cluster, (roster, end))| ((cluster, roster), end)).unzip();
        let mut bytes = encode(&(self, joined), vec![self.version.format as u8]);
        if self.version != Version::FIRST {
            bytes = encode(&(self.version, self.founding), bytes);
            bytes.extend(end.unwrap_or_default());
        }
        Ok(write_value(disk, IDENTITY, &bytes)?)
    }

    /// Takes the identity in the folder, or gives a new folder this one.
    pub(crate) fn open<S: Service>(
        self,
        disk: &Arc<dyn Disk>,
        cluster: &Cluster,
        catalog: &Catalog<S>,
    ) -> Result<Self, StorageError> {
        let identity = match self.read_like(disk, catalog)? {
            Some(stored) => stored,
            None => self.write(disk).map(|()| self)?,
        };
        check_checkpoint_format(disk)?;
        remove_temporary_files(disk)?;
        if repair_value(disk, IDENTITY)? {
            tracing::warn!(
                "one copy in {} had rotted, and is repaired",
                disk.path(IDENTITY).display()
            );
        }
        for stream in (0..=cluster.workers).filter(|_| identity.joined.is_none()) {
            create_log(disk, cluster, stream, identity.incarnation)?;
        }
        Ok(identity)
    }
}

#[cfg(test)]
mod tests {
    use psmr_storage::MemoryDisk;

    use super::*;
    use crate::membership::Contact;
    use crate::multicast::Multicast;

    #[test]
    fn a_stored_roster_that_no_cluster_can_have_is_refused() {
        let text = "[[node]]\nname = 'a'\naddress = '127.0.0.1:7400'";
        let cluster = Cluster::parse(text, ".".as_ref()).unwrap();
        let catalog = Catalog::new(&Multicast::default(), cluster.partitions);
        let disk: Arc<dyn Disk> = Arc::new(MemoryDisk::new(0));
        let read_back = |acceptor, version| {
            let addresses = cluster.nodes[0].addresses();
            let nodes = vec![Contact { id: 1, name: "a".into(), addresses, replica: true }];
            let acceptors = vec![vec![acceptor]; cluster.workers + 1];
            let mut identity = Identity::new(&cluster, 0, &catalog, 1);
            identity.joined = Some((1, Roster { version, ..Roster::first(nodes, acceptors) }));
            identity.write(&disk).unwrap();
            identity.read_like(&disk, &catalog).map(drop).map_err(|error| error.to_string())
        };
        assert_eq!(read_back(0, 0), Ok(()));
        for refused in [read_back(255, 0), read_back(0, u64::MAX)] {
            assert!(refused.unwrap_err().contains("a roster that no cluster can have"));
        }
    }
}
