//! The commands on sorted sets.

mod algebra;
mod ranges;

use smallvec::SmallVec;

use self::algebra::Operation::{Difference, Intersection, Union};
use self::ranges::By::{Lex, Rank, Score};
use super::elements::{Scan, draw, gather, random_count};
use super::listing::pair;
use super::pops::{self, timeout_in_seconds};
use super::spec::{
    BLOCKING, BOUNDED, COUNTED, FAST, FETCHES, FETCHES_MANY, Family, GROWS, Keys, ONE, Spec, TWO,
};
use super::value::{Value, format_double};
use super::{CallError, CallResult, float, keyword, not_negative};
use crate::Bytes;
use crate::collection::End::{self, Left, Right};
use crate::collection::{Kind, Scored, SortedSet};
use crate::store::overlay::Overlay;

const ZSET: Family = Family::of_collections("sortedset");
const STORING: Keys = Keys::Counted { at: 1, has_destination: true };

#[rustfmt::skip]
pub(super) const COMMANDS: &[Spec] = &[
    ZSET.write("bzmpop", -5, Keys::counted(1), |overlay, words| zmpop(overlay, &words[1..], words.first())).with(BLOCKING | FETCHES_MANY),
    ZSET.write("bzpopmax", -3, Keys::Between(0, 1), |overlay, words| bzpop(overlay, words, Right)).with(FAST | BLOCKING | FETCHES),
    ZSET.write("bzpopmin", -3, Keys::Between(0, 1), |overlay, words| bzpop(overlay, words, Left)).with(FAST | BLOCKING | FETCHES),
    ZSET.write("zadd", -4, ONE, |overlay, words| zadd(overlay, words, false)).with(FAST | BOUNDED | GROWS),
    ZSET.read("zcard", 2, ONE, |overlay, words| Ok(overlay.read::<SortedSet>(&words[0])?.len().into())).with(FAST | BOUNDED),
    ZSET.read("zcount", 4, ONE, |overlay, words| ranges::count(overlay, words, Score)).with(FAST | BOUNDED),
    ZSET.read("zdiff", -3, Keys::counted(0), |overlay, words| algebra::read(overlay, words, Difference, "zdiff")).with(FETCHES_MANY),
    ZSET.write("zdiffstore", -4, STORING, |overlay, words| algebra::write(overlay, words, Difference, "zdiffstore")).with(GROWS),
    ZSET.write("zincrby", 4, ONE, |overlay, words| zadd(overlay, words, true)).with(FAST | BOUNDED | GROWS),
    ZSET.read("zinter", -3, Keys::counted(0), |overlay, words| algebra::read(overlay, words, Intersection, "zinter")).with(FETCHES_MANY),
    ZSET.read("zintercard", -3, Keys::counted(0), algebra::zintercard),
    ZSET.write("zinterstore", -4, STORING, |overlay, words| algebra::write(overlay, words, Intersection, "zinterstore")).with(GROWS),
    ZSET.read("zlexcount", 4, ONE, |overlay, words| ranges::count(overlay, words, Lex)).with(FAST | BOUNDED),
    ZSET.write("zmpop", -4, Keys::counted(0), |overlay, words| zmpop(overlay, words, None)).with(FETCHES_MANY),
    ZSET.read("zmscore", -3, ONE, zmscore).with(FAST | BOUNDED | FETCHES),
    ZSET.write("zpopmax", -2, ONE, |overlay, words| zpop(overlay, words, Right)).with(FAST | BOUNDED | COUNTED),
    ZSET.write("zpopmin", -2, ONE, |overlay, words| zpop(overlay, words, Left)).with(FAST | BOUNDED | COUNTED),
    ZSET.read("zrandmember", -2, ONE, zrandmember).with(FETCHES_MANY),
    ZSET.read("zrange", -4, ONE, |overlay, words| ranges::read(overlay, words, None)).with(BOUNDED | FETCHES_MANY),
    ZSET.read("zrangebylex", -4, ONE, |overlay, words| ranges::read(overlay, words, Some((Lex, Left)))).with(BOUNDED | FETCHES_MANY),
    ZSET.read("zrangebyscore", -4, ONE, |overlay, words| ranges::read(overlay, words, Some((Score, Left)))).with(BOUNDED | FETCHES_MANY),
    ZSET.write("zrangestore", -5, TWO, ranges::zrangestore).with(GROWS),
    ZSET.read("zrank", 3, ONE, |overlay, words| zrank(overlay, words, Left)).with(FAST | BOUNDED),
    ZSET.write("zrem", -3, ONE, zrem).with(FAST | BOUNDED),
    ZSET.write("zremrangebylex", 4, ONE, |overlay, words| ranges::remove(overlay, words, Lex, "zremrangebylex")),
    ZSET.write("zremrangebyrank", 4, ONE, |overlay, words| ranges::remove(overlay, words, Rank, "zremrangebyrank")),
    ZSET.write("zremrangebyscore", 4, ONE, |overlay, words| ranges::remove(overlay, words, Score, "zremrangebyscore")),
    ZSET.read("zrevrange", -4, ONE, |overlay, words| ranges::read(overlay, words, Some((Rank, Right)))).with(BOUNDED | FETCHES_MANY),
    ZSET.read("zrevrangebylex", -4, ONE, |overlay, words| ranges::read(overlay, words, Some((Lex, Right)))).with(BOUNDED | FETCHES_MANY),
    ZSET.read("zrevrangebyscore", -4, ONE, |overlay, words| ranges::read(overlay, words, Some((Score, Right)))).with(BOUNDED | FETCHES_MANY),
    ZSET.read("zrevrank", 3, ONE, |overlay, words| zrank(overlay, words, Right)).with(FAST | BOUNDED),
    ZSET.read("zscan", -3, ONE, zscan).with(FETCHES_MANY),
    ZSET.read("zscore", 3, ONE, |overlay, words| Ok(overlay.read::<SortedSet>(&words[0])?.score(&words[1]).into())).with(FAST | BOUNDED),
    ZSET.read("zunion", -3, Keys::counted(0), |overlay, words| algebra::read(overlay, words, Union, "zunion")).with(FETCHES_MANY),
    ZSET.write("zunionstore", -4, STORING, |overlay, words| algebra::write(overlay, words, Union, "zunionstore")).with(GROWS),
];

