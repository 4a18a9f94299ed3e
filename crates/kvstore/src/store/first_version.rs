//! How version 1 stores a partition: its deadlines apart from its entries, and its allowance in bytes of
//! keys and values alone. Its shared value lacks the later fields.

use psmr_runtime::{Allowance, EarlierVersion};
use serde::{Deserialize, Serialize};

use super::cursors::Cursors;
use super::layout::Values;
use super::memory::Shortage;
use super::watch::Watches;
use super::{KvStore, Partition, Shared, memory};
use crate::tree::Deadlines;
use crate::{Layout, Tree};

#[derive(Serialize, Deserialize)]
struct Stored {
    allowance: Allowance,
    tree: Tree,
    values: Values,
    deadlines: Deadlines,
    watches: Watches,
}

type StoredShared = (u64, Option<Shortage>, Tree, Cursors);

pub(crate) fn first_version(layout: Layout) -> EarlierVersion<KvStore> {
    EarlierVersion::new(1)
        .with_partition(move |old| up(old, layout), move |new| down(new, layout))
        .with_shared(shared_up, shared_down)
}

fn shared_up((memory_limit, shortage, value_ids, cursors): StoredShared) -> Shared {
    Shared { shortage, value_ids, cursors, ..Shared::new(memory_limit) }
}

fn shared_down(shared: &Shared) -> StoredShared {
    (shared.memory_limit, shared.shortage, shared.value_ids.clone(), shared.cursors.clone())
}

fn up(
    Stored { allowance, mut tree, values, deadlines, watches }: Stored,
    layout: Layout,
) -> Partition {
    match layout {
        Layout::Partitioned => deadlines.give_to(&mut tree),
        Layout::Shared => tree = deadlines.0,
    }
    let mut partition =
        Partition { tree, values, watches, first_allowance: allowance, ..Partition::new(0, 1) };
    // It is granted nothing, so the first write that adds to it deals out what is free.
    partition.allowance.book(memory::recount(&partition, layout));
    partition
}

fn down(partition: &Partition, layout: Layout) -> Stored {
    let Partition { first_allowance: allowance, tree, values, watches, .. } = partition.clone();
    let entries = if layout == Layout::Partitioned { tree.clone() } else { Tree::default() };
    Stored { allowance, tree: entries, values, deadlines: Deadlines(tree), watches }
}
