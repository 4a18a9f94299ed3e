//! Sorted sets. Each item is a score and then its member, so byte order is the set's order. Unless it is
//! packed, the index is a [`table`] of the members with their scores.

use std::ops::Range;

use super::table::{self, Item};

super::typed! {
    /// Members that differ, in the order of their scores and then of their bytes. No score is a NaN or -0.
    SortedSet
}

const SCORE_BYTES: usize = size_of::<f64>();
const SIGN: u64 = 1 << 63;

/// A member with its score.
pub(crate) type Scored<'a> = (&'a [u8], f64);

impl SortedSet {
    #[inline]
    pub(crate) fn score(&self, member: &[u8]) -> Option<f64> {
        match self.0.is_packed() {
            true => Some(self.iter().find(|(other, _)| *other == member)?.1),
            false => Some(split(table::find(&self.0.index, &table::start_of(member)).1?).1),
        }
    }

    pub(crate) fn rank(&self, member: &[u8]) -> Option<usize> {
        self.0.items.rank_of(&item(member, self.score(member)?))
    }

    /// How many members have a score below `score`, or else no more than that.
    pub(crate) fn count_below(&self, score: f64, or_equal: bool) -> usize {
        self.0.items.find(&(ordered(score) + u64::from(or_equal)).to_be_bytes()).0
    }

    /// The same by their bytes, if they are in that order.
    pub(crate) fn count_before(&self, member: &[u8], or_equal: bool) -> usize {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            let (other, _) = split(self.0.items.get(middle).unwrap_or_default());
            (low, high) = if other < member || or_equal && other == member {
                (middle + 1, high)
            } else {
                (low, middle)
            };
        }
        low
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Scored<'_>> {
        self.range(0..self.len())
    }

    pub(crate) fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = Scored<'_>> {
        self.0.items.range(ranks).map(split)
    }

    /// Some members for a scan, and the next cursor.
    pub(crate) fn page(
        &self,
        cursor: u64,
        count: usize,
    ) -> (impl Iterator<Item = Scored<'_>>, u64) {
        let is_packed = self.0.is_packed();
        let rope = if is_packed { &self.0.items } else { &self.0.index };
        let (ranks, next) = table::page(rope, cursor, count);
        let scored = rope.range(ranks).map(move |item| match is_packed {
            true => split(item),
            false => {
                let (member, score) = table::split(table::unhashed(rope, item));
                (member, split(score).1)
            }
        });
        (scored, next)
    }

    pub(crate) fn insert(&mut self, member: &[u8], score: f64) {
        self.update(member, |_| Some(score));
    }

    /// Gives `member` the score that `decide` makes of its old one, if it makes any. Returns the old one.
    #[inline]
    pub(crate) fn update(
        &mut self,
        member: &[u8],
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Option<f64> {
        let mut indexed = table::start_of(member);
        let (spot, stored) = table::find(&self.0.index, &indexed);
        let old =
            if self.0.is_packed() { self.score(member) } else { stored.map(|it| split(it).1) };
        let Some(new) = decide(old).filter(|&new| Some(new) != old) else { return old };
        if let Some(rank) = old.and_then(|old| self.0.items.rank_of(&item(member, old))) {
            self.0.items.remove(rank..rank + 1);
        } else if let Some(packed) = self.0.unpack_for(SCORE_BYTES + member.len()) {
            self.put_back(&mut packed.iter().map(split).chain([(member, new)]));
            return old;
        }
        let item = item(member, new);
        self.0.items.put(self.0.items.seek(&item).0, false, &item);
        if !self.0.is_packed() {
            indexed.extend_from_slice(&item[..SCORE_BYTES]);
            self.0.index.put(spot, old.is_some(), &indexed);
        }
        old
    }

    /// Returns whether it was there.
    pub(crate) fn remove(&mut self, member: &[u8]) -> bool {
        self.rank(member).map(|rank| self.remove_range(rank..rank + 1)).is_some()
    }

    /// It takes a search for each member, unless they are all.
    pub(crate) fn remove_range(&mut self, ranks: Range<usize>) {
        let super::Collection { items, index, .. } = &mut self.0;
        if ranks.len() == items.len() {
            index.remove(0..usize::MAX);
        } else if !items.is_packed() {
            for (member, _) in items.range(ranks.clone()).map(split) {
                if let (spot, Some(_)) = table::find(index, &table::start_of(member)) {
                    index.remove_at(spot);
                }
            }
        }
        items.remove(ranks);
    }

    #[cold]
    fn put_back(&mut self, members: &mut dyn Iterator<Item = Scored<'_>>) {
        members.for_each(|(member, score)| self.insert(member, score));
    }
}

/// A number that is greater for a greater score. Adding zero turns -0 into 0.
#[inline]
fn ordered(score: f64) -> u64 {
    let bits = (score + 0.0).to_bits();
    if bits & SIGN == 0 { bits | SIGN } else { !bits }
}

#[inline(always)]
fn item(member: &[u8], score: f64) -> Item {
    let mut item = Item::from_slice(&ordered(score).to_be_bytes());
    item.extend_from_slice(member);
    item
}

#[inline]
fn split(item: &[u8]) -> Scored<'_> {
    let Some((score, member)) = item.split_first_chunk() else { return (item, 0.0) };
    let ordered = u64::from_be_bytes(*score);
    let score = f64::from_bits(if ordered & SIGN == 0 { !ordered } else { ordered ^ SIGN });
    (member, if score.is_nan() { 0.0 } else { score })
}
