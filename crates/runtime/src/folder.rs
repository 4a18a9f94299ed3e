//! A node's data folder: whose it is, and what is recovered from it.

use std::sync::Arc;

use psmr_paxos::{Health, NodeId, Saved};
use psmr_storage::snapshot::Reader;
use psmr_storage::{
    DamageKind, Disk, Janitor, Log, LogOptions, Recovery, read_value, remove_temporary_files,
    repair_value, write_value,
};
use serde::{Deserialize, Serialize};

use crate::membership::Roster;
use crate::node::Numa;
use crate::replica::{Image, LoadError, Loader};
use crate::version::{Catalog, FORMAT, Founding, Origin, Version};
use crate::wire::{ClusterId, StreamId, decode, encode};
use crate::{Cluster, Service};

pub(crate) const IDENTITY: &str = "identity";
pub(crate) const CHECKPOINT: &str = "checkpoint";
/// Why a data folder cannot be used, or no longer. Its text says what is wrong.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StorageError {
    /// A file cannot be read or written, or is damaged beyond repair.
    // What it holds is of an inner crate.
    #[doc(hidden)]
    #[error(transparent)]
    File(#[from] psmr_storage::Error),
    /// The files are sound, but not what this node needs.
    #[doc(hidden)]
    #[error("{0}")]
    Unfit(String),
    /// The cluster is at a version that this program does not know.
    #[doc(hidden)]
    #[error("{0}")]
    Incompatible(String),
}

/// Whose folder this is.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub(crate) incarnation: NodeId,
    name: String,
    replica: bool,
    cluster_name: String,
    workers: usize,
    origin: Origin,
    /// The cluster, and its roster when this node joined. Until then the node has cast no vote.
    pub(crate) joined: Option<(ClusterId, Roster)>,
    /// The latest that is known as active, which the origin is of. These two are stored after the rest.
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
        let (identity, version, rest) = Version::split::<Self>(bytes)?;
        let founding = if version == Version::FIRST { Founding::first() } else { decode(rest)? };
        Some(Self { version, founding, ..identity })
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
        let mut bytes = encode(self, vec![self.version.format as u8]);
        if self.version != Version::FIRST {
            bytes = encode(&(self.version, self.founding), bytes);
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
            let (name, owner) =
                (log_name(cluster, stream), log_owner(identity.incarnation, stream));
            Log::create(disk, &name, owner, log_options(cluster))?;
        }
        Ok(identity)
    }
}

/// A checkpoint that cannot be read is replaced by a peer's, but not if a later release could read it.
fn check_checkpoint_format(disk: &Arc<dyn Disk>) -> Result<(), StorageError> {
    let Ok(Some(mut reader)) = Reader::open(disk, CHECKPOINT) else { return Ok(()) };
    match reader.next_piece() {
        Err(error @ psmr_storage::Error::NewerFormat { .. }) => Err(error.into()),
        _ => Ok(()),
    }
}

fn log_name(cluster: &Cluster, stream: StreamId) -> String {
    format!("stream-{}", cluster.stream_name(stream))
}

/// Tells a log's files from those of any other node, and of this node's other streams.
fn log_owner(incarnation: NodeId, stream: StreamId) -> u64 {
    incarnation.wrapping_add(stream as u64)
}

fn log_options(cluster: &Cluster) -> LogOptions {
    LogOptions { segment_bytes: (cluster.log_bytes as u64 / 4).min(16 << 20) }
}

/// One stream's log, read and not yet changed.
pub(crate) struct StoredLog {
    pub(crate) saved: Saved,
    pub(crate) bytes: u64,
    /// What is wrong with it, in words.
    pub(crate) damage: Option<String>,
    recovery: Recovery,
    state: Vec<u8>,
}

impl StoredLog {
    pub(crate) fn read(
        disk: &Arc<dyn Disk>,
        cluster: &Cluster,
        stream: StreamId,
        incarnation: NodeId,
    ) -> Result<Self, StorageError> {
        let (name, mut saved, mut bytes) = (log_name(cluster, stream), Saved::default(), 0);
        let recovery = Log::read(disk, &name, log_owner(incarnation, stream), |_, entry| {
            saved.push(entry);
            bytes += entry.len() as u64;
        })?;
        let found = match recovery.damage().map(|damage| damage.kind) {
            None => Health::Whole,
            Some(DamageKind::Torn) => Health::Torn,
            Some(DamageKind::Rotted) => Health::Rotted,
        };
        let undecodable = || StorageError::Unfit(format!("the state of {name} does not decode"));
        let state = saved.finish(recovery.state(), found).ok_or_else(undecodable)?;
        let damage = recovery.damage().map(ToString::to_string).or_else(|| {
            (saved.health() != Health::Whole).then(|| format!("{name} has not been repaired yet"))
        });
        Ok(Self { saved, bytes, damage, recovery, state })
    }

    pub(crate) fn generation(&self) -> u64 {
        self.recovery.generation()
    }

    /// Notes any damage in the log's state, then cuts it off, to be filled in by the peers.
    pub(crate) fn resume(
        self,
        cluster: &Cluster,
        me: NodeId,
    ) -> Result<(Saved, Log, Janitor), StorageError> {
        if let Some(damage) = &self.damage {
            if self.saved.health() == Health::Rotted && self.saved.is_sole_acceptor(me) {
                let cause =
                    format!("{damage}, and the stream has no other acceptor to repair it from");
                return Err(StorageError::Unfit(cause));
            }
            tracing::warn!(
                "{damage}; this node may have forgotten votes, so until its peers have repaired \
                 the log, an election needs a quorum without it, or every acceptor"
            );
        }
        let (log, janitor) = self.recovery.resume(&self.state, log_options(cluster))?;
        Ok((self.saved, log, janitor))
    }
}

/// The folder's checkpoint and its size, if it has one. `Err` says what is wrong with it.
pub(crate) fn read_checkpoint<S: Service>(
    disk: &Arc<dyn Disk>,
    identity: &Identity,
    catalog: &Arc<Catalog<S>>,
    numa: &Numa,
) -> Result<Option<(Image<S>, u64)>, LoadError> {
    let Some((cluster, _)) = identity.joined else { return Ok(None) };
    let Some(mut reader) = Reader::open(disk, CHECKPOINT)? else { return Ok(None) };
    let (mut loader, mut bytes) =
        (Loader::new(catalog.clone(), cluster, identity.workers, numa), 0);
    while let Some(piece) = reader.next_piece()? {
        loader.push(&piece)?;
        bytes += piece.len() as u64;
    }
    Ok(Some((loader.finish()?, bytes)))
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
            identity.joined = Some((1, Roster { version, nodes, acceptors }));
            identity.write(&disk).unwrap();
            identity.read_like(&disk, &catalog).map(drop).map_err(|error| error.to_string())
        };
        assert_eq!(read_back(0, 0), Ok(()));
        for refused in [read_back(255, 0), read_back(0, u64::MAX)] {
            assert!(refused.unwrap_err().contains("a roster that no cluster can have"));
        }
    }
}
