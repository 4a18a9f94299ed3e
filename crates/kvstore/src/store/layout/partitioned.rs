//! The default layout: a tree per partition.

use psmr_runtime::Abort;

use super::{merge, partitions};
use crate::store::State;
use crate::store::hash::Hashed;
use crate::{Bytes, Tree};

pub(super) fn prefetch<'a>(state: &'a State<'_>, keys: impl Iterator<Item = Hashed<'a>> + Clone) {
    Tree::prefetch(keys.filter_map(|key| Some((&state.partition(key.hash).ok()?.tree, key.bytes))));
}

#[inline]
pub(super) fn get(state: &State<'_>, key: Hashed<'_>) -> Result<Option<Bytes>, Abort> {
    Ok(state.partition(key.hash)?.tree.get(key.bytes))
}

#[inline]
pub(super) fn replace_if(
    state: &mut State<'_>,
    key: Hashed<'_>,
    value: &Bytes,
    accept: impl FnOnce(usize) -> bool,
) -> Result<Option<usize>, Abort> {
    Ok(state.partition_mut(key.hash)?.tree.change(key.bytes, |old| {
        let old_len = old.len();
        if accept(old_len) {
            old.set(value);
        }
        old_len
    }))
}

pub(super) fn insert(state: &mut State<'_>, key: Hashed<'_>, value: &Bytes) -> Result<(), Abort> {
    state.partition_mut(key.hash)?.tree.insert(key.bytes, value);
    Ok(())
}

pub(super) fn remove(state: &mut State<'_>, key: Hashed<'_>) -> Result<(), Abort> {
    state.partition_mut(key.hash)?.tree.remove(key.bytes);
    Ok(())
}

pub(super) fn iter_from<'a>(
    state: &'a State<'_>,
    from: &[u8],
) -> Result<impl Iterator<Item = (Bytes, Bytes)> + use<'a>, Abort> {
    let partitions = partitions(state)?;
    Tree::prefetch(partitions.iter().map(|partition| (&partition.tree, from)));
    Ok(merge(partitions.into_iter().map(|partition| partition.tree.iter_from(from)).collect()))
}
