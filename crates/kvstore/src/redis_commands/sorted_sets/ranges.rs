//! The commands on a range of a sorted set: by rank, by score or by member.

use std::ops::Range;

use crate::Bytes;
use crate::collection::End::{self, Left, Right};
use crate::collection::SortedSet;
use crate::redis_commands::elements::{ranks_between, search_steps, store};
use crate::redis_commands::listing::Source;
use crate::redis_commands::value::Value;
use crate::redis_commands::{CallResult, float, integer, keyword};
use crate::store::overlay::Overlay;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum By {
    Rank,
    Score,
    Lex,
}

/// Where a range starts or ends.
#[derive(Clone, Copy)]
enum Edge<'a> {
    /// Each with whether it is after its equals.
    Score(f64, bool),
    Member(&'a [u8], bool),
    Of(End),
}

enum Bounds<'a> {
    Indexes([i64; 2]),
    Edges([Edge<'a>; 2]),
}

impl<'a> Edge<'a> {
    fn parse(word: &'a [u8], by: By, is_max: bool) -> Option<Self> {
        Some(match (by, word) {
            (By::Score, [b'(', score @ ..]) => Self::Score(float::parse_bound(score)?, !is_max),
            (By::Score, score) => Self::Score(float::parse_bound(score)?, is_max),
            (_, [b'(', member @ ..]) => Self::Member(member, !is_max),
            (_, [b'[', member @ ..]) => Self::Member(member, is_max),
            (_, b"-") => Self::Of(Left),
            (_, b"+") => Self::Of(Right),
            _ => return None,
        })
    }

    fn rank(self, set: &SortedSet) -> usize {
        match self {
            Self::Score(score, is_after) => set.count_below(score, is_after),
            Self::Member(member, is_after) => set.count_before(member, is_after),
            Self::Of(Left) => 0,
            Self::Of(Right) => set.len(),
        }
    }
}

impl<'a> Bounds<'a> {
    fn parse(min: &'a [u8], max: &'a [u8], by: By) -> Result<Self, Value> {
        if by == By::Rank {
            return Ok(Self::Indexes([integer(min)?, integer(max)?]));
        }
        match (Edge::parse(min, by, false), Edge::parse(max, by, true)) {
            (Some(min), Some(max)) => Ok(Self::Edges([min, max])),
            _ if by == By::Score => Err(Value::error("min or max is not a float")),
            _ => Err(Value::error("min or max not valid string range item")),
        }
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        match *self {
            Self::Indexes(indexes) => ranks_between(set.len(), indexes),
            Self::Edges(edges) => {
                let [start, end] = edges.map(|edge| edge.rank(set));
                start..end.max(start)
            }
        }
    }
}

/// The arguments of `ZRANGE` after its key.
struct Query<'a> {
    bounds: Bounds<'a>,
    from: End,
    offset: i64,
    count: i64,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// The older commands have their way `fixed`.
    fn parse(words: &'a [Bytes], fixed: Option<(By, End)>, stores: bool) -> Result<Self, Value> {
        let (mut by, mut from) = fixed.unzip();
        let (mut offset, mut count, mut with_scores, mut options) = (0, -1, false, &words[2..]);
        while let [option, rest @ ..] = options {
            options = rest;
            match (&*keyword(option), rest) {
                (b"withscores", _) if !stores => with_scores = true,
                (b"limit", [first, second, rest @ ..]) => {
                    (offset, count, options) = (integer(first)?, integer(second)?, rest)
                }
                (b"rev", _) if from.is_none() => from = Some(Right),
                (b"bylex", _) if by.is_none() => by = Some(By::Lex),
                (b"byscore", _) if by.is_none() => by = Some(By::Score),
                _ => return Err(Value::syntax_error()),
            }
        }
        let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(Left));
        if by == By::Rank && count != -1 {
            return Err(Value::error(
                "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        } else if by == By::Lex && with_scores {
            return Err(Value::error(
                "syntax error, WITHSCORES not supported in combination with BYLEX",
            ));
        }
        let min = usize::from(by != By::Rank && from == Right);
        let bounds = Bounds::parse(&words[min], &words[1 - min], by)?;
        Ok(Self { bounds, from, offset, count, with_scores })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let ranks = self.bounds.ranks(set);
        // A negative offset passes all, and a negative count takes all.
        let (within, skipped, count) = match self.bounds {
            Bounds::Indexes(_) => (0..set.len(), ranks.start, ranks.len()),
            Bounds::Edges(_) => (ranks, self.offset as usize, self.count as usize),
        };
        let skipped = skipped.min(within.len());
        let count = count.min(within.len() - skipped);
        match self.from {
            Left => within.start + skipped..within.start + skipped + count,
            Right => within.end - skipped - count..within.end - skipped,
        }
    }
}

pub(super) fn read(
    overlay: &Overlay<'_, '_>,
    words: &[Bytes],
    fixed: Option<(By, End)>,
) -> CallResult {
    let query = Query::parse(&words[1..], fixed, false)?;
    let set: SortedSet = overlay.read(&words[0])?;
    let ranks = query.ranks(&set);
    let source = if query.with_scores { Source::Scored(set) } else { Source::Members(set) };
    source.list(overlay, ranks, query.from)
}

pub(super) fn zrangestore(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let query = Query::parse(&words[2..], None, true)?;
    let (set, mut part) = (overlay.read::<SortedSet>(&words[1])?, SortedSet::default());
    for (member, score) in set.range(query.ranks(&set)) {
        overlay.spend(2 * search_steps(member))?;
        part.insert(member, score);
    }
    store(overlay, &words[0], part, "zrangestore")
}

pub(super) fn count(overlay: &Overlay<'_, '_>, words: &[Bytes], by: By) -> CallResult {
    let bounds = Bounds::parse(&words[1], &words[2], by)?;
    Ok(bounds.ranks(&overlay.read(&words[0])?).len().into())
}

pub(super) fn remove(
    overlay: &mut Overlay<'_, '_>,
    words: &[Bytes],
    by: By,
    event: &'static str,
) -> CallResult {
    let bounds = Bounds::parse(&words[1], &words[2], by)?;
    let set: SortedSet = overlay.read(&words[0])?;
    let ranks = bounds.ranks(&set);
    if ranks.len() < set.len() {
        set.range(ranks.clone()).try_for_each(|(member, _)| overlay.spend(search_steps(member)))?;
    }
    drop(set);
    overlay.edit(&words[0], event, |set: &mut SortedSet| set.remove_range(ranks.clone()))?;
    Ok(ranks.len().into())
}
