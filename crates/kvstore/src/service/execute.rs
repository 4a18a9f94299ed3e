//! What each command does, in either layout.
//!
//! Every write has one shape: check the limits, look, charge the memory, and only then change an
//! entry. So a command that is refused, or has to run again in all groups, has changed nothing
//! that anyone can see.

use psmr_runtime::Abort;

use super::transaction;
use crate::limits::{RANGE_ENTRIES_MAX, REPLY_BYTES_MAX, in_reply};
use crate::store::hash::Hashed;
use crate::store::memory::{self, change};
use crate::store::overlay::Overlay;
use crate::store::{Failure, State, check_key, check_value, expiry};
use crate::{Bytes, Command, Error, Reply, Settings};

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
pub(crate) fn execute(
    command: &Command,
    state: &mut State<'_>,
    settings: Settings,
) -> ServiceResult {
    let (key, change) = match command {
        Command::Insert { key, value } => (key, Write::Insert(value)),
        Command::Update { key, value } => (key, Write::Update(value)),
        Command::Put { key, value } => (key, Write::Put(value)),
        Command::Delete { key } => (key, Write::Delete),
        Command::Read { key } => return service_result(read(state, settings, key)),
        Command::Range { from, to, limit } => {
            return service_result(range(
                &Overlay::new(state, settings),
                from,
                to.as_ref(),
                *limit,
            ));
        }
        Command::Transaction(steps) => {
            return service_result(transaction::execute(Overlay::new(state, settings), steps));
        }
        Command::Redis(request) => {
            return service_result(request.execute(state, settings).map(Reply::Redis));
        }
        Command::Usage => {
            let (used, limit) = (memory::used(state)?, state.shared().memory_limit);
            return Ok(Ok(Reply::Usage { used, limit }));
        }
        Command::SetMemoryLimit { bytes } => {
            return service_result(memory::set_limit(state, *bytes).map(|()| Reply::Done));
        }
    };
    service_result(write(state, settings, key, change))
}

#[inline(always)]
fn read(state: &State<'_>, settings: Settings, key: &[u8]) -> Result<Reply, Failure> {
    check_key(key)?;
    let key = Hashed::declared(key, state);
    let value = settings.layout.get(state, key)?.ok_or(Error::NotFound)?;
    if expiry::has_passed(state, expiry::deadline(state, key)?)? {
        return Err(Error::NotFound.into());
    }
    Ok(Reply::Value(value))
}

/// A change to one key, which needs no [`Overlay`] and allocates nothing of its own.
#[derive(Clone, Copy)]
enum Write<'a> {
    Insert(&'a Bytes),
    Update(&'a Bytes),
    Put(&'a Bytes),
    Delete,
}

#[inline(always)]
fn write(
    state: &mut State<'_>,
    settings: Settings,
    key: &[u8],
    write: Write<'_>,
) -> Result<Reply, Failure> {
    check_key(key)?;
    if let Write::Insert(value) | Write::Update(value) | Write::Put(value) = write {
        check_value(value)?;
    }
    let key = Hashed::declared(key, state);
    let partition = state.partition(key.hash)?;
    let is_plain = partition.deadlines.is_empty() && partition.watches.is_empty();
    if !is_plain && expiry::has_passed(state, expiry::deadline(state, key)?)? {
        match write {
            Write::Insert(_) | Write::Put(_) => expiry::reclaim(state, settings, key)?,
            // In the shared layout, an update lacks the access that it takes to remove a key.
            Write::Update(_) | Write::Delete => Err(Error::NotFound)?,
        }
    }
    match write {
        Write::Insert(_) if settings.layout.get(state, key)?.is_some() => Err(Error::Exists)?,
        Write::Insert(value) => change(state, settings, key, None, Some(value))?,
        Write::Update(value) => overwrite(state, settings, key, value, false)?,
        Write::Put(value) => overwrite(state, settings, key, value, true)?,
        Write::Delete => {
            let old = settings.layout.get(state, key)?.ok_or(Error::NotFound)?;
            change(state, settings, key, Some(old.len()), None)?;
        }
    }
    if !is_plain {
        let partition = state.partition_mut(key.hash)?;
        partition.watches.note_change(key.bytes);
        if !matches!(write, Write::Update(_)) {
            partition.deadlines.set(key.bytes, None);
        }
    }
    Ok(Reply::Done)
}

#[inline]
fn overwrite(
    state: &mut State<'_>,
    settings: Settings,
    key: Hashed<'_>,
    value: &Bytes,
    may_insert: bool,
) -> Result<(), Failure> {
    // A value of the same length has nothing to charge, and is done in one descent.
    match settings.layout.replace_if(state, key, value, |old_len| old_len == value.len())? {
        Some(old_len) if old_len == value.len() => Ok(()),
        None if !may_insert => Err(Error::NotFound.into()),
        old_len => change(state, settings, key, old_len, Some(value)),
    }
}

fn range(
    overlay: &Overlay<'_, '_>,
    from: &[u8],
    to: Option<&Bytes>,
    limit: u32,
) -> Result<Reply, Failure> {
    let limit = RANGE_ENTRIES_MAX.min(limit as usize);
    let (mut entries, mut reply_bytes) = (Vec::new(), 0);
    for (key, value) in overlay.iter_from(from)? {
        if to.is_some_and(|to| key >= *to) {
            break;
        }
        reply_bytes += in_reply(key.len()) + in_reply(value.len());
        if entries.len() == limit || reply_bytes > REPLY_BYTES_MAX {
            return Ok(Reply::Range { entries, more: true });
        }
        entries.push((key, value));
    }
    Ok(Reply::Range { entries, more: false })
}
