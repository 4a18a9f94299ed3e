//! Prefetching for a batch of lookups.
//!
//! A lookup in a large tree is a chain of cache misses, each waiting for the one before. Here many
//! lookups take each step together: one pass asks for the memory that the next pass reads, so
//! their misses overlap.

use arrayvec::ArrayVec;

use super::Tree;
use super::inner::Child;
use super::leaf::{Entry, Record};
use super::node::Aim;
use super::path::Path;
use crate::prefetch;

/// How many lookups descend together.
const WIDTH: usize = 64;

type Batch<T> = ArrayVec<T, WIDTH>;

struct Lookup<'a> {
    key: &'a [u8],
    child: &'a Child,
    aim: Aim,
    path: Path,
    has_ended: bool,
}

impl Tree {
    /// Loads into the cache what reading or changing each key in its tree will touch, and spares
    /// this thread's next lookups of these keys their search.
    ///
    /// Use the keys soon after: a few dozen at a time stay in the nearest caches.
    pub fn prefetch<'a>(lookups: impl IntoIterator<Item = (&'a Tree, &'a [u8])>) {
        let mut batch = Batch::new();
        for (tree, key) in lookups {
            let (aim, path) = Default::default();
            batch.push(Lookup { key, child: &tree.root, aim, path, has_ended: false });
            if batch.is_full() {
                descend(&mut batch);
            }
        }
        descend(&mut batch);
    }
}

/// Leaves the batch empty. Trees differ in height, so lookups may end at different levels.
fn descend(batch: &mut Batch<Lookup<'_>>) {
    let (mut entries, mut level) = (Batch::new(), 0);
    while !batch.is_empty() {
        for lookup in &*batch {
            match lookup.child {
                Child::Inner(inner) => inner.branches.prefetch_fences(),
                Child::Leaf(leaf) => leaf.prefetch_fences(),
            }
        }
        for Lookup { key, child, aim, .. } in &mut *batch {
            *aim = match child {
                Child::Inner(inner) => inner.branches.aim(key),
                Child::Leaf(leaf) => leaf.aim(key),
            };
        }
        let ended = batch.iter_mut().map(|it| usize::from(it.step(level, &mut entries)));
        match ended.sum::<usize>() {
            0 => {}
            ended if ended == batch.len() => batch.clear(),
            _ => batch.retain(|lookup| !lookup.has_ended),
        }
        level += 1;
    }
    prefetch_records(&entries);
}

impl<'a> Lookup<'a> {
    /// Goes down one level, and tells whether that was the last.
    #[inline(always)]
    fn step(&mut self, level: u32, entries: &mut Batch<&'a Entry>) -> bool {
        match self.child {
            Child::Inner(inner) => {
                let index = inner.guess(self.aim, self.key);
                self.path.set(level, index);
                self.child = inner.child(index);
                prefetch::value(self.child);
            }
            Child::Leaf(leaf) => {
                self.has_ended = true;
                match leaf.guess(self.aim, self.key) {
                    Ok(index) if let Some(entry) = leaf.slots().get(index) => {
                        prefetch::value(entry);
                        entries.push(entry);
                        self.path.set(level, index);
                        self.path.remember(self.key);
                    }
                    // An insert will shift much of it.
                    _ => prefetch::value(&**leaf),
                }
            }
        }
        self.has_ended
    }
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