/// The options of `ZADD`.
#[derive(Default)]
struct Options {
    if_absent: bool,
    if_present: bool,
    if_greater: bool,
    if_less: bool,
    counts_changes: bool,
    increments: bool,
}

impl Options {
    /// Returns also the scores with their members.
    #[inline]
    fn parse(mut words: &[Bytes], increments: bool) -> Result<(Self, &[[Bytes; 2]]), Value> {
        let mut options = Self { increments, ..Self::default() };
        while let [word, rest @ ..] = words
            && word.first().is_some_and(u8::is_ascii_alphabetic)
        {
            *match &*keyword(word) {
                b"nx" => &mut options.if_absent,
                b"xx" => &mut options.if_present,
                b"gt" => &mut options.if_greater,
                b"lt" => &mut options.if_less,
                b"ch" => &mut options.counts_changes,
                b"incr" => &mut options.increments,
                _ => break,
            } = true;
            words = rest;
        }
        let (pairs @ [_, ..], []) = words.as_chunks() else { return Err(Value::syntax_error()) };
        let Self { if_absent, if_present, if_greater, if_less, increments, .. } = options;
        Err(Value::error(if if_absent && if_present {
            "XX and NX options at the same time are not compatible"
        } else if if_absent && (if_greater || if_less) || if_greater && if_less {
            "GT, LT, and/or NX options at the same time are not compatible"
        } else if increments && pairs.len() > 1 {
            "INCR option supports a single increment-element pair"
        } else {
            return Ok((options, pairs));
        }))
    }

    /// The new score, if there is to be one. An increment may make it a NaN.
    #[inline]
    fn decide(&self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else { return (!self.if_present).then_some(given) };
        let new = if self.increments { old + given } else { given };
        let is_barred =
            self.if_absent || self.if_greater && new <= old || self.if_less && new >= old;
        (!is_barred).then_some(new)
    }
}

fn zadd(overlay: &mut Overlay<'_, '_>, words: &[Bytes], increments: bool) -> CallResult {
    let (options, pairs) = Options::parse(&words[1..], increments)?;
    let scores = pairs.iter().map(|[score, _]| float::parse_double(score));
    let scores: Option<SmallVec<[f64; 4]>> = scores.collect();
    let scores = scores.ok_or_else(|| Value::error("value is not a valid float"))?;
    let (mut count, mut new) = (0_usize, None);
    overlay.edit(
        &words[0],
        if options.increments { "zincr" } else { "zadd" },
        |set: &mut SortedSet| {
            for ([_, member], &given) in pairs.iter().zip(&scores) {
                let old = set.update(member, |old| {
                    new = options.decide(old, given);
                    new.filter(|new| !new.is_nan())
                });
                count += usize::from(
                    new.is_some() && (old.is_none() || options.counts_changes && new != old),
                );
            }
        },
    )?;
    Ok(match new {
        _ if !options.increments => count.into(),
        Some(new) if new.is_nan() => Value::error("resulting score is not a number (NaN)"),
        _ => new.into(),
    })
}

