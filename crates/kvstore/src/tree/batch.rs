//! Prefetching for a batch of lookups.
//!
//! A lookup in a large tree is a chain of cache misses, each waiting for the one before. Here many
//! lookups take each step together: one pass asks for the memory that the next pass reads, so
//! their misses overlap.

use arrayvec::ArrayVec;

use super::Tree;
use super::inner::{Child, Inner};
use super::leaf::{Entry, Leaf, Record};
use crate::prefetch;

/// How many lookups descend together.
const WIDTH: usize = 64;

type Batch<T> = ArrayVec<T, WIDTH>;

impl Tree {
    /// Loads into the cache what reading or changing each key in its tree will touch.
    ///
    /// Use the keys soon after: a few dozen at a time stay in the nearest caches.
    pub fn prefetch<'a>(lookups: impl IntoIterator<Item = (&'a Tree, &'a [u8])>) {
        let mut lookups = lookups.into_iter().map(|(tree, key)| (&tree.root, key));
        loop {
            let mut batch = Batch::new();
            batch.extend(lookups.by_ref().take(WIDTH));
            descend(&mut batch);
            if !batch.is_full() {
                return;
            }
        }
    }
}

fn descend(batch: &mut [(&Child, &[u8])]) {
    // Trees differ in height, so a lookup may wait at its leaf for the others.
    while prefetch_nodes(batch) {
        for (child, key) in batch.iter_mut() {
            if let Child::Inner(inner) = child {
                *child = inner.guess(key);
                prefetch::value(*child);
            }
        }
    }
    let mut entries = Batch::new();
    for (child, key) in batch {
        let Child::Leaf(leaf) = child else { continue };
        match leaf.guess(key).map(|index| leaf.slots().get(index)) {
            Ok(entry) => entries.extend(entry.inspect(|entry| prefetch::value(*entry))),
            // An insert will shift these.
            Err(index) => prefetch::value(&leaf.slots()[index..]),
        }
    }
    prefetch_records(&entries);
}

/// Asks for the part of each node that a search reads, and tells whether any is an inner node.
fn prefetch_nodes(batch: &[(&Child, &[u8])]) -> bool {
    let mut any_inner = false;
    for (child, _) in batch {
        match child {
            Child::Leaf(leaf) => leaf.prefetch(Leaf::SEARCHED_BYTES),
            Child::Inner(inner) => {
                inner.prefetch(Inner::SEARCHED_BYTES);
                any_inner = true;
            }
        }
    }
    any_inner
}

fn prefetch_records(entries: &[&Entry]) {
    let mut records = Batch::new();
    for entry in entries {
        if let Entry::Boxed(record) = entry {
            record.prefetch(size_of::<Record>());
            records.push(record);
        }
    }
    for record in records {
        record.key.prefetch();
        record.value.prefetch();
    }
}
