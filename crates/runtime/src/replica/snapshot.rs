//! A replica's whole state at one cut, and its encoding as the pieces of a snapshot.
//!
//! The pieces are the manifest, the shared value, each group's metadata, then each partition after a
//! byte that names its group. A partition that its service cuts into parts takes a piece for each.

use std::sync::Arc;

use psmr_paxos::Slot;
use serde::{Deserialize, Serialize};

use super::group::GroupMetadata;
use super::runner::HeldGroups;
use crate::cluster::Cluster;
use crate::groups::PartitionMap;
use crate::membership::ClusterId;
use crate::security::Revocations;
use crate::service::{Access, Clock, Service, Shard, State, new_state};
use crate::support::append;
use crate::sync::SharedRef;
use crate::version::{Catalog, Founding, Origin, Version};

/// In place of a group: the piece is a further part of the partition before it.
pub(crate) const NEXT_PART: u8 = u8::MAX;

#[derive(Clone, Debug)]
pub(crate) struct Manifest {
    pub(crate) cluster: ClusterId,
    pub(crate) origin: Origin,
    pub(crate) cut: Cut,
    /// The active one at the cut, in which the state is stored.
    pub(crate) version: Version,
    /// In a backup: the cluster's, for the one that is restored from it.
    pub(crate) revocations: Revocations,
}

impl Manifest {
    /// A later format may add to the end.
    pub(crate) fn decode(piece: &[u8]) -> Option<Self> {
        let ((cluster, origin, cut), version, rest) = Version::split(piece)?;
        let revocations = postcard::from_bytes(rest).unwrap_or_default();
        Some(Self { cluster, origin, cut, version, revocations })
    }

    fn append_to(&self, piece: &mut Vec<u8>) -> postcard::Result<()> {
        append(piece, &(self.cluster, &self.origin, &self.cut))?;
        self.version.append_to(piece);
        if self.version == Version::FIRST || self.revocations.is_empty() {
            return Ok(());
        }
        append(piece, &self.revocations)
    }

    /// A backup is converted to later versions, and never to earlier ones.
    pub(crate) fn check_restorable(&self, active: Version) -> Result<(), String> {
        active.covers(self.version).then_some(()).ok_or_else(|| {
            let backup = self.version;
            format!("the backup is of {backup}, and the cluster is at {active}; upgrade it first")
        })
    }
}

/// Where execution goes on from a snapshot.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Cut {
    /// The batches of `all` before this slot have run, and no later one.
    pub(crate) all: Slot,
    pub(crate) groups: Vec<Position>,
}

/// How far a group has come in its own stream.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Position {
    pub(crate) applied: Slot,
    /// The group is inside this marker of slot `applied`, whose own commands have run.
    pub(crate) marker: Option<Slot>,
}

pub(crate) struct Snapshot<S: Service> {
    pub(crate) cut: Cut,
    pub(super) shared: S::Shared,
    pub(super) groups: Vec<(Shard<S>, GroupMetadata)>,
}

/// One group's part of a snapshot.
pub(crate) struct Share<S: Service> {
    group: usize,
    snapshot: Snapshot<S>,
}

impl<S: Service> Share<S> {
    pub(super) fn of(held: &HeldGroups<'_, S>, all: Slot, position: Position) -> Self {
        let snapshot = Snapshot { cut: Cut { all, groups: vec![position] }, ..Snapshot::of(held) };
        Self { group: held.owned[0].0, snapshot }
    }
}

impl<S: Service> Snapshot<S> {
    /// The state of a new cluster.
    pub(crate) fn new(cluster: &Cluster, service: &S, founding: Founding) -> Self {
        let version = founding.version.service;
        let (shared, shards) = new_state(service, version, cluster.workers, cluster.partitions);
        let groups = shards.into_iter().map(|shard| (shard, GroupMetadata::new(founding)));
        Self::at_start(shared, groups.collect())
    }

    pub(crate) fn version(&self) -> Version {
        self.groups[0].1.version
    }

