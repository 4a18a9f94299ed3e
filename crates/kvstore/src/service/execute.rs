//! What each command does, in either layout.
//!
//! Every write has one shape: check the limits, look, charge the memory, and only then change an
//! entry. So a command that is refused, or has to run again in all groups, has changed nothing
//! that anyone can see.

use psmr_runtime::Abort;

use super::transaction;
use crate::collection::Kind;
use crate::limits::{
    PAGE_BYTES_MAX, RANGE_ENTRIES_MAX, RANGE_SKIPS_MAX, in_reply, value_bytes_max,
};
use crate::store::channels::Class;
use crate::store::events::notify;
use crate::store::hash::Hashed;
use crate::store::layout::{Replaced, WholeStore};
use crate::store::overlay::Overlay;
use crate::store::write::Write;
use crate::store::{Failure, State, check_key, check_value, expiry, memory, watch};
use crate::{Bytes, Command, Error, Layout, Reply};

type ServiceResult = Result<Result<Reply, Error>, Abort>;

/// Each command calls this for itself, so that its reply is built in place and never moved.
#[inline(always)]
fn service_result(result: Result<Reply, Failure>) -> ServiceResult {
    match result {
        Ok(reply) => Ok(Ok(reply)),
        Err(Failure::Refused(error)) => Ok(Err(error)),
        Err(Failure::Aborted(abort)) => Err(abort),
    }
}

#[inline]
pub(crate) fn execute(command: &Command, state: &mut State<'_>, layout: Layout) -> ServiceResult {
    let done = match command {
        Command::Insert { key, value } => insert(state, layout, key, value),
        Command::Update { key, value } => overwrite(state, layout, (key, value), false),
        Command::Put { key, value } => overwrite(state, layout, (key, value), true),
        Command::Delete { key } => delete(state, layout, key),
        Command::Read { key } => return service_result(read(state, layout, key)),
        Command::Range { from, to, limit } => {
            return service_result(range(
                &WholeStore::new(state, layout, 0)?,
                from,
                to.as_ref(),
                *limit,
            ));
        }
        Command::Transaction(steps) => {
            return service_result(transaction::execute(Overlay::new(state, layout), steps));
        }
        Command::Redis(request) => {
            return service_result(request.execute(state, layout).map(Reply::Redis));
        }
        Command::Usage => {
            let (used, limit) = (memory::used(state)?, state.shared().memory_limit);
            return Ok(Ok(Reply::Usage { used, limit }));
        }
        Command::SetMemoryLimit { bytes } => memory::set_limit(state, *bytes),
    };
    service_result(done.map(|()| Reply::Done))
}

#[inline(always)]
fn read(state: &State<'_>, layout: Layout, key: &[u8]) -> Result<Reply, Failure> {
    check_key(key)?;
    let entry = layout.get(state, Hashed::declared(key, state))?.ok_or(Error::NotFound)?;
    if expiry::has_passed(state, entry.deadline_ms)? {
        return Err(Error::NotFound.into());
    } else if !entry.is_string {
        return Err(Error::WrongType.into());
    }
    Ok(Reply::Value(entry.value))
}

fn insert(state: &mut State<'_>, layout: Layout, key: &[u8], value: &Bytes) -> Result<(), Failure> {
    check_key(key).and(check_value(value, value_bytes_max(state.version())))?;
    let key = Hashed::declared(key, state);
    match layout.outline(state, key)? {
        Some(old) if expiry::has_passed(state, old.deadline_ms)? => {
            expiry::reclaim(state, layout, key)?
        }
        Some(_) => Err(Error::Exists)?,
        None => {}
    }
    memory::write(state, layout, key, None, Write::Put(value, None))?;
    notify(state, Class::New, "new", key)?;
    notify(state, Class::Of(Kind::String), "set", key)?;
    Ok(watch::note_change(state, key)?)
}

fn delete(state: &mut State<'_>, layout: Layout, key: &[u8]) -> Result<(), Failure> {
    check_key(key)?;
    let key = Hashed::declared(key, state);
    let old = layout.outline(state, key)?.ok_or(Error::NotFound)?;
    if expiry::has_passed(state, old.deadline_ms)? {
        return Err(Error::NotFound.into());
    }
    memory::write(state, layout, key, Some(old), Write::Remove)?;
    notify(state, Class::Generic, "del", key)?;
    Ok(watch::note_change(state, key)?)
}

/// A put, or else an update, which keeps the deadline.
#[inline(always)]
fn overwrite(
    state: &mut State<'_>,
    layout: Layout,
    (key, value): (&[u8], &Bytes),
    is_put: bool,
) -> Result<(), Failure> {
    check_key(key)?;
    check_value(value, value_bytes_max(state.version()))?;
    let (key, now_ms) = (Hashed::declared(key, state), expiry::now_ms(state)?);
    let new_deadline = |old_ms: Option<u64>| {
        old_ms.is_none_or(|at_ms| at_ms >= now_ms).then_some(old_ms.filter(|_| !is_put))
    };
    if let Replaced::Not(old) = layout.replace(state, (key, value), new_deadline)? {
        match old.and_then(|old| new_deadline(old.deadline_ms)) {
            Some(_) if !is_put && old.is_some_and(|old| old.kind != Kind::String) => {
                Err(Error::WrongType)?
            }
            Some(at_ms) => memory::write(state, layout, key, old, Write::Put(value, at_ms))?,
            // In the shared layout, an update lacks the access that it takes to remove a key.
            None if !is_put => Err(Error::NotFound)?,
            None => {
                if old.is_some() {
                    expiry::reclaim(state, layout, key)?;
                }
                memory::write(state, layout, key, None, Write::Put(value, None))?;
                notify(state, Class::New, "new", key)?;
            }
        }
    }
    notify(state, Class::Of(Kind::String), "set", key)?;
    Ok(watch::note_change(state, key)?)
}

fn range(
    store: &WholeStore<'_>,
    from: &[u8],
    to: Option<&Bytes>,
    limit: u32,
) -> Result<Reply, Failure> {
    let limit = RANGE_ENTRIES_MAX.min(limit as usize);
    let (mut entries, mut reply_bytes, mut skips) = (Vec::new(), 0, 0);
    for (key, place) in store.entries_from(from).take_while(|(key, _)| to.is_none_or(|to| key < to))
    {
        skips += usize::from(!place.entry().is_string());
        if skips > RANGE_SKIPS_MAX {
            return match entries.is_empty() {
                true => Err(Error::RangeInterrupted { next: key[..].into() }.into()),
                false => Ok(Reply::Range { entries, more: true }),
            };
        }
        let value = (!store.has_expired(place)).then(|| store.value(&key, place));
        let Some(value) = value.flatten() else { continue };
        reply_bytes += in_reply(key.len()) + in_reply(value.len());
        if entries.len() == limit || reply_bytes > PAGE_BYTES_MAX && !entries.is_empty() {
            return Ok(Reply::Range { entries, more: true });
        }
        entries.push((key, value));
    }
    Ok(Reply::Range { entries, more: false })
}
