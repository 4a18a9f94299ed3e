//! Builds a tree from its entries in order, leaf by leaf and then level by level, without a search.

use super::Tree;
use super::due::Due;
use super::inner::{Branch, Child, INNER_SLOTS, Inner, insert_branch, separator};
use super::leaf::{Entry, LEAF_SLOTS, Leaf};
use crate::Bytes;
use crate::primitives::cow::CowBox;

/// Nearly full, with room for the first inserts.
const LEAF_FILL: usize = LEAF_SLOTS - 2;
const INNER_FILL: usize = INNER_SLOTS - 4;

#[derive(Default)]
pub(super) struct Builder {
    leaves: Vec<Branch>,
    filling: CowBox<Leaf>,
    /// What divides `filling` from the leaf before it.
    separator: Bytes,
    last_key: Option<Bytes>,
    len: usize,
}

impl Builder {
    /// Adds an entry if its key is above all so far, and tells whether it was.
    pub(super) fn push(&mut self, key: Bytes, make: impl FnOnce(&[u8], bool) -> Entry) -> bool {
        match &self.last_key {
            Some(last) if *last >= key => return false,
            Some(last) if self.filling.len() == LEAF_FILL => self.end_leaf(separator(last, &key)),
            _ => {}
        }
        let leaf = self.filling.make_mut();
        leaf.insert(leaf.len(), &key, |fits| make(&key, fits));
        (self.last_key, self.len) = (Some(key), self.len + 1);
        true
    }

    pub(super) fn finish(mut self) -> Tree {
        self.end_leaf(Bytes::default());
        let mut level = self.leaves;
        while let Some(last) = level.pop() {
            let Some(before) = level.last_mut() else {
                return Tree { root: last.child, len: self.len };
            };
            let last = if last.child.is_sparse() { before.child.balance(last) } else { Some(last) };
            level.extend(last);
            level = parents(level);
        }
        Tree::default()
    }

    fn end_leaf(&mut self, next_separator: Bytes) {
        let separator = std::mem::replace(&mut self.separator, next_separator);
        self.leaves
            .push(Branch { separator, child: Child::of_leaf(std::mem::take(&mut self.filling)) });
    }
}

fn parents(level: Vec<Branch>) -> Vec<Branch> {
    let mut level = level.into_iter();
    let next_parent = || {
        let Branch { separator, child: first } = level.next()?;
        let mut inner = Inner::new(first, Default::default());
        for (index, branch) in level.by_ref().take(INNER_FILL).enumerate() {
            insert_branch(&mut inner.branches, index, branch);
        }
        Some(Branch { separator, child: Child::of_inner(inner) })
    };
    std::iter::from_fn(next_parent).collect()
}

impl Tree {
    /// Takes over the entries of `other`, if its keys are all above those here, and tells whether they were.
    /// Its first may also be a further part of the last collection here.
    pub(crate) fn append(&mut self, mut other: Self) -> bool {
        let first = other.places_from(&[]).next();
        if let Some((key, Some(part))) = first.map(|it| (it.key(), it.entry().share_collection()))
            && self.change(&key, |it| it.edit(|whole| whole.append_part(&part))) == Some(Some(true))
        {
            other.remove(&key);
        }
        let Some(first) = other.places_from(&[]).next() else { return true };
        if self.places_from(&first.key()).next().is_some() {
            return false;
        }
        self.len += other.len;
        self.append_leaves(&other.root);
        true
    }

    fn append_leaves(&mut self, child: &Child) {
        match child {
            Child::Inner(inner, _) => {
                (0..=child.len()).for_each(|index| self.append_leaves(inner.child(index)));
            }
            Child::Leaf(..) if self.root.len() == 0 => self.root = child.clone(),
            Child::Leaf(leaf, _) => {
                if let Child::Leaf(..) = self.root {
                    let first = std::mem::take(&mut self.root);
                    self.root = Child::of_inner(Inner::new(first, Default::default()));
                }
                append_leaf(&mut self.root, &leaf.key(0), child.clone());
                self.mend_root();
            }
        }
    }
}

/// Puts `leaf`, whose first key is `key`, at the end of an inner node, which that may leave full.
fn append_leaf(child: &mut Child, key: &[u8], leaf: Child) {
    let Child::Inner(inner, _) = child else { unreachable!("a leaf goes into an inner node") };
    let (inner, due) = (inner.make_mut(), leaf.due());
    let last = inner.branches.len();
    if let Child::Leaf(before, _) = inner.child(last) {
        let separator = separator(&before.key(before.len() - 1), key);
        let is_uneven = leaf.is_sparse() || inner.child(last).is_sparse();
        insert_branch(&mut inner.branches, last, Branch { separator, child: leaf });
        if is_uneven {
            inner.replenish(last + 1);
        }
    } else {
        append_leaf(inner.child_mut(last), key, leaf);
        if inner.child(last).is_full() {
            inner.relieve(last);
        }
    }
    child.note_due(Due::NEVER, due);
}
