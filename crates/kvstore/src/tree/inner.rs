//! Inner nodes, and the splitting, merging and evening out of their children.

use std::cmp::Ordering;

use super::due::Due;
use super::leaf::{Entry, LEAF_SLOTS, Leaf};
use super::node::{Node, SearchState, Slot, SlotKey, common_len};
use crate::Bytes;
use crate::primitives::cow::CowBox;
use crate::primitives::pages::Pages;
use crate::primitives::prefetch;

pub(super) const INNER_SLOTS: usize = 64;

/// A subtree, with the earliest deadline in it. All leaves are at one depth, so siblings are of one kind.
#[derive(Clone)]
pub(super) enum Child {
    Leaf(CowBox<Leaf>, Due),
    Inner(CowBox<Inner>, Due),
}

#[derive(Clone)]
#[repr(C)] // See `Node`.
pub(super) struct Inner {
    /// The keys below every separator.
    pub(super) first: Child,
    /// Has the runs of heads start on cache lines.
    padding: [u64; 2],
    pub(super) branches: Branches,
}

pub(super) type Branches = Node<Branch, INNER_SLOTS, 7>;

/// A child with the keys from `separator` up to the next separator.
#[derive(Clone)]
pub(super) struct Branch {
    pub(super) separator: Bytes,
    pub(super) child: Child,
}

impl Slot for Branch {
    #[inline]
    fn key(&self) -> SlotKey<'_> {
        SlotKey::Whole(&self.separator)
    }

    fn refit(&mut self, _key: &[u8], _fits: bool) {}

    fn prefetch_key(&self) {
        self.separator.prefetch();
    }

    fn visit_block(&mut self, pages: &mut Pages) {
        pages.visit(&mut self.separator);
    }
}

impl Default for Child {
    fn default() -> Self {
        Self::Leaf(CowBox::default(), Due::NEVER)
    }
}

impl Child {
    pub(super) fn of_leaf(leaf: CowBox<Leaf>) -> Self {
        Self::Leaf(leaf, Due::NEVER).mended()
    }

    pub(super) fn of_inner(inner: Inner) -> Self {
        Self::Inner(CowBox::new(inner), Due::NEVER).mended()
    }

    #[inline]
    pub(super) fn due(&self) -> Due {
        let (Self::Leaf(_, due) | Self::Inner(_, due)) = self;
        *due
    }

    /// Those of its entries, or of its children.
    pub(super) fn dues(&self) -> impl Iterator<Item = Due> {
        (0..).map_while(move |index| match self {
            Self::Leaf(leaf, _) => leaf.slots().get(index).map(Entry::due),
            Self::Inner(inner, _) => inner.get(index).map(Self::due),
        })
    }

    /// Takes note that an entry in it has gone from the `old` deadline to the `new`. Its own children
    /// have done so already.
    #[inline]
    pub(super) fn note_due(&mut self, old: Due, new: Due) {
        if new < self.due() {
            self.set_due(new);
        } else if old == self.due() && old != new {
            self.mend_due();
        }
    }

    fn set_due(&mut self, new: Due) {
        let (Self::Leaf(_, due) | Self::Inner(_, due)) = self;
        *due = new;
    }

    fn mend_due(&mut self) {
        self.set_due(self.dues().min().unwrap_or(Due::NEVER));
    }

    fn mended(mut self) -> Self {
        self.mend_due();
        self
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Leaf(leaf, _) => leaf.len(),
            Self::Inner(inner, _) => inner.branches.len(),
        }
    }

    #[inline]
    fn capacity(&self) -> usize {
        match self {
            Self::Leaf(..) => LEAF_SLOTS,
            Self::Inner(..) => INNER_SLOTS,
        }
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.len() == self.capacity()
    }

    /// The memory limit counts on nodes that are at least this full.
    #[inline]
    pub(super) fn is_sparse(&self) -> bool {
        self.len() < self.capacity() * 7 / 16
    }

    /// Whether it has enough room to be worth evening out with a full neighbour.
    fn is_roomy(&self) -> bool {
        self.len() <= self.capacity() - self.capacity() / 8
    }

    /// Moves the upper half into a new right neighbour.
    fn split(&mut self) -> Branch {
        let keep = self.len() / 2;
        let right = match self {
            Self::Leaf(left, _) => {
                let mut right = CowBox::<Leaf>::default();
                left.make_mut().share(right.make_mut(), keep);
                Branch { separator: between(left, &right), child: Self::of_leaf(right) }
            }
            Self::Inner(left, _) => {
                let mut branches = Branches::default();
                left.make_mut().branches.share(&mut branches, keep);
                let Branch { separator, child: first } = branches.remove(0);
                Branch { separator, child: Self::of_inner(Inner::new(first, branches)) }
            }
        };
        self.mend_due();
        right
    }

    /// Evens this child out with its right neighbour, and returns that unless the two merged.
    pub(super) fn balance(&mut self, right: Branch) -> Option<Branch> {
        let has_deadlines = self.due().min(right.child.due()) != Due::NEVER;
        let mut right = self.share(right);
        if has_deadlines {
            self.mend_due();
            right.iter_mut().for_each(|right| right.child.mend_due());
        }
        right
    }

    fn share(&mut self, mut right: Branch) -> Option<Branch> {
        let total = self.len() + right.child.len();
        // A merged node keeps some room, or the next insert could split it again.
        let merge = total <= self.capacity() * 7 / 8;
        let keep = if merge { total } else { total / 2 };
        right.separator = match (self, &mut right.child) {
            (Self::Leaf(left, _), Self::Leaf(leaf, _)) => {
                left.make_mut().share(leaf.make_mut(), keep);
                (!merge).then(|| between(left, leaf))?
            }
            (Self::Inner(left, _), Self::Inner(inner, _)) => {
                let (left, inner) = (&mut left.make_mut().branches, inner.make_mut());
                // The parent's separator comes down between the two, into whichever has room.
                let middle = Branch { separator: right.separator, child: inner.first.clone() };
                match left.len().cmp(&inner.branches.len()) {
                    Ordering::Less => insert_branch(left, left.len(), middle),
                    _ => insert_branch(&mut inner.branches, 0, middle),
                }
                left.share(&mut inner.branches, keep + usize::from(merge));
                let middle = (!merge).then(|| inner.branches.remove(0))?;
                inner.first = middle.child;
                middle.separator
            }
            _ => unreachable!("siblings are of one kind"),
        };
        Some(right)
    }
}

