//! Prefetching for a batch of lookups.
//!
//! A lookup in a large tree is a chain of cache misses, each waiting for the one before. Here many
//! lookups take each step together: one pass asks for the memory that the next pass reads, so
//! their misses overlap.

use arrayvec::ArrayVec;

use super::Tree;
use super::inner::{Child, Inner};
use super::leaf::{Entry, Leaf};
use super::node::{SearchState, Slot};
use super::path::Path;
use crate::primitives::prefetch;

/// How many lookups descend together.
const WIDTH: usize = 64;

type Batch<T> = ArrayVec<T, WIDTH>;

/// A lookup that has reached `node`.
struct Lookup<'a, N> {
    key: &'a [u8],
    node: &'a N,
    search: SearchState,
    path: Path,
}

/// Trees differ in height, so some lookups may have reached a leaf while others have not.
#[derive(Default)]
struct Descent<'a> {
    inners: Batch<Lookup<'a, Inner>>,
    /// Each with its level.
    leaves: Batch<(Lookup<'a, Leaf>, u32)>,
}

impl Tree {
    /// Loads into the cache what reading or changing each key in its tree will touch, and spares
    /// this thread's next lookups of these keys their search.
    ///
    /// Use the keys soon after: a few dozen at a time stay in the nearest caches.
    pub fn prefetch<'a>(lookups: impl IntoIterator<Item = (&'a Tree, &'a [u8])>) {
        let mut descent = Descent::default();
        for (tree, key) in lookups {
            match &tree.root {
                Child::Inner(node, _) => {
                    descent.inners.push(Lookup::in_inner(node, key, Path::default()))
                }
                Child::Leaf(node, _) => {
                    descent.leaves.push((Lookup::in_leaf(node, key, Path::default()), 0))
                }
            }
            if descent.inners.len() + descent.leaves.len() == WIDTH {
                descent.finish();
            }
        }
        descent.finish();
    }
}

impl<'a> Lookup<'a, Inner> {
    #[inline(always)]
    fn in_inner(node: &'a Inner, key: &'a [u8], path: Path) -> Self {
        node.branches.prefetch_fences();
        Self { key, node, search: SearchState::default(), path }
    }
}

impl<'a> Lookup<'a, Leaf> {
    #[inline(always)]
    fn in_leaf(node: &'a Leaf, key: &'a [u8], path: Path) -> Self {
        node.prefetch_fences();
        Self { key, node, search: SearchState::default(), path }
    }
}

impl Descent<'_> {
    fn finish(&mut self) {
        let mut level = 0;
        while !self.inners.is_empty() {
            self.step(level);
            level += 1;
        }
        for (Lookup { key, node, search, .. }, _) in &mut self.leaves {
            *search = node.begin_search(key);
        }
        let mut entries = Batch::new();
        for (Lookup { key, node, search, path }, level) in &mut self.leaves {
            if let Ok(index) = node.guess(*search, key) {
                let entry = node.slots().place(index);
                prefetch::line(entry);
                entries.push(entry);
                path.set(*level, index);
                path.remember(key);
            } else {
                // An insert will shift much of it.
                prefetch::value(*node);
            }
        }
        self.leaves.clear();
        prefetch_values(&entries);
    }

    /// Takes the lookups in inner nodes down from `level` to the next.
    #[inline(always)]
    fn step(&mut self, level: u32) {
        for Lookup { key, node, search, .. } in &mut self.inners {
            *search = node.branches.begin_search(key);
        }
        for Lookup { key, node, search, path } in &mut self.inners {
            let index = node.guess(*search, key);
            node.prefetch_child(index);
            path.set(level, index);
        }
        let (inners, mut kept) = (&mut self.inners[..], 0);
        for place in 0..inners.len() {
            let Lookup { key, node, path, .. } = inners[place];
            match node.get(path.at(level)) {
                Some(Child::Inner(child, _)) => {
                    inners[kept] = Lookup::in_inner(child, key, path);
                    kept += 1;
                }
                Some(Child::Leaf(child, _)) => {
                    self.leaves.push((Lookup::in_leaf(child, key, path), level + 1));
                }
                None => {}
            }
        }
        self.inners.truncate(kept);
    }
}

fn prefetch_values(entries: &[&Option<Entry>]) {
    entries.iter().copied().flatten().for_each(Entry::prefetch_key);
    entries.iter().copied().flatten().for_each(Entry::prefetch_rest);
}
