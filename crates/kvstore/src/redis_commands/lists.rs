//! The commands on lists.

use super::elements::{PASS_STEPS, SEARCH_STEPS, gather, ranks_between};
use super::listing::Source;
use super::pops::{self, timeout_in_seconds};
use super::spec::{
    BLOCKING, BOUNDED, COUNTED, FAST, FETCHES, FETCHES_MANY, Family, GROWS, Keys, ONE, Spec, TWO,
};
use super::value::Value;
use super::{CallError, CallResult, at_least, integer, integer_in, keyword, not_negative};
use crate::Bytes;
use crate::collection::End::{self, Left, Right};
use crate::collection::{Kind, List};
use crate::store::Failure;
use crate::store::overlay::Overlay;

const LIST: Family = Family::of_collections("list");
const ENDS: [&str; 2] = ["left", "right"];

#[rustfmt::skip]
pub(super) const COMMANDS: &[Spec] = &[
    LIST.write("blmove", 6, TWO, lmove).with(BLOCKING | GROWS | FETCHES),
    LIST.write("blmpop", -5, Keys::counted(1), |overlay, words| lmpop(overlay, &words[1..], words.first())).with(BLOCKING | FETCHES_MANY),
    LIST.write("blpop", -3, Keys::Between(0, 1), |overlay, words| bpop(overlay, words, Left)).with(BLOCKING | FETCHES),
    LIST.write("brpop", -3, Keys::Between(0, 1), |overlay, words| bpop(overlay, words, Right)).with(BLOCKING | FETCHES),
    LIST.write("brpoplpush", 4, TWO, |overlay, words| move_one(overlay, words, [Right, Left], words.get(2))).with(BLOCKING | GROWS | FETCHES),
    LIST.read("lindex", 3, ONE, lindex).with(BOUNDED | FETCHES),
    LIST.write("linsert", 5, ONE, linsert).with(GROWS),
    LIST.read("llen", 2, ONE, |overlay, words| Ok(overlay.read::<List>(&words[0])?.len().into())).with(FAST | BOUNDED),
    LIST.write("lmove", 5, TWO, lmove).with(GROWS | FETCHES),
    LIST.write("lmpop", -4, Keys::counted(0), |overlay, words| lmpop(overlay, words, None)).with(FETCHES_MANY),
    LIST.write("lpop", -2, ONE, |overlay, words| pop(overlay, words, Left)).with(FAST | BOUNDED | COUNTED),
    LIST.read("lpos", -3, ONE, lpos).with(FETCHES_MANY),
    LIST.write("lpush", -3, ONE, |overlay, words| push(overlay, words, Left, true)).with(FAST | BOUNDED | GROWS),
    LIST.write("lpushx", -3, ONE, |overlay, words| push(overlay, words, Left, false)).with(FAST | BOUNDED | GROWS),
    LIST.read("lrange", 4, ONE, lrange).with(BOUNDED | FETCHES_MANY),
    LIST.write("lrem", 4, ONE, lrem),
    LIST.write("lset", 4, ONE, lset).with(BOUNDED | GROWS),
    LIST.write("ltrim", 4, ONE, ltrim).with(BOUNDED),
    LIST.write("rpop", -2, ONE, |overlay, words| pop(overlay, words, Right)).with(FAST | BOUNDED | COUNTED),
    LIST.write("rpoplpush", 3, TWO, |overlay, words| move_one(overlay, words, [Right, Left], None)).with(GROWS | FETCHES),
    LIST.write("rpush", -3, ONE, |overlay, words| push(overlay, words, Right, true)).with(FAST | BOUNDED | GROWS),
    LIST.write("rpushx", -3, ONE, |overlay, words| push(overlay, words, Right, false)).with(FAST | BOUNDED | GROWS),
];

/// The name of the command, and of its event.
#[inline]
fn push_name(end: End) -> &'static str {
    if end == Left { "lpush" } else { "rpush" }
}

#[inline]
fn pop_name(end: End) -> &'static str {
    if end == Left { "lpop" } else { "rpop" }
}

