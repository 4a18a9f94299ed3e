//! The paper's layout: one tree for all keys.
//!
//! The tree is shared state, so only a command in all groups can change it. It maps each key to an
//! id among the values of the key's partition, which an update changes in that one group.

use psmr_runtime::Abort;

use super::partitions;
use super::values::ValueId;
use crate::store::State;
use crate::store::hash::{Hashed, hash};
use crate::{Bytes, Tree};

pub(super) fn prefetch<'a>(state: &'a State<'_>, keys: impl Iterator<Item = Hashed<'a>> + Clone) {
    let ids = &state.shared().value_ids;
    Tree::prefetch(keys.clone().map(|key| (ids, key.bytes)));
    for key in keys {
        if let (Some(id), Ok(partition)) = (find(ids, key.bytes), state.partition(key.hash)) {
            partition.values.prefetch(id);
        }
    }
}

#[inline]
pub(super) fn get(state: &State<'_>, key: Hashed<'_>) -> Result<Option<Bytes>, Abort> {
    let values = &state.partition(key.hash)?.values;
    Ok(find(&state.shared().value_ids, key.bytes).and_then(|id| values.get(id)).cloned())
}

#[inline]
pub(super) fn replace_if(
    state: &mut State<'_>,
    key: Hashed<'_>,
    value: &Bytes,
    accept: impl FnOnce(usize) -> bool,
) -> Result<Option<usize>, Abort> {
    let (shared, partition) = state.shared_and_partition_mut(key.hash)?;
    let id = find(&shared.value_ids, key.bytes);
    let Some(old) = id.and_then(|id| partition.values.get_mut(id)) else {
        return Ok(None);
    };
    let old_len = old.len();
    if accept(old_len) {
        *old = value.clone();
    }
    Ok(Some(old_len))
}

pub(super) fn insert(state: &mut State<'_>, key: Hashed<'_>, value: &Bytes) -> Result<(), Abort> {
    let id = state.partition_mut(key.hash)?.values.add(value.clone());
    state.shared_mut()?.value_ids.insert(key.bytes, &id.encode());
    Ok(())
}

pub(super) fn remove(state: &mut State<'_>, key: Hashed<'_>) -> Result<(), Abort> {
    if let Some(id) = state.shared_mut()?.value_ids.remove(key.bytes).and_then(ValueId::decode) {
        state.partition_mut(key.hash)?.values.remove(id);
    }
    Ok(())
}

pub(super) fn iter_from<'a>(
    state: &'a State<'_>,
    from: &[u8],
) -> Result<impl Iterator<Item = (Bytes, Bytes)> + use<'a>, Abort> {
    let partitions = partitions(state)?;
    Ok(state.shared().value_ids.iter_from(from).filter_map(move |(key, id)| {
        let values = &partitions[hash(&key).partition(partitions.len())].values;
        Some((key, values.get(ValueId::decode(id)?)?.clone()))
    }))
}

#[inline]
fn find(ids: &Tree, key: &[u8]) -> Option<ValueId> {
    ids.get(key).and_then(ValueId::decode)
}
