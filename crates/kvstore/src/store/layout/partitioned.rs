//! The default layout: a tree per partition.

use psmr_runtime::Abort;

use super::Replaced;
use crate::collection::{Collection, Kind};
use crate::store::State;
use crate::store::hash::Hashed;
use crate::store::write::{Entry, Outline, Write};
use crate::{Bytes, Tree, tree};

pub(super) fn prefetch<'a>(state: &State<'_>, keys: impl Iterator<Item = Hashed<'a>>) {
    Tree::prefetch(keys.filter_map(|key| {
        Some((state.partition(key.hash).ok()?.tree_of(key.database)?, key.bytes))
    }));
}

#[inline(always)]
pub(super) fn get(state: &State<'_>, key: Hashed<'_>) -> Result<Option<Entry>, Abort> {
    let found = find(state, key)?;
    Ok(found.map(|entry| Entry {
        value: entry.share_value(),
        is_string: entry.is_string(),
        deadline_ms: entry.deadline_ms(),
    }))
}

#[inline]
pub(super) fn collection(state: &State<'_>, key: Hashed<'_>) -> Result<Option<Collection>, Abort> {
    Ok(find(state, key)?.and_then(|entry| entry.share_collection()))
}

#[inline]
pub(super) fn edit(
    state: &mut State<'_>,
    key: Hashed<'_>,
    accepts: impl FnOnce(Outline) -> bool,
    edit: impl FnOnce(&mut Collection),
) -> Result<(), Abort> {
    tree_mut(state, key)?.change(key.bytes, |entry| {
        if accepts(entry.get().into()) {
            entry.edit(edit);
        }
    });
    Ok(())
}

#[inline]
pub(super) fn outline(state: &State<'_>, key: Hashed<'_>) -> Result<Option<Outline>, Abort> {
    Ok(find(state, key)?.map(Outline::from))
}

#[inline(always)]
pub(super) fn replace(
    state: &mut State<'_>,
    (key, value): (Hashed<'_>, &Bytes),
    deadline: impl FnOnce(Option<u64>) -> Option<Option<u64>>,
) -> Result<Replaced, Abort> {
    let replaced = tree_mut(state, key)?.change(key.bytes, |entry| {
        let old = Outline::from(entry.get());
        let is_alike = old.kind == Kind::String && old.len == value.len();
        let (Some(deadline_ms), true) = (deadline(old.deadline_ms), is_alike) else {
            return Replaced::Not(Some(old));
        };
        entry.set(value, deadline_ms);
        Replaced::Done
    });
    Ok(replaced.unwrap_or(Replaced::Not(None)))
}

pub(super) fn write(
    state: &mut State<'_>,
    key: Hashed<'_>,
    present: bool,
    write: Write<'_>,
) -> Result<(), Abort> {
    let (tree, key) = (tree_mut(state, key)?, key.bytes);
    match write {
        Write::Put(value, deadline_ms) if present => _ = tree.update(key, value, deadline_ms),
        Write::Put(value, deadline_ms) => _ = tree.insert(key, value, deadline_ms),
        Write::PutCollection(it, at_ms) if present => {
            _ = tree.change(key, |entry| entry.set_collection(it.clone(), at_ms))
        }
        Write::PutCollection(it, at_ms) => _ = tree.insert_collection(key, it.clone(), at_ms),
        Write::Patch(at, bytes) => _ = tree.change(key, |entry| entry.patch(at, bytes)),
        Write::Deadline(deadline_ms) => {
            _ = tree.change(key, |entry| entry.set_deadline(deadline_ms))
        }
        Write::Remove => _ = present && tree.remove(key),
    }
    Ok(())
}

#[inline(always)]
fn find<'a>(state: &'a State<'_>, key: Hashed<'_>) -> Result<Option<&'a tree::Entry>, Abort> {
    let Some(tree) = state.partition(key.hash)?.tree_of(key.database) else { return Ok(None) };
    Ok(tree.find(key.bytes))
}

#[inline(always)]
fn tree_mut<'a>(state: &'a mut State<'_>, key: Hashed<'_>) -> Result<&'a mut Tree, Abort> {
    Ok(state.partition_mut(key.hash)?.tree_of_mut(key.database))
}
