//! The commands on the entries that a group has been given, and has not acknowledged.

use super::groups::{check_name, see_consumer, spend};
use super::{edit_groups, entries, ids, number, open_group};
use crate::Bytes;
use crate::collection::stream::{Group, Id, PendingEntry, Stream};
use crate::redis_commands::elements::{gather, search_steps, try_gather};
use crate::redis_commands::value::Value;
use crate::redis_commands::{CallError, CallResult, integer, keyword, parse_integer};
use crate::store::overlay::Overlay;

/// `XAUTOCLAIM` looks at so many entries for each that it is to claim.
const LOOKS_PER_CLAIM: usize = 10;
const DEFAULT_CLAIMS: usize = 100;

pub(super) fn xack(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    if overlay.read::<Stream>(&words[0])?.group(&words[1]).is_none() {
        return Ok(Value::Integer(0));
    }
    let ids = words[2..].iter().map(|word| ids::exact(word)).collect::<Result<Vec<_>, _>>()?;
    overlay.spend(xack_steps(words))?;
    let acknowledge =
        |stream: &mut Stream| ids.iter().filter(|&&id| stream.acknowledge(&words[1], id)).count();
    Ok(edit_groups(overlay, &words[0], acknowledge)?.into())
}

/// The search for each id goes through the group's name.
pub(crate) fn xack_steps(words: &[Bytes]) -> usize {
    words[2..].len() * words[1].len()
}

pub(super) fn xpending(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (idle_min_ms, rest) = match &words[2..] {
        [] => return summary(overlay, words),
        rest if !(3..=6).contains(&rest.len()) => Err(Value::syntax_error())?,
        [option, word, rest @ ..] if option.eq_ignore_ascii_case(b"idle") => {
            (integer(word)?.max(0) as u64, rest)
        }
        rest => (0, rest),
    };
    let [first, last, count, rest @ ..] = rest else { return Err(Value::syntax_error().into()) };
    let (count, ids) = (integer(count)?.max(0) as usize, ids::range(first, last)?);
    let (group, now_ms) = (&words[1], overlay.now_ms()?);
    let (stream, _) = open_group(overlay, &words[0], group, "'")?;
    let describe = |id: Id| {
        overlay.spend(search_steps(group))?;
        Ok(stream.delivery(group, id).and_then(|PendingEntry { consumer, time_ms, count }| {
            let idle_ms = Some(now_ms.saturating_sub(time_ms)).filter(|&it| it >= idle_min_ms)?;
            Some(Value::Array(vec![id.into(), consumer.into(), number(idle_ms), number(count)]))
        }))
    };
    let found = stream.pending(group, rest.first().map(|name| &**name), ids).map(describe);
    Ok(Value::Array(try_gather::<_, CallError>(found.filter_map(Result::transpose).take(count))?.0))
}

fn summary(overlay: &Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (stream, _) = open_group(overlay, &words[0], &words[1], "'")?;
    let pending = |consumer: Option<&[u8]>| stream.pending(&words[1], consumer, Id::MIN..=Id::MAX);
    let (Some(first), Some(last)) = (pending(None).next(), pending(None).next_back()) else {
        return Ok(Value::Array(vec![false.into(), Value::Null, Value::Null, Value::NullArray]));
    };
    spend(overlay, stream.consumers(&words[1]).len(), [&words[1], &[]])?;
    let counts = stream.consumers(&words[1]).filter_map(|(name, _)| {
        let count = Some(pending(Some(&name)).len()).filter(|&count| count > 0)?;
        Some(Value::Array(vec![name.into(), count.to_string().as_str().into()]))
    });
    Ok(Value::Array(vec![
        pending(None).len().into(),
        first.into(),
        last.into(),
        Value::Array(gather(overlay, counts)?),
    ]))
}

/// What `XCLAIM` and `XAUTOCLAIM` do with each entry. Their words start with the key, the group and the consumer.
struct Claim<'a> {
    words: &'a [Bytes],
    now_ms: u64,
    idle_min_ms: u64,
    /// Of the delivery.
    time_ms: u64,
    count: Option<u64>,
    /// It also takes entries that are not pending.
    forces: bool,
    gives_ids: bool,
    claimed: Vec<Id>,
    /// Those that were pending, and are no longer in the stream.
    deleted: Vec<Id>,
}

impl<'a> Claim<'a> {
    fn new(overlay: &Overlay<'_, '_>, words: &'a [Bytes], name: &str) -> Result<Self, CallError> {
        let (idle_min_ms, now_ms) =
            (argument(&words[3], "min-idle-time", name)?.max(0) as u64, overlay.now_ms()?);
        check_name(&words[2])?;
        let (count, forces, gives_ids, claimed, deleted) = Default::default();
        Ok(Self {
            words,
            now_ms,
            idle_min_ms,
            time_ms: now_ms,
            count,
            forces,
            gives_ids,
            claimed,
            deleted,
        })
    }