impl Inner {
    pub(super) fn new(first: Child, branches: Branches) -> Self {
        Self { first, padding: [0; _], branches }
    }

    /// A new root over the halves of a full one.
    pub(super) fn above(mut first: Child) -> Self {
        let mut branches = Branches::default();
        insert_branch(&mut branches, 0, first.split());
        Self::new(first, branches)
    }

    /// The index of the child in which `key` belongs.
    #[inline(always)]
    pub(super) fn route(&self, key: &[u8]) -> usize {
        self.branches.search(key).map_or_else(|index| index, |index| index + 1)
    }

    /// The index of the child in which `key` most likely belongs: see [`Node::guess`].
    #[inline(always)]
    pub(super) fn guess(&self, search: SearchState, key: &[u8]) -> usize {
        self.branches.guess(search, key).map_or_else(|index| index, |index| index + 1)
    }

    /// Asks for what [`Self::get`] reads.
    #[inline(always)]
    pub(super) fn prefetch_child(&self, index: usize) {
        prefetch::value(self.branches.slots().place(index.wrapping_sub(1)));
    }

    #[inline(always)]
    pub(super) fn get(&self, index: usize) -> Option<&Child> {
        match index.checked_sub(1) {
            None => Some(&self.first),
            Some(index) => Some(&self.branches.slots().get(index)?.child),
        }
    }

    #[inline(always)]
    pub(super) fn get_mut(&mut self, index: usize) -> Option<&mut Child> {
        match index.checked_sub(1) {
            None => Some(&mut self.first),
            Some(index) => Some(&mut self.branches.slot_mut(index)?.child),
        }
    }

    #[inline(always)]
    pub(super) fn child(&self, index: usize) -> &Child {
        self.get(index).expect("there is a child for each route")
    }

    #[inline(always)]
    pub(super) fn child_mut(&mut self, index: usize) -> &mut Child {
        self.get_mut(index).expect("there is a child for each route")
    }

    /// Makes room in the full child at `index`.
    ///
    /// Splitting alone would leave nodes half empty after a load in key order, ascending or
    /// descending, by one client or many. Filling a neighbour first keeps them dense in any order.
    pub(super) fn relieve(&mut self, index: usize) {
        if index > 0 && self.child(index - 1).is_roomy() {
            self.balance(index - 1);
        } else if index < self.branches.len() && self.child(index + 1).is_roomy() {
            self.balance(index);
        } else {
            let right = self.child_mut(index).split();
            insert_branch(&mut self.branches, index, right);
        }
    }

    /// Merges the sparse child at `index` with a neighbour, or refills it from there.
    pub(super) fn replenish(&mut self, index: usize) {
        self.balance(index.saturating_sub(1));
    }

    /// Balances the children at `index` and `index + 1`.
    fn balance(&mut self, index: usize) {
        let right = self.branches.remove(index);
        if let Some(right) = self.child_mut(index).balance(right) {
            insert_branch(&mut self.branches, index, right);
        }
    }
}

pub(super) fn insert_branch(branches: &mut Branches, index: usize, branch: Branch) {
    branches.insert(index, &branch.separator.clone(), |_| branch);
}

fn between(left: &Leaf, right: &Leaf) -> Bytes {
    separator(&left.key(left.len() - 1), &right.key(0))
}

/// The shortest string that is above `below`, and not above `above`.
pub(super) fn separator(below: &[u8], above: &[u8]) -> Bytes {
    above[..=common_len(below, above)].into()
}