    /// Lends all of it, as to a command at the time zero.
    pub(crate) fn state(&mut self) -> State<'_, S> {
        let (version, clock) = (self.version().service, Clock { time_us: 0, seed: 0 });
        let shards = self.groups.iter_mut().map(|(shard, _)| shard).collect();
        let state = State::new(SharedRef::Writable(&mut self.shared), shards, Some(clock));
        state.at_version(version).with_access(Access::all())
    }

    /// Where its partitions are.
    pub(super) fn map(&self) -> PartitionMap {
        let owner = |index: usize| self.groups.iter().position(|(shard, _)| shard[index].is_some());
        PartitionMap::new(self.groups.len(), self.groups[0].0.len())
            .with_owners(|index| owner(index).unwrap_or(0))
    }

    /// Freezes what is `held`. The snapshot has no cut to go on from.
    pub(super) fn of(held: &HeldGroups<'_, S>) -> Self {
        let groups =
            held.owned.iter().map(|(_, group)| (group.shard.clone(), group.metadata.clone()));
        Self::at_start(held.shared.get().clone(), groups.collect())
    }

    /// Puts together one share of each group.
    pub(crate) fn join(mut shares: Vec<Share<S>>) -> Option<Self> {
        shares.sort_by_key(|share| share.group);
        shares.into_iter().map(|share| share.snapshot).reduce(|mut whole, part| {
            whole.cut.groups.extend(part.cut.groups);
            whole.groups.extend(part.groups);
            whole
        })
    }

    pub(crate) fn into_pieces(self, cluster: ClusterId, catalog: Arc<Catalog<S>>) -> Pieces<S> {
        let version = self.version();
        let (origin, revocations) = (catalog.origin(version), Revocations::default());
        let manifest = Manifest { cluster, origin, cut: self.cut, version, revocations };
        Pieces {
            catalog,
            manifest,
            shared: Some(self.shared),
            groups: self.groups,
            rest: None,
            next: 0,
        }
    }

    fn at_start(shared: S::Shared, groups: Vec<(Shard<S>, GroupMetadata)>) -> Self {
        Self {
            cut: Cut { all: 0, groups: vec![Position::default(); groups.len()] },
            shared,
            groups,
        }
    }
}

/// Encodes a snapshot piece by piece, and lets go of each part once it is encoded, so that the live
/// state stops copying it.
pub(crate) struct Pieces<S: Service> {
    catalog: Arc<Catalog<S>>,
    manifest: Manifest,
    shared: Option<S::Shared>,
    groups: Vec<(Shard<S>, GroupMetadata)>,
    /// What is left of the last partition.
    rest: Option<S::Partition>,
    next: usize,
}

impl<S: Service> Pieces<S> {
    pub(crate) fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    pub(crate) fn set_revocations(&mut self, revocations: Revocations) {
        self.manifest.revocations = revocations;
    }

    /// Replaces `piece` with the next one, and returns whether there was any.
    pub(crate) fn next(&mut self, piece: &mut Vec<u8>) -> Result<bool, String> {
        piece.clear();
        self.next += usize::from(self.rest.is_none());
        let (catalog, version) = (&self.catalog, self.manifest.version.service);
        let encoded = match self.next - 1 {
            0 => self.manifest.append_to(piece),
            1 => self.shared.take().map_or(Ok(()), |it| catalog.shared(version).append(piece, &it)),
            index if index - 2 < self.groups.len() => append(piece, &self.groups[index - 2].1),
            index => {
                let partition = index - 2 - self.groups.len();
                let mut shards = self.groups.iter_mut().enumerate();
                let take = |(group, (shard, _)): (usize, &mut (Shard<S>, _))| {
                    Some((group as u8, shard.get_mut(partition)?.take()?))
                };
                let rest = self.rest.take().map(|rest| (NEXT_PART, rest));
                let Some((group, partition)) = rest.or_else(|| shards.find_map(take)) else {
                    return Ok(false);
                };
                let part;
                (part, self.rest) = first_part::<S>(partition, self.manifest.version);
                piece.push(group);
                catalog.partition(version).append(piece, &part)
            }
        };
        encoded
            .map(|()| true)
            .map_err(|error| format!("the service's state does not encode: {error}"))
    }
}

/// The first part of a frozen `partition`, and the rest if there is any. Format 1 has no parts.
pub(super) fn first_part<S: Service>(
    mut partition: S::Partition,
    version: Version,
) -> (S::Partition, Option<S::Partition>) {
    match (version.format > 1).then(|| S::cut_part(&mut partition, version.service)).flatten() {
        Some(part) => (part, Some(partition)),
        None => (partition, None),
    }
}