    /// Takes in the options of `XCLAIM`, and returns the id that the group has at least read.
    fn take_options(&mut self, options: &[Bytes]) -> Result<Id, Value> {
        let (mut options, mut last_id, now_ms) = (options.iter(), Id::MIN, self.now_ms);
        let past = |time_ms: i64| u64::try_from(time_ms).map_or(now_ms, |it| it.min(now_ms));
        while let Some(option) = options.next() {
            let unknown = || Value::error_about("Unrecognized XCLAIM option '", option, "'");
            let mut value = |name| argument(options.next().ok_or_else(unknown)?, name, "XCLAIM");
            match &*keyword(option) {
                b"force" => self.forces = true,
                b"justid" => self.gives_ids = true,
                b"idle" => {
                    self.time_ms = past((now_ms as i64).saturating_sub(value("IDLE option")?))
                }
                b"time" => self.time_ms = past(value("TIME option")?),
                b"retrycount" => self.count = value("RETRYCOUNT option")?.try_into().ok(),
                b"lastid" => last_id = ids::exact(options.next().ok_or_else(unknown)?)?,
                _ => return Err(unknown()),
            }
        }
        Ok(last_id)
    }

    fn try_entry(&mut self, overlay: &mut Overlay<'_, '_>, id: Id) -> Result<(), CallError> {
        let (group, consumer) = (&self.words[1], &self.words[2]);
        spend(overlay, 1, [group, consumer])?;
        Ok(edit_groups(overlay, &self.words[0], |stream: &mut Stream| {
            if !stream.contains(id) {
                return self.deleted.extend(stream.acknowledge(group, id).then_some(id));
            }
            let old_count = match stream.delivery(group, id) {
                Some(old) if self.now_ms.saturating_sub(old.time_ms) >= self.idle_min_ms => {
                    old.count
                }
                None if self.forces => 1,
                _ => return,
            };
            let count = self.count.unwrap_or(old_count.saturating_add((!self.gives_ids).into()));
            stream.set_delivery(
                group,
                id,
                &PendingEntry { consumer: consumer.clone(), time_ms: self.time_ms, count },
            );
            self.claimed.push(id);
        })?)
    }

    /// Gives what has been claimed.
    fn finish(&self, overlay: &mut Overlay<'_, '_>) -> CallResult {
        if !self.claimed.is_empty() {
            see_consumer(overlay, &self.words[0], [&self.words[1], &self.words[2]])?;
        }
        let (stream, ids) = (overlay.read::<Stream>(&self.words[0])?, self.claimed.iter().copied());
        match self.gives_ids {
            true => Ok(Value::Array(gather(overlay, ids.map(Value::from))?)),
            false => entries(overlay, ids.filter_map(|id| stream.get(id))),
        }
    }
}

fn argument(word: &[u8], what: &str, command: &str) -> Result<i64, Value> {
    parse_integer(word)
        .ok_or_else(|| Value::error(format!("Invalid {what} argument for {command}")))
}

pub(super) fn xclaim(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (_, group) = open_group(overlay, &words[0], &words[1], "'")?;
    let mut claim = Claim::new(overlay, words, "XCLAIM")?;
    let ids = Vec::from_iter(words[4..].iter().map_while(|word| ids::exact(word).ok()));
    let last_id = claim.take_options(&words[4 + ids.len()..])?;
    if last_id > group.last_id {
        edit_groups(overlay, &words[0], |it: &mut Stream| {
            it.set_group(&words[1], Group { last_id, ..group })
        })?;
    }
    ids.into_iter().try_for_each(|id| claim.try_entry(overlay, id))?;
    claim.finish(overlay)
}

pub(super) fn xautoclaim(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let mut claim = Claim::new(overlay, words, "XAUTOCLAIM")?;
    let (first, mut count, mut options) =
        (ids::start(&words[4])?, DEFAULT_CLAIMS, words[5..].iter());
    while let Some(option) = options.next() {
        match &*keyword(option) {
            b"justid" => claim.gives_ids = true,
            b"count" => {
                let given = parse_integer(options.next().ok_or_else(Value::syntax_error)?);
                let given = given.filter(|count| (1..=i64::MAX / 16).contains(count));
                count = given.ok_or_else(|| Value::error("COUNT must be > 0"))? as usize;
            }
            _ => Err(Value::syntax_error())?,
        }
    }
    // It goes through the stream as it was.
    let (stream, _) = open_group(overlay, &words[0], &words[1], "'")?;
    let mut pending = stream.pending(&words[1], None, first..=Id::MAX);
    for id in pending.by_ref().take(count * LOOKS_PER_CLAIM) {
        claim.try_entry(overlay, id)?;
        if claim.claimed.len() + claim.deleted.len() == count {
            break;
        }
    }
    let deleted = Value::Array(gather(overlay, claim.deleted.iter().map(|&id| id.into()))?);
    Ok(Value::Array(vec![
        pending.next().unwrap_or(Id::MIN).into(),
        claim.finish(overlay)?,
        deleted,
    ]))
}
