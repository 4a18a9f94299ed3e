//! Hands partitions from group to group. Every replica has them all, so no data travels.

use super::runner::HeldGroups;
use crate::groups::PartitionMap;
use crate::service::Service;

/// Gives each partition to its group in `owners`, if the map is still that of `epoch`. So a move that
/// is decided twice, or planned on an old map, does nothing. Everything is `held`.
pub(super) fn apply<S: Service>(held: &mut HeldGroups<'_, S>, epoch: u64, owners: &[u8]) {
    let (groups, first) = (held.owned.len(), &mut *held.owned[0].1);
    let map =
        first.metadata.map.clone().unwrap_or_else(|| PartitionMap::new(groups, first.shard.len()));
    let Some(next) = map.next(owners).filter(|_| map.epoch() == epoch) else { return };
    first.metadata.map = Some(next.clone());
    held.owned.iter_mut().for_each(|(_, group)| group.map = next.clone());
    for (index, &owner) in owners.iter().enumerate() {
        let partition = held.owned.iter_mut().find_map(|(_, group)| group.shard[index].take());
        held.owned[usize::from(owner)].1.shard[index] = partition;
    }
}
