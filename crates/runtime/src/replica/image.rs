//! A replica's whole state at one cut, and its encoding as the pieces of a snapshot.
//!
//! The pieces are the manifest, the shared value, each group's ledger, then each partition after a
//! byte that names its group.

use psmr_paxos::Slot;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::group::Ledger;
use super::runner::HeldGroups;
use crate::Cluster;
use crate::groups::Groups;
use crate::node::Numa;
use crate::service::{Service, Shard, shards};
use crate::wire::{ClusterId, append, decode};

/// What stored state can be used for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Origin {
    service: String,
    settings: String,
    pub(crate) partitions: usize,
}

impl Origin {
    pub(crate) fn new<S: Service>(cluster: &Cluster, service: &S) -> Self {
        Self {
            service: S::NAME.into(),
            settings: service.settings(),
            partitions: cluster.partitions,
        }
    }

    /// Says how `stored` differs from this.
    pub(crate) fn check(&self, stored: &Self) -> Result<(), String> {
        let texts = |origin: &Self| {
            [origin.service.clone(), origin.settings.clone(), origin.partitions.to_string()]
        };
        let keys = ["the service", "the service's set-up", "partitions"];
        let mut pairs = keys.into_iter().zip(texts(stored).into_iter().zip(texts(self)));
        match pairs.find(|(_, (stored, ours))| stored != ours) {
            Some((key, (stored, ours))) => {
                Err(format!("{key} is {stored:?} there, and {ours:?} in the cluster file"))
            }
            None => Ok(()),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) cluster: ClusterId,
    pub(crate) origin: Origin,
    pub(crate) cut: Cut,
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

pub(crate) struct Image<S: Service> {
    pub(crate) cut: Cut,
    pub(super) shared: S::Shared,
    pub(super) groups: Vec<(Shard<S>, Ledger)>,
}

/// One group's part of an image.
pub(crate) struct Share<S: Service> {
    group: usize,
    image: Image<S>,
}

impl<S: Service> Share<S> {
    pub(super) fn of(held: &HeldGroups<'_, S>, all: Slot, position: Position) -> Self {
        let image = Image { cut: Cut { all, groups: vec![position] }, ..Image::of(held) };
        Self { group: held.owned[0].0, image }
    }
}

impl<S: Service> Image<S> {
    /// The state of a new cluster.
    pub(crate) fn new(cluster: &Cluster, service: &S) -> Self {
        let shards = shards(service, cluster.workers, cluster.partitions).into_iter();
        Self::at_start(
            service.new_shared(),
            shards.map(|shard| (shard, Ledger::default())).collect(),
        )
    }

    /// Freezes what is `held`. The image has no cut to go on from.
    pub(super) fn of(held: &HeldGroups<'_, S>) -> Self {
        let groups =
            held.owned.iter().map(|(_, group)| (group.shard.clone(), group.ledger.clone()));
        Self::at_start(held.shared.get().clone(), groups.collect())
    }

    /// Puts together one share of each group.
    pub(crate) fn join(mut shares: Vec<Share<S>>) -> Option<Self> {
        shares.sort_by_key(|share| share.group);
        shares.into_iter().map(|share| share.image).reduce(|mut whole, part| {
            whole.cut.groups.extend(part.cut.groups);
            whole.groups.extend(part.groups);
            whole
        })
    }

    pub(crate) fn into_pieces(self, cluster: ClusterId, origin: Origin) -> Pieces<S> {
        let manifest = Manifest { cluster, origin, cut: self.cut };
        Pieces { manifest, shared: Some(self.shared), groups: self.groups, next: 0 }
    }

    fn at_start(shared: S::Shared, groups: Vec<(Shard<S>, Ledger)>) -> Self {
        Self {
            cut: Cut { all: 0, groups: vec![Position::default(); groups.len()] },
            shared,
            groups,
        }
    }
}

/// Encodes an image piece by piece, and lets go of each part once it is encoded, so that the live
/// state stops copying it.
pub(crate) struct Pieces<S: Service> {
    manifest: Manifest,
    shared: Option<S::Shared>,
    groups: Vec<(Shard<S>, Ledger)>,
    next: usize,
}

impl<S: Service> Pieces<S> {
    pub(crate) fn cut(&self) -> &Cut {
        &self.manifest.cut
    }

    /// Replaces `piece` with the next one, and returns whether there was any.
    pub(crate) fn next(&mut self, piece: &mut Vec<u8>) -> Result<bool, String> {
        piece.clear();
        self.next += 1;
        let encoded = match self.next - 1 {
            0 => append(piece, &self.manifest),
            1 => self.shared.take().map_or(Ok(()), |shared| append(piece, &shared)),
            index if index - 2 < self.groups.len() => append(piece, &self.groups[index - 2].1),
            index => {
                let partition = index - 2 - self.groups.len();
                let mut shards = self.groups.iter_mut().enumerate();
                let take = |(group, (shard, _)): (usize, &mut (Shard<S>, _))| {
                    Some((group as u8, shard.get_mut(partition)?.take()?))
                };
                let Some(owned) = shards.find_map(take) else { return Ok(false) };
                append(piece, &owned)
            }
        };
        encoded
            .map(|()| true)
            .map_err(|error| format!("the service's state does not encode: {error}"))
    }
}

/// Decodes an image piece by piece.
pub(crate) struct Loader<S: Service> {
    origin: Origin,
    workers: usize,
    numa: Numa,
    manifest: Option<Manifest>,
    shared: Option<S::Shared>,
    groups: Vec<(Shard<S>, Ledger)>,
    partitions: usize,
}

impl<S: Service> Loader<S> {
    pub(crate) fn new(origin: Origin, workers: usize, numa: &Numa) -> Self {
        let (numa, groups) = (numa.clone(), Vec::new());
        Self { origin, workers, numa, manifest: None, shared: None, groups, partitions: 0 }
    }

    pub(crate) fn push(&mut self, piece: &[u8]) -> Result<(), String> {
        fn read<T: DeserializeOwned>(piece: &[u8], what: &str) -> Result<T, String> {
            decode(piece).ok_or_else(|| format!("its {what} does not decode"))
        }
        if self.manifest.is_none() {
            let manifest: Manifest = read(piece, "manifest")?;
            self.origin.check(&manifest.origin)?;
            if manifest.cut.groups.len() != self.workers {
                return Err(format!("it is of {} workers", manifest.cut.groups.len()));
            }
            let Cut { all, groups } = &manifest.cut;
            let slots = groups.iter().flat_map(|it| [it.applied, it.marker.unwrap_or(0)]);
            if slots.fold(*all, Slot::max) >= Slot::MAX / 2 {
                return Err("its cut is at a slot that no log can reach".into());
            }
            self.manifest = Some(manifest);
        } else if self.shared.is_none() {
            self.shared = Some(read(piece, "shared value")?);
        } else if self.groups.len() < self.workers {
            let ledger: Ledger = read(piece, "table of client sessions")?;
            let (all, partitions) = (Groups::first(self.workers), self.origin.partitions);
            if ledger.map.as_ref().is_some_and(|map| !map.has_shape(all, partitions)) {
                return Err("its map is of other partitions or groups than it has".into());
            }
            self.groups.push(((0..partitions).map(|_| None).collect(), ledger));
        } else {
            let owner = piece.first().map_or(0, |&group| group.into());
            let (group, partition): (u8, _) =
                self.numa.visit(owner, || read(piece, "partition"))?;
            let shard = self.groups.get_mut(usize::from(group)).map(|(shard, _)| shard);
            let place = shard.and_then(|shard| shard.get_mut(self.partitions));
            *place.ok_or("it has a partition too many")? = Some(partition);
            self.partitions += 1;
        }
        Ok(())
    }

    /// The image, if it is whole and of `cluster`.
    pub(crate) fn finish(self, cluster: ClusterId) -> Result<Image<S>, String> {
        match (self.manifest, self.shared) {
            (Some(manifest), _) if manifest.cluster != cluster => {
                Err("it is of another cluster".into())
            }
            (Some(manifest), Some(shared)) if self.partitions == self.origin.partitions => {
                Ok(Image { cut: manifest.cut, shared, groups: self.groups })
            }
            _ => Err("it ends too soon".into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::groups::PartitionMap;
    use crate::multicast::Multicast;

    fn load_with(map: PartitionMap) -> Result<(), String> {
        let (cluster, service) = (Cluster::default(), Multicast::default());
        let (mut image, origin) = (Image::new(&cluster, &service), Origin::new(&cluster, &service));
        image.groups[0].1.map = Some(map);
        let (mut pieces, mut piece) = (image.into_pieces(1, origin.clone()), Vec::new());
        let mut loader = Loader::<Multicast>::new(origin, cluster.workers, &Numa::default());
        while pieces.next(&mut piece)? {
            loader.push(&piece)?;
        }
        loader.finish(1).map(drop)
    }

    #[test]
    fn a_map_of_another_shape_is_refused() {
        let Cluster { workers, partitions, .. } = Cluster::default();
        assert_eq!(load_with(PartitionMap::new(workers, partitions)), Ok(()));
        for (groups, partitions) in [(workers + 1, partitions), (workers, partitions / 2)] {
            let cause = load_with(PartitionMap::new(groups, partitions)).unwrap_err();
            assert!(cause.contains("its map"), "{cause}");
        }
    }
}