#[inline]
fn push(overlay: &mut Overlay<'_, '_>, words: &[Bytes], end: End, creates: bool) -> CallResult {
    let push = |list: &mut List| {
        if creates || list.len() > 0 {
            words[1..].iter().for_each(|element| list.push(end, element));
        }
        list.len()
    };
    Ok(overlay.edit(&words[0], push_name(end), push)?.into())
}

#[inline]
fn pop(overlay: &mut Overlay<'_, '_>, words: &[Bytes], end: End) -> CallResult {
    match words {
        [key] => pop_one(overlay, key, end),
        [key, count] => pop_many(overlay, key, end, not_negative(count)?),
        _ => Err(Value::wrong_arity(pop_name(end)).into()),
    }
}

#[inline]
fn pop_one(overlay: &mut Overlay<'_, '_>, key: &Bytes, end: End) -> CallResult {
    Ok(overlay.edit(key, pop_name(end), |list: &mut List| list.pop(end))?.into())
}

fn pop_many(overlay: &mut Overlay<'_, '_>, key: &Bytes, end: End, count: usize) -> CallResult {
    let Some(list) = overlay.collection::<List>(key)? else { return Ok(Value::NullArray) };
    let ranks = end.ranks(list.len(), count);
    let popped = gather(overlay, end.walk(list.range(ranks.clone())).map(Value::Bulk))?;
    drop(list);
    overlay.edit(key, pop_name(end), |list: &mut List| list.remove(ranks))?;
    Ok(Value::Array(popped))
}

fn bpop(overlay: &mut Overlay<'_, '_>, words: &[Bytes], end: End) -> CallResult {
    let (keys, timeout) = words.split_at(words.len() - 1);
    timeout_in_seconds(&timeout[0])?;
    pops::from_first(overlay, (keys, Kind::List), |overlay, key| {
        Ok(vec![pop_one(overlay, key, end)?])
    })
}

fn lmpop(overlay: &mut Overlay<'_, '_>, words: &[Bytes], timeout: Option<&Bytes>) -> CallResult {
    let (keys, end, count) = pops::many(words, ENDS)?;
    timeout.map(|word| timeout_in_seconds(word)).transpose()?;
    pops::from_first(overlay, (keys, Kind::List), |overlay, key| {
        Ok(vec![pop_many(overlay, key, end, count)?])
    })
}

fn lmove(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let ends = [pops::end(&words[2], ENDS)?, pops::end(&words[3], ENDS)?];
    move_one(overlay, words, ends, words.get(4))
}

fn move_one(
    overlay: &mut Overlay<'_, '_>,
    keys: &[Bytes],
    [from, to]: [End; 2],
    timeout: Option<&Bytes>,
) -> CallResult {
    timeout.map(|word| timeout_in_seconds(word)).transpose()?;
    let peek = |list: List| list.range(from.ranks(list.len(), 1)).next();
    let Some(element) = peek(overlay.read(&keys[0])?) else { return Ok(Value::Null) };
    // In this order a list that is both keys is never empty, and so keeps its deadline.
    overlay.edit(&keys[1], push_name(to), |list: &mut List| list.push(to, &element))?;
    overlay
        .edit(&keys[0], pop_name(from), |list: &mut List| list.remove(from.ranks(list.len(), 1)))?;
    Ok(element.into())
}

fn lrange(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let indexes = [integer(&words[1])?, integer(&words[2])?];
    let list: List = overlay.read(&words[0])?;
    let ranks = ranks_between(list.len(), indexes);
    Source::List(list).list(overlay, ranks, Left)
}

fn ltrim(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let indexes = [integer(&words[1])?, integer(&words[2])?];
    overlay.edit(&words[0], "ltrim", |list: &mut List| {
        list.keep(ranks_between(list.len(), indexes))
    })?;
    Ok(Value::OK)
}

/// The rank that an index stands for. A negative one counts from the right.
fn rank_of(list: &List, index: &[u8]) -> Result<Option<usize>, Value> {
    Ok(ranks_between(list.len(), [integer(index)?; 2]).next())
}

