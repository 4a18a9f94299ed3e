//! The commands on sets.

use super::elements::{Scan, draw, gather, search_steps, store};
use super::listing::Source;
use super::spec::{ALL, BOUNDED, FAST, FETCHES, FETCHES_MANY, Family, GROWS, Keys, ONE, Spec, TWO};
use super::value::Value;
use super::{CallError, CallResult, at_least, integer_in, keyword, not_negative};
use crate::Bytes;
use crate::collection::{Kind, Set};
use crate::store::Failure;
use crate::store::overlay::Overlay;

const SET: Family = Family::of_collections("set");

#[rustfmt::skip]
pub(super) const COMMANDS: &[Spec] = &[
    SET.write("sadd", -3, ONE, sadd).with(FAST | BOUNDED | GROWS),
    SET.read("scard", 2, ONE, |overlay, words| Ok(overlay.read::<Set>(&words[0])?.len().into())).with(FAST | BOUNDED),
    SET.read("sdiff", -2, ALL, |overlay, keys| members(overlay, difference(overlay, keys)?)).with(FETCHES_MANY),
    SET.write("sdiffstore", -3, ALL, |overlay, keys| store(overlay, &keys[0], difference(overlay, &keys[1..])?, "sdiffstore")).with(GROWS),
    SET.read("sinter", -2, ALL, |overlay, keys| members(overlay, intersection(overlay, keys, 0)?)).with(FETCHES_MANY),
    SET.read("sintercard", -3, Keys::counted(0), sintercard),
    SET.write("sinterstore", -3, ALL, |overlay, keys| store(overlay, &keys[0], intersection(overlay, &keys[1..], 0)?, "sinterstore")).with(GROWS),
    SET.read("sismember", 3, ONE, |overlay, words| Ok(overlay.read::<Set>(&words[0])?.contains(&words[1]).into())).with(FAST | BOUNDED),
    SET.read("smembers", 2, ONE, |overlay, words| members(overlay, overlay.read(&words[0])?)).with(BOUNDED | FETCHES_MANY),
    SET.read("smismember", -3, ONE, smismember).with(FAST | BOUNDED | FETCHES),
    SET.write("smove", 4, TWO, smove).with(FAST),
    SET.write("spop", -2, ONE, spop).with(FAST | FETCHES_MANY),
    SET.read("srandmember", -2, ONE, srandmember).with(FETCHES_MANY),
    SET.write("srem", -3, ONE, srem).with(FAST | BOUNDED),
    SET.read("sscan", -3, ONE, sscan).with(FETCHES_MANY),
    SET.read("sunion", -2, ALL, |overlay, keys| members(overlay, union(overlay, keys)?.0)).with(FETCHES_MANY),
    SET.write("sunionstore", -3, ALL, sunionstore).with(GROWS),
];

fn sadd(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let add = |set: &mut Set| words[1..].iter().filter(|member| set.insert(member)).count();
    Ok(overlay.edit(&words[0], "sadd", add)?.into())
}

fn srem(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let remove = |set: &mut Set| words[1..].iter().filter(|member| set.remove(member)).count();
    Ok(overlay.edit(&words[0], "srem", remove)?.into())
}

fn members(overlay: &Overlay<'_, '_>, set: Set) -> CallResult {
    Source::Set(set).list_all(overlay)
}

fn smismember(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let set: Set = overlay.read(&words[0])?;
    Ok(Value::Array(words[1..].iter().map(|member| set.contains(member).into()).collect()))
}

fn smove(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (from, to, member) = (&words[0], &words[1], &words[2]);
    let Some(is_member) = overlay.collection(from)?.map(|set: Set| set.contains(member)) else {
        return Ok(false.into());
    };
    overlay.outline_of(to, Kind::Set)?;
    if is_member && from != to {
        overlay.edit(from, "srem", |set: &mut Set| set.remove(member))?;
        overlay.edit(to, "sadd", |set: &mut Set| set.insert(member))?;
    }
    Ok(is_member.into())
}

/// Draws ranks as [`draw`] does, and gives their members too.
fn draw_members(
    overlay: &mut Overlay<'_, '_>,
    key: &[u8],
    count: i64,
) -> Result<(Vec<usize>, Vec<Value>), Failure> {
    let set: Set = overlay.read(key)?;
    let ranks = draw(overlay, set.len(), count)?;
    let members =
        gather(overlay, ranks.iter().flat_map(|&rank| set.range(rank..rank + 1)).map(Value::Bulk))?;
    Ok((ranks, members))
}

