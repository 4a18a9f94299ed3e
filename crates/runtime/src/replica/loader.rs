//! Decodes a snapshot piece by piece.

use std::sync::Arc;

use psmr_paxos::Slot;

use super::group::GroupMetadata;
use super::snapshot::{Cut, Manifest, NEXT_PART, Snapshot};
use crate::groups::Groups;
use crate::membership::ClusterId;
use crate::service::{Service, Shard};
use crate::support::{Numa, decode};
use crate::version::Catalog;

/// Why a snapshot is of no use.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum LoadError {
    /// Another may do.
    #[error("{0}")]
    Unsound(String),
    /// It was written by a program that this one cannot follow.
    #[error("{0}")]
    Incompatible(String),
}

impl From<&str> for LoadError {
    fn from(cause: &str) -> Self {
        Self::Unsound(cause.into())
    }
}

impl From<psmr_storage::Error> for LoadError {
    fn from(error: psmr_storage::Error) -> Self {
        Self::Unsound(error.to_string())
    }
}

pub(crate) struct Loader<S: Service> {
    catalog: Arc<Catalog<S>>,
    /// What it must be of.
    cluster: ClusterId,
    workers: usize,
    numa: Numa,
    manifest: Option<Manifest>,
    shared: Option<S::Shared>,
    groups: Vec<(Shard<S>, GroupMetadata)>,
    partitions: usize,
}

impl<S: Service> Loader<S> {
    pub(crate) fn new(
        catalog: Arc<Catalog<S>>,
        cluster: ClusterId,
        workers: usize,
        numa: &Numa,
    ) -> Self {
        let (numa, (manifest, shared, groups)) = (numa.clone(), Default::default());
        Self { catalog, cluster, workers, numa, manifest, shared, groups, partitions: 0 }
    }

    pub(crate) fn push(&mut self, piece: &[u8]) -> Result<(), LoadError> {
        let Some(Manifest { version, .. }) = self.manifest else {
            self.manifest = Some(self.read_manifest(piece)?);
            return Ok(());
        };
        let undecodable = || {
            LoadError::Incompatible(format!(
                "its state does not decode as version {} of the service. A program that changes \
                 the state's types must raise `Service::VERSION`, and convert in `earlier_versions`",
                version.service
            ))
        };
        if self.shared.is_none() {
            let shared = self.catalog.shared(version.service).decode(piece);
            self.shared = Some(shared.ok_or_else(undecodable)?);
        } else if self.groups.len() < self.workers {
            let metadata: GroupMetadata =
                decode(piece).ok_or("its client sessions do not decode")?;
            let (all, partitions) = (Groups::first(self.workers), self.catalog.partitions);
            if metadata.map.as_ref().is_some_and(|map| !map.has_shape(all, partitions)) {
                return Err("its map is of other partitions or groups than it has".into());
            }
            let shard = (0..partitions).map(|_| None).collect();
            self.groups.push((shard, GroupMetadata { version, ..metadata }));
        } else if let [NEXT_PART, piece @ ..] = piece {
            let last = self.partitions.checked_sub(1).ok_or("it has a part of no partition")?;
            let mut shards = self.groups.iter_mut().enumerate();
            let whole = shards.find_map(|(group, (shard, _))| Some((group, shard[last].as_mut()?)));
            let (group, whole) = whole.expect("each partition is in a group");
            let append = || {
                Some(S::append_part(whole, self.catalog.partition(version.service).decode(piece)?))
            };
            if !self.numa.visit(group, append).ok_or_else(undecodable)? {
                return Err("the parts of a partition do not fit together".into());
            }
        } else {
            let (&group, piece) = piece.split_first().ok_or("it has an empty piece")?;
            let shard = self.groups.get_mut(usize::from(group)).map(|(shard, _)| shard);
            let place = shard.and_then(|shard| shard.get_mut(self.partitions));
            let place = place.ok_or("it has a partition too many")?;
            let decode = || self.catalog.partition(version.service).decode(piece);
            *place = Some(self.numa.visit(group.into(), decode).ok_or_else(undecodable)?);
            self.partitions += 1;
        }
        Ok(())
    }

    fn read_manifest(&self, piece: &[u8]) -> Result<Manifest, LoadError> {
        let manifest = Manifest::decode(piece).ok_or("its manifest does not decode")?;
        let Cut { all, groups } = &manifest.cut;
        if manifest.cluster != self.cluster {
            return Err("it is of another cluster".into());
        }
        self.catalog.check(&manifest.origin, manifest.version).map_err(LoadError::Incompatible)?;
        if groups.len() != self.workers {
            return Err(LoadError::Unsound(format!("it is of {} workers", groups.len())));
        }
        let slots = groups.iter().flat_map(|it| [it.applied, it.marker.unwrap_or(0)]);
        if slots.fold(*all, Slot::max) >= Slot::MAX / 2 {
            return Err("its cut is at a slot that no log can reach".into());
        }
        Ok(manifest)
    }

    /// The snapshot, if it is whole.
    pub(crate) fn finish(self) -> Result<Snapshot<S>, LoadError> {
        match (self.manifest, self.shared) {
            (Some(manifest), Some(shared)) if self.partitions == self.catalog.partitions => {
                Ok(Snapshot { cut: manifest.cut, shared, groups: self.groups })
            }
            _ => Err("it ends too soon".into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Cluster;
    use crate::groups::PartitionMap;
    use crate::multicast::Multicast;
    use crate::version::{Founding, Version};

    fn load_with(version: Version, map: Option<PartitionMap>) -> Result<Version, LoadError> {
        let (cluster, service) = (Cluster::default(), Multicast::default());
        let catalog = Arc::new(Catalog::new(&service, cluster.partitions));
        let mut snapshot = Snapshot::new(&cluster, &service, Founding::at(version));
        snapshot.groups[0].1.map = map;
        let (mut pieces, mut piece) = (snapshot.into_pieces(1, catalog.clone()), Vec::new());
        let mut loader = Loader::new(catalog, 1, cluster.workers, &Numa::default());
        while pieces.next(&mut piece).unwrap() {
            loader.push(&piece)?;
        }
        loader.finish().map(|snapshot| snapshot.version())
    }

    #[test]
    fn a_map_of_another_shape_is_refused() {
        let Cluster { workers, partitions, .. } = Cluster::default();
        let load = |groups, partitions| {
            load_with(Version::FIRST, Some(PartitionMap::new(groups, partitions)))
        };
        assert_eq!(load(workers, partitions), Ok(Version::FIRST));
        for (groups, partitions) in [(workers + 1, partitions), (workers, partitions / 2)] {
            let cause = load(groups, partitions).unwrap_err().to_string();
            assert!(cause.contains("its map"), "{cause}");
        }
    }

    #[test]
    fn a_snapshot_names_its_version_and_a_later_one_is_refused() {
        let version = |format, service| Version { format, service };
        assert_eq!(load_with(version(2, 1), None), Ok(version(2, 1)));
        for later in [version(3, 1), version(2, 2)] {
            assert!(matches!(load_with(later, None), Err(LoadError::Incompatible(_))));
        }
    }
}
