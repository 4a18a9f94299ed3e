//! What each command does, in either layout.
//!
//! Every write has one shape: check the limits, look, charge the memory, and only then change an
//! entry. So a command that is refused, or has to run again in all groups, has changed nothing.

use psmr_runtime::Abort;

use crate::hash::Hashed;
use crate::layout::Entries;
use crate::limits::{RANGE_ENTRIES_MAX, REPLY_BYTES_MAX, check_key, check_value, in_reply};
use crate::memory::{Change, charge};
use crate::service::State;
use crate::{Bytes, Command, Error, Reply, transaction};

/// Why a command ended early.
pub(crate) enum Failure {
    /// For the client.
    Refused(Error),
    /// For the runtime.
    Aborted(Abort),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<Abort> for Failure {
    fn from(abort: Abort) -> Self {
        Self::Aborted(abort)
    }
}

#[inline]
pub(crate) fn execute<E: Entries>(
    command: &Command,
    state: &mut State<'_>,
    memory_limit: u64,
) -> Result<Reply, Failure> {
    match command {
        Command::Insert { key, value } => insert::<E>(state, checked(key)?, value, memory_limit),
        Command::Update { key, value } => update::<E>(state, checked(key)?, value, memory_limit),
        Command::Read { key } => {
            Ok(Reply::Value(E::get(state, checked(key)?)?.ok_or(Error::NotFound)?))
        }
        Command::Delete { key } => delete::<E>(state, checked(key)?, memory_limit),
        Command::Range { from, to, limit } => Ok(range::<E>(state, from, to.as_ref(), *limit)?),
        Command::Transaction(steps) => transaction::execute::<E>(state, steps, memory_limit),
    }
}

#[inline]
fn checked(key: &[u8]) -> Result<Hashed<'_>, Error> {
    check_key(key).map(|()| Hashed::new(key))
}

fn insert<E: Entries>(
    state: &mut State<'_>,
    key: Hashed<'_>,
    value: &Bytes,
    memory_limit: u64,
) -> Result<Reply, Failure> {
    check_value(value)?;
    if E::get(state, key)?.is_some() {
        return Err(Error::Exists.into());
    }
    charge(state, &[Change::of(key, None, Some(value.len()))], memory_limit)?;
    E::insert(state, key, value)?;
    Ok(Reply::Done)
}

#[inline]
fn update<E: Entries>(
    state: &mut State<'_>,
    key: Hashed<'_>,
    value: &Bytes,
    memory_limit: u64,
) -> Result<Reply, Failure> {
    check_value(value)?;
    // A value of the same length has nothing to charge, and is done in one descent.
    let len = value.len();
    let old_len = E::replace_if(state, key, value, |old_len| old_len == len)?;
    if old_len.ok_or(Error::NotFound)? != len {
        charge(state, &[Change::of(key, old_len, Some(len))], memory_limit)?;
        E::replace_if(state, key, value, |_| true)?;
    }
    Ok(Reply::Done)
}

fn delete<E: Entries>(
    state: &mut State<'_>,
    key: Hashed<'_>,
    memory_limit: u64,
) -> Result<Reply, Failure> {
    let old = E::get(state, key)?.ok_or(Error::NotFound)?;
    charge(state, &[Change::of(key, Some(old.len()), None)], memory_limit)?;
    E::remove(state, key)?;
    Ok(Reply::Done)
}

fn range<E: Entries>(
    state: &State<'_>,
    from: &[u8],
    to: Option<&Bytes>,
    limit: u32,
) -> Result<Reply, Abort> {
    let limit = RANGE_ENTRIES_MAX.min(limit as usize);
    let (mut entries, mut reply_bytes) = (Vec::new(), 0);
    for (key, value) in E::iter_from(state, from)? {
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