fn srandmember(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    Ok(match words {
        [key] => draw_members(overlay, key, 1)?.1.pop().unwrap_or(Value::Null),
        [key, count] => {
            Value::Array(draw_members(overlay, key, integer_in(count, -i64::MAX..=i64::MAX)?)?.1)
        }
        _ => Value::syntax_error(),
    })
}

fn spop(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let count = match words {
        [_] => None,
        [_, count] => Some(not_negative(count)? as i64),
        _ => Err(Value::syntax_error())?,
    };
    let (ranks, mut members) = draw_members(overlay, &words[0], count.unwrap_or(1))?;
    overlay.edit(&words[0], "spop", |set: &mut Set| {
        ranks.iter().rev().for_each(|&rank| set.remove_at(rank))
    })?;
    Ok(if count.is_some() { Value::Set(members) } else { members.pop().unwrap_or(Value::Null) })
}

fn sscan(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (scan, set) = Scan::open::<Set>(overlay, words)?;
    let (ranks, next) = set.page(scan.cursor, scan.count);
    scan.reply(overlay, set.range(ranks).map(|member| (member, None)), next)
}

fn read_all(overlay: &Overlay<'_, '_>, keys: &[Bytes]) -> Result<Vec<Set>, Failure> {
    keys.iter().map(|key| overlay.read(key)).collect()
}

fn sunionstore(overlay: &mut Overlay<'_, '_>, keys: &[Bytes]) -> CallResult {
    let (union, added) = union(overlay, &keys[1..])?;
    let len = store(overlay, &keys[0], union, "sunionstore")?;
    overlay.count_copied(added)?;
    Ok(len)
}

/// Gives also how many members it has added to the largest set.
fn union(overlay: &Overlay<'_, '_>, keys: &[Bytes]) -> Result<(Set, usize), Failure> {
    let mut sets = read_all(overlay, keys)?;
    sets.sort_by_key(Set::len);
    // The largest is shared, and not copied.
    let (mut union, mut added) = (sets.pop().unwrap_or_default(), 0);
    for member in sets.iter().flat_map(Set::iter) {
        overlay.spend(search_steps(&member))?;
        added += usize::from(union.insert(&member));
    }
    Ok((union, added))
}

/// Of up to `limit` members, unless that is zero.
fn intersection(overlay: &Overlay<'_, '_>, keys: &[Bytes], limit: usize) -> Result<Set, Failure> {
    let mut sets = read_all(overlay, keys)?;
    sets.sort_by_key(Set::len);
    select(overlay, &sets, true, limit)
}

fn difference(overlay: &Overlay<'_, '_>, keys: &[Bytes]) -> Result<Set, Failure> {
    select(overlay, &read_all(overlay, keys)?, false, 0)
}

/// The members of the first set that are in all of the others, or else in none.
fn select(
    overlay: &Overlay<'_, '_>,
    sets: &[Set],
    is_in_all: bool,
    limit: usize,
) -> Result<Set, Failure> {
    let mut selected = Set::default();
    for member in sets[0].iter() {
        let passed = sets[1..].iter().take_while(|set| set.contains(&member) == is_in_all).count();
        overlay.spend((passed + 1) * search_steps(&member))?;
        if passed + 1 == sets.len() && selected.insert(&member) && selected.len() == limit {
            break;
        }
    }
    Ok(selected)
}

fn sintercard(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let count = at_least(1, &words[0], "numkeys should be greater than 0")?;
    let too_few = || Value::error("Number of keys can't be greater than number of args");
    let (keys, options) = words[1..].split_at_checked(count).ok_or_else(too_few)?;
    Ok(intersection(overlay, keys, limit(options)?)?.len().into())
}

/// The option of `SINTERCARD` and `ZINTERCARD`.
pub(super) fn limit(options: &[Bytes]) -> Result<usize, CallError> {
    options.chunks(2).try_fold(0, |_, option| match (&*keyword(&option[0]), option.get(1)) {
        (b"limit", Some(word)) => Ok(at_least(0, word, "LIMIT can't be negative")?),
        _ => Err(Value::syntax_error().into()),
    })
}
