//! The commands on hashes.

use super::elements::{Scan, draw, gather, random_count};
use super::listing::Source;
use super::spec::{BOUNDED, FAST, FETCHES, FETCHES_MANY, Family, GROWS, ONE, Spec};
use super::strings::pairs;
use super::value::Value;
use super::{CallResult, float, integer, parse_integer};
use crate::Bytes;
use crate::collection::Hash;
use crate::store::overlay::Overlay;

const HASH: Family = Family::of_collections("hash");

#[rustfmt::skip]
pub(super) const COMMANDS: &[Spec] = &[
    HASH.write("hdel", -3, ONE, hdel).with(FAST | BOUNDED),
    HASH.read("hexists", 3, ONE, |overlay, words| field(overlay, words, |it| it.is_some().into())).with(FAST | BOUNDED),
    HASH.read("hget", 3, ONE, |overlay, words| field(overlay, words, |it| it.into())).with(FAST | BOUNDED | FETCHES),
    HASH.read("hgetall", 2, ONE, hgetall).with(BOUNDED | FETCHES_MANY),
    HASH.write("hincrby", 4, ONE, hincrby).with(FAST | BOUNDED | GROWS),
    HASH.write("hincrbyfloat", 4, ONE, hincrbyfloat).with(FAST | GROWS),
    HASH.read("hkeys", 2, ONE, hkeys).with(BOUNDED | FETCHES_MANY),
    HASH.read("hlen", 2, ONE, |overlay, words| Ok(overlay.read::<Hash>(&words[0])?.len().into())).with(FAST | BOUNDED),
    HASH.read("hmget", -3, ONE, hmget).with(FAST | BOUNDED | FETCHES),
    HASH.write("hmset", -4, ONE, |overlay, words| hset(overlay, words, "hmset").map(|_| Value::OK)).with(FAST | BOUNDED | GROWS),
    HASH.read("hrandfield", -2, ONE, hrandfield).with(FETCHES_MANY),
    HASH.read("hscan", -3, ONE, hscan).with(FETCHES_MANY),
    HASH.write("hset", -4, ONE, |overlay, words| hset(overlay, words, "hset")).with(FAST | BOUNDED | GROWS),
    HASH.write("hsetnx", 4, ONE, hsetnx).with(FAST | BOUNDED | GROWS),
    HASH.read("hstrlen", 3, ONE, |overlay, words| field(overlay, words, |it| it.map_or(0, <[u8]>::len).into())).with(FAST | BOUNDED),
    HASH.read("hvals", 2, ONE, hvals).with(BOUNDED | FETCHES_MANY),
];

fn field(
    overlay: &Overlay<'_, '_>,
    words: &[Bytes],
    reply: fn(Option<&[u8]>) -> Value,
) -> CallResult {
    Ok(reply(overlay.read::<Hash>(&words[0])?.get(&words[1])))
}

fn hmget(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let hash: Hash = overlay.read(&words[0])?;
    Ok(Value::Array(gather(overlay, words[1..].iter().map(|field| hash.get(field).into()))?))
}

fn hgetall(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    Source::Hash(overlay.read(&words[0])?).list_all(overlay)
}

fn hkeys(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    Source::Fields(overlay.read(&words[0])?).list_all(overlay)
}

fn hvals(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    Source::Values(overlay.read(&words[0])?).list_all(overlay)
}

#[inline]
fn hset(overlay: &mut Overlay<'_, '_>, words: &[Bytes], name: &str) -> CallResult {
    let pairs = pairs(&words[1..], name)?;
    let set =
        |hash: &mut Hash| pairs.iter().filter(|[field, value]| hash.insert(field, value)).count();
    Ok(overlay.edit(&words[0], "hset", set)?.into())
}

fn hsetnx(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let set = |hash: &mut Hash| hash.get(&words[1]).is_none() && hash.insert(&words[1], &words[2]);
    Ok(overlay.edit(&words[0], "hset", set)?.into())
}

fn hdel(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let remove = |hash: &mut Hash| words[1..].iter().filter(|field| hash.remove(field)).count();
    Ok(overlay.edit(&words[0], "hdel", remove)?.into())
}

fn hincrby(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let step = integer(&words[2])?;
    overlay.edit(&words[0], "hincrby", |hash: &mut Hash| {
        let old = hash.get(&words[1]).map_or(Some(0), parse_integer);
        let sum =
            old.ok_or_else(|| Value::error("hash value is not an integer"))?.checked_add(step);
        let sum = sum.ok_or_else(|| Value::error("increment or decrement would overflow"))?;
        hash.insert(&words[1], itoa::Buffer::new().format(sum).as_bytes());
        Ok(sum.into())
    })?
}

fn hincrbyfloat(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    overlay.spend(float::SUM_STEPS)?;
    let step = float::parse(&words[2]).ok_or_else(|| Value::error("value is not a valid float"))?;
    if !rustc_apfloat::Float::is_finite(step) {
        Err(Value::error("value is NaN or Infinity"))?;
    }
    overlay.edit(&words[0], "hincrbyfloat", |hash: &mut Hash| {
        let old = float::parse(hash.get(&words[1]).unwrap_or(b"0"));
        let sum = float::add(old.ok_or_else(|| Value::error("hash value is not a float"))?, step);
        let sum = sum.ok_or_else(|| Value::error("increment would produce NaN or Infinity"))?;
        hash.insert(&words[1], sum.as_bytes());
        Ok(sum.as_str().into())
    })?
}

fn hrandfield(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let options = (words.len() > 1).then(|| random_count(&words[1..], "withvalues")).transpose()?;
    let hash: Hash = overlay.read(&words[0])?;
    let ranks = draw(overlay, hash.len(), options.map_or(1, |(count, _)| count))?;
    let mut drawn = ranks.into_iter().flat_map(|rank| hash.range(rank..rank + 1));
    Ok(match options {
        None => drawn.next().map(|(field, _)| field).into(),
        Some((_, false)) => Value::Array(gather(overlay, drawn.map(|(field, _)| field.into()))?),
        Some((_, true)) => {
            Value::Pairs(gather(overlay, drawn.map(|(field, value)| (field.into(), value.into())))?)
        }
    })
}

fn hscan(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (scan, hash) = Scan::open::<Hash>(overlay, words)?;
    let (ranks, next) = hash.page(scan.cursor, scan.count);
    scan.reply(
        overlay,
        hash.range(ranks).map(|(field, value)| (field.into(), Some(value.into()))),
        next,
    )
}