fn lindex(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let Some(list) = overlay.collection::<List>(&words[0])? else { return Ok(Value::Null) };
    Ok(rank_of(&list, &words[1])?.and_then(|rank| list.range(rank..rank + 1).next()).into())
}

fn lset(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    overlay.edit(&words[0], "lset", |list: &mut List| {
        if list.len() == 0 {
            Err(Value::error("no such key"))?;
        }
        let rank = rank_of(list, &words[1])?.ok_or_else(|| Value::error("index out of range"))?;
        list.set(rank, &words[2]);
        Ok(Value::OK)
    })?
}

/// The ranks of up to `count` of `element` in the list of `key`, among the `looks` elements at one `end`.
fn search(
    overlay: &Overlay<'_, '_>,
    (key, element): (&[u8], &[u8]),
    (end, looks): (End, usize),
    count: usize,
) -> Result<Vec<usize>, Failure> {
    let (list, mut ranks) = (overlay.read::<List>(key)?, Vec::new());
    for (rank, is_equal) in end.walk(list.compare(element)).take(looks) {
        overlay.spend(PASS_STEPS + element.len() / 64)?;
        ranks.extend(is_equal.then_some(rank));
        if ranks.len() == count {
            break;
        }
    }
    Ok(ranks)
}

fn linsert(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let side = pops::end(&words[1], ["before", "after"])?;
    let Some(&rank) = search(overlay, (&words[0], &words[2]), (Left, usize::MAX), 1)?.first()
    else {
        return Ok(Value::Integer(if overlay.contains(&words[0])? { -1 } else { 0 }));
    };
    let insert = |list: &mut List| {
        list.insert(rank + usize::from(side == Right), &words[3]);
        list.len()
    };
    Ok(overlay.edit(&words[0], "linsert", insert)?.into())
}

/// A count whose sign gives the end to start from.
fn directed(count: i64) -> (End, usize) {
    (if count < 0 { Right } else { Left }, count.unsigned_abs() as usize)
}

fn unless_zero(count: usize) -> usize {
    if count == 0 { usize::MAX } else { count }
}

fn lrem(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (end, count) = directed(integer(&words[1])?);
    let mut ranks = search(overlay, (&words[0], &words[2]), (end, usize::MAX), unless_zero(count))?;
    ranks.sort_unstable();
    let runs = || ranks.chunk_by(|rank, next| rank + 1 == *next);
    overlay.spend(runs().count() * SEARCH_STEPS)?;
    let remove =
        |list: &mut List| runs().rev().for_each(|run| list.remove(run[0]..run[0] + run.len()));
    overlay.edit(&words[0], "lrem", remove)?;
    Ok(ranks.len().into())
}

fn lpos(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (mut first, mut count, mut looks) = (1, None, 0);
    for option in words[2..].chunks(2) {
        match (&*keyword(&option[0]), option.get(1)) {
            (b"rank", Some(word)) => first = first_match(word)?,
            (b"count", Some(word)) => count = Some(at_least(0, word, "COUNT can't be negative")?),
            (b"maxlen", Some(word)) => looks = at_least(0, word, "MAXLEN can't be negative")?,
            _ => Err(Value::syntax_error())?,
        }
    }
    let (end, first) = directed(first);
    let wanted = count.map_or(1, unless_zero).saturating_add(first - 1);
    let ranks = search(overlay, (&words[0], &words[1]), (end, unless_zero(looks)), wanted)?;
    let mut ranks = ranks.into_iter().skip(first - 1).map(Value::from);
    Ok(match count {
        Some(_) => Value::Array(gather(overlay, ranks)?),
        None => ranks.next().unwrap_or(Value::Null),
    })
}

fn first_match(word: &[u8]) -> Result<i64, CallError> {
    match integer_in(word, -i64::MAX..=i64::MAX)? {
        0 => Err(Value::error(
            "RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use \
             negative to start from the end of the list",
        ))?,
        rank => Ok(rank),
    }
}
