//! Finds entries by their deadlines. Each child knows the earliest below it, so these searches enter
//! no subtree in vain, and their results do not depend on the shape of the tree.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::iter;

use super::Tree;
use super::due::Due;
use super::inner::Child;
use super::iter::Place;
use super::path::INDEX_BITS;

/// What a search has come to, and has not looked into.
#[derive(Clone, Copy)]
enum Lead<'a> {
    /// With the bits of a position that are left for the levels below.
    Subtree(&'a Child, u32),
    Entry(Place<'a>),
}

impl Tree {
    /// The earliest deadline that can ever pass.
    pub(crate) fn earliest_ms(&self) -> Option<u64> {
        self.root.due().deadline_ms()
    }

    /// How many entries have a deadline that can ever pass.
    pub(crate) fn count_deadlines(&self) -> usize {
        self.count_due(Due::NEVER.ms())
    }

    /// How many entries have a deadline before `now_ms`.
    pub(crate) fn count_due(&self, now_ms: u64) -> usize {
        count_due(&self.root, now_ms)
    }

    /// Those entries, by their deadlines and then by their keys.
    pub(crate) fn due(&self, now_ms: u64) -> impl Iterator<Item = Place<'_>> {
        // A position is the indexes on the way down, the root's highest. So positions sort as keys do.
        let mut leads = vec![Lead::Subtree(&self.root, u64::BITS)];
        let mut earliest = BinaryHeap::from([Reverse((self.root.due(), 0_u64, 0))]);
        iter::from_fn(move || {
            loop {
                let Reverse((_, position, lead)) = earliest.pop()?;
                let (child, shift) = match leads[lead] {
                    Lead::Entry(place) => return Some(place),
                    Lead::Subtree(child, bits) => (child, bits - INDEX_BITS),
                };
                let below = child.dues().enumerate().filter(|(_, due)| due.ms() < now_ms);
                for (index, due) in below {
                    earliest.push(Reverse((due, position | (index as u64) << shift, leads.len())));
                    leads.push(match child {
                        Child::Leaf(leaf, _) => Lead::Entry(Place { leaf, index }),
                        Child::Inner(inner, _) => Lead::Subtree(inner.child(index), shift),
                    });
                }
            }
        })
    }
}

fn count_due(child: &Child, now_ms: u64) -> usize {
    match child {
        _ if child.due().ms() >= now_ms => 0,
        Child::Leaf(..) => child.dues().filter(|due| due.ms() < now_ms).count(),
        Child::Inner(inner, _) => {
            (0..=child.len()).map(|index| count_due(inner.child(index), now_ms)).sum()
        }
    }
}
