//! The paper's layout: one tree for all keys.
//!
//! The tree is shared state, so only a command in all groups can change it. It maps each key to an
//! id among the values of the key's partition, which an update changes in that one group. A partition's
//! own tree holds the keys that have a deadline, without their values.

use psmr_runtime::Abort;

use super::Replaced;
use super::values::ValueId;
use crate::store::hash::Hashed;
use crate::store::write::{Entry, Outline, Write};
use crate::store::{Partition, State};
use crate::{Bytes, Tree};

pub(super) fn prefetch<'a>(state: &State<'_>, keys: impl Iterator<Item = Hashed<'a>> + Clone) {
    let ids = &state.shared().value_ids;
    Tree::prefetch(keys.clone().map(|key| (ids, key.bytes)));
    for key in keys {
        if let (Some(id), Ok(partition)) = (find(ids, key.bytes), state.partition(key.hash)) {
            partition.values.prefetch(id);
        }
    }
}

#[inline]
pub(super) fn get(state: &State<'_>, key: Hashed<'_>) -> Result<Option<Entry>, Abort> {
    let Partition { values, tree, .. } = state.partition(key.hash)?;
    let value = find(&state.shared().value_ids, key.bytes).and_then(|id| values.get(id));
    Ok(value.map(|value| Entry::of_string(value.clone(), deadline(tree, key.bytes))))
}

#[inline]
pub(super) fn replace(
    state: &mut State<'_>,
    (key, value): (Hashed<'_>, &Bytes),
    new_deadline: impl FnOnce(Option<u64>) -> Option<Option<u64>>,
) -> Result<Replaced, Abort> {
    let (shared, Partition { values, tree, .. }) = state.shared_and_partition_mut(key.hash)?;
    let Some(stored) = find(&shared.value_ids, key.bytes).and_then(|id| values.get_mut(id)) else {
        return Ok(Replaced::Not(None));
    };
    let old = Outline::of_string(stored, deadline(tree, key.bytes));
    let Some(deadline_ms) = new_deadline(old.deadline_ms).filter(|_| old.len == value.len()) else {
        return Ok(Replaced::Not(Some(old)));
    };
    *stored = value.clone();
    set_deadline(tree, key.bytes, deadline_ms);
    Ok(Replaced::Done)
}

pub(super) fn write(
    state: &mut State<'_>,
    key: Hashed<'_>,
    present: bool,
    write: Write<'_>,
) -> Result<(), Abort> {
    let id = present.then(|| find(&state.shared().value_ids, key.bytes)).flatten();
    let Partition { values, tree, .. } = state.partition_mut(key.hash)?;
    match write {
        Write::Put(_, at_ms) | Write::Deadline(at_ms) => set_deadline(tree, key.bytes, at_ms),
        Write::Remove => set_deadline(tree, key.bytes, None),
        Write::Patch(..) | Write::PutCollection(..) => {}
    }
    match (write, id) {
        (Write::Put(value, _), None) => {
            let id = values.add(value.clone());
            state.shared_mut()?.value_ids.insert(key.bytes, &id.encode(), None);
        }
        (Write::Put(value, _), Some(id)) => _ = values.get_mut(id).map(|old| *old = value.clone()),
        (Write::Patch(at, bytes), Some(id)) => {
            _ = values.get_mut(id).map(|old| old.patch(at, bytes))
        }
        (Write::Remove, Some(id)) => {
            values.remove(id);
            state.shared_mut()?.value_ids.remove(key.bytes);
        }
        _ => {}
    }
    Ok(())
}

#[inline]
fn find(ids: &Tree, key: &[u8]) -> Option<ValueId> {
    ValueId::decode(ids.find(key)?.value())
}

#[inline]
pub(super) fn deadline(deadlines: &Tree, key: &[u8]) -> Option<u64> {
    if deadlines.is_empty() { None } else { deadlines.find(key)?.deadline_ms() }
}

#[inline]
fn set_deadline(deadlines: &mut Tree, key: &[u8], at_ms: Option<u64>) {
    match at_ms {
        Some(_) => _ = deadlines.update(key, &[], at_ms) || deadlines.insert(key, &[], at_ms),
        None => _ = !deadlines.is_empty() && deadlines.remove(key),
    }
}