fn zrem(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let remove =
        |set: &mut SortedSet| words[1..].iter().filter(|member| set.remove(member)).count();
    Ok(overlay.edit(&words[0], "zrem", remove)?.into())
}

fn zmscore(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let set: SortedSet = overlay.read(&words[0])?;
    Ok(Value::Array(words[1..].iter().map(|member| set.score(member).into()).collect()))
}

fn zrank(overlay: &Overlay<'_, '_>, words: &[Bytes], end: End) -> CallResult {
    let set: SortedSet = overlay.read(&words[0])?;
    let rank =
        set.rank(&words[1]).map(|rank| if end == Left { rank } else { set.len() - 1 - rank });
    Ok(rank.map_or(Value::Null, Value::from))
}

fn reply<'a>(
    overlay: &Overlay<'_, '_>,
    members: impl Iterator<Item = Scored<'a>>,
    with_scores: bool,
) -> CallResult {
    Ok(match with_scores {
        true => Value::Pairs(gather(overlay, members.map(pair))?),
        false => Value::Array(gather(overlay, members.map(|(member, _)| member.into()))?),
    })
}

fn pop(
    overlay: &mut Overlay<'_, '_>,
    key: &Bytes,
    end: End,
    count: usize,
) -> Result<Vec<(Value, Value)>, CallError> {
    let set: SortedSet = overlay.read(key)?;
    let ranks = end.ranks(set.len(), count);
    let popped = gather(overlay, end.walk(set.range(ranks.clone())).map(pair))?;
    drop(set);
    let event = if end == Left { "zpopmin" } else { "zpopmax" };
    overlay.edit(key, event, |set: &mut SortedSet| set.remove_range(ranks))?;
    Ok(popped)
}

fn pop_one(overlay: &mut Overlay<'_, '_>, key: &Bytes, end: End) -> Result<Vec<Value>, CallError> {
    Ok(pop(overlay, key, end, 1)?.into_iter().flat_map(<[Value; 2]>::from).collect())
}

fn zpop(overlay: &mut Overlay<'_, '_>, words: &[Bytes], end: End) -> CallResult {
    Ok(match words {
        [key] => Value::Array(pop_one(overlay, key, end)?),
        [key, count] => Value::Pairs(pop(overlay, key, end, not_negative(count)?)?),
        _ => Value::syntax_error(),
    })
}

fn bzpop(overlay: &mut Overlay<'_, '_>, words: &[Bytes], end: End) -> CallResult {
    let (keys, timeout) = words.split_at(words.len() - 1);
    timeout_in_seconds(&timeout[0])?;
    pops::from_first(overlay, (keys, Kind::SortedSet), |overlay, key| pop_one(overlay, key, end))
}

fn zmpop(overlay: &mut Overlay<'_, '_>, words: &[Bytes], timeout: Option<&Bytes>) -> CallResult {
    let (keys, end, count) = pops::many(words, ["min", "max"])?;
    timeout.map(|word| timeout_in_seconds(word)).transpose()?;
    pops::from_first(overlay, (keys, Kind::SortedSet), |overlay, key| {
        let popped = pop(overlay, key, end, count)?.into_iter();
        Ok(vec![Value::Array(
            popped.map(|(member, score)| Value::Array(vec![member, score])).collect(),
        )])
    })
}

fn zrandmember(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let options = (words.len() > 1).then(|| random_count(&words[1..], "withscores")).transpose()?;
    let set: SortedSet = overlay.read(&words[0])?;
    let ranks = draw(overlay, set.len(), options.map_or(1, |(count, _)| count))?;
    let mut drawn = ranks.into_iter().flat_map(|rank| set.range(rank..rank + 1));
    match options {
        None => Ok(drawn.next().map(|(member, _)| member).into()),
        Some((_, with_scores)) => reply(overlay, drawn, with_scores),
    }
}

fn zscan(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (scan, set) = Scan::open::<SortedSet>(overlay, words)?;
    let (members, next) = set.page(scan.cursor, scan.count);
    scan.reply(
        overlay,
        members.map(|(member, score)| (member.into(), Some(format_double(score)))),
        next,
    )
}
