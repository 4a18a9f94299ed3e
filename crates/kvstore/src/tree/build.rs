//! Builds a tree from its entries in order, leaf by leaf and then level by level, without a search.

use super::Tree;
use super::inner::{Branch, Child, INNER_SLOTS, Inner, insert_branch, separator};
use super::leaf::{LEAF_SLOTS, Leaf, LeafEntry};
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
    pub(super) fn push(&mut self, key: Bytes, value: &Bytes) -> bool {
        match &self.last_key {
            Some(last) if *last >= key => return false,
            Some(last) if self.filling.len() == LEAF_FILL => self.end_leaf(separator(last, &key)),
            _ => {}
        }
        let leaf = self.filling.make_mut();
        leaf.insert(leaf.len(), &key, |fits| LeafEntry::new(&key, fits, value));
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
            .push(Branch { separator, child: Child::Leaf(std::mem::take(&mut self.filling)) });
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
        Some(Branch { separator, child: Child::Inner(CowBox::new(inner)) })
    };
    std::iter::from_fn(next_parent).collect()
}
