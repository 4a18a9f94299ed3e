//! The paper's layout: one tree for all keys.
//!
//! The tree is shared state, so only a command in all groups can change it. It maps each key to a
//! place among the values of the key's partition, which an update changes in that one group.

use psmr_runtime::Abort;

use super::partitions;
use super::values::Place;
use crate::store::State;
use crate::store::hash::{Hashed, hash};
use crate::{Bytes, Tree};

pub(super) fn prefetch<'a>(state: &'a State<'_>, keys: impl Iterator<Item = &'a Bytes> + Clone) {
    let places = &state.shared().places;
    Tree::prefetch(keys.clone().map(|key| (places, &**key)));
    for key in keys {
        if let (Some(place), Ok(partition)) = (find(places, key), state.partition(hash(key))) {
            partition.values.prefetch(place);
        }
    }
}

#[inline]
pub(super) fn get(state: &State<'_>, key: Hashed<'_>) -> Result<Option<Bytes>, Abort> {
    let values = &state.partition(key.hash)?.values;
    Ok(find(&state.shared().places, key.bytes).and_then(|place| values.get(place)).cloned())
}

#[inline]
pub(super) fn replace_if(
    state: &mut State<'_>,
    key: Hashed<'_>,
    value: &Bytes,
    accept: impl FnOnce(usize) -> bool,
) -> Result<Option<usize>, Abort> {
    let (shared, partition) = state.shared_and_partition_mut(key.hash)?;
    let place = find(&shared.places, key.bytes);
    let Some(old) = place.and_then(|place| partition.values.get_mut(place)) else {
        return Ok(None);
    };
    let old_len = old.len();
    if accept(old_len) {
        *old = value.clone();
    }
    Ok(Some(old_len))
}

pub(super) fn insert(state: &mut State<'_>, key: Hashed<'_>, value: &Bytes) -> Result<(), Abort> {
    let place = state.partition_mut(key.hash)?.values.add(value.clone());
    state.shared_mut()?.places.insert(key.bytes, &place.encode());
    Ok(())
}

pub(super) fn remove(state: &mut State<'_>, key: Hashed<'_>) -> Result<(), Abort> {
    if let Some(place) = state.shared_mut()?.places.remove(key.bytes).and_then(Place::decode) {
        state.partition_mut(key.hash)?.values.remove(place);
    }
    Ok(())
}

pub(super) fn iter_from<'a>(
    state: &'a State<'_>,
    from: &[u8],
) -> Result<impl Iterator<Item = (Bytes, Bytes)> + use<'a>, Abort> {
    let partitions = partitions(state)?;
    Ok(state.shared().places.iter_from(from).filter_map(move |(key, place)| {
        let values = &partitions[hash(&key).partition(partitions.len())].values;
        Some((key, values.get(Place::decode(place)?)?.clone()))
    }))
}

#[inline]
fn find(places: &Tree, key: &[u8]) -> Option<Place> {
    places.get(key).and_then(Place::decode)
}
