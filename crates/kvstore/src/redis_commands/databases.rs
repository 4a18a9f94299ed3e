//! The commands that name a database.

use serde::{Deserialize, Serialize};

use super::spec::{DANGEROUS, FAST, Family, Keys, ONE, Spec};
use super::value::Value;
use super::{CallResult, integer_in, keys, parse_integer};
use crate::Bytes;
use crate::store::overlay::{Class, Overlay};
use crate::store::{Failure, memory};

const KEYSPACE: Family = Family::new("keyspace");

pub(super) const COMMANDS: &[Spec] = &[
    KEYSPACE.write("move", 3, ONE, move_key).with(FAST),
    KEYSPACE.write("swapdb", 3, Keys::Whole, swapdb).with(FAST | DANGEROUS),
];

/// What `INFO` says of the store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Census {
    pub(crate) used_bytes: u64,
    pub(crate) limit_bytes: u64,
    /// Those that have keys.
    pub(crate) databases: Vec<DatabaseCensus>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DatabaseCensus {
    pub(crate) number: u8,
    pub(crate) keys: usize,
    pub(crate) deadlines: usize,
}

/// The number in `word`, if it is that of one of so many `databases`.
pub(crate) fn parse_database(word: &[u8], databases: u8) -> Result<u8, Value> {
    check_range(integer_in(word, i32::MIN.into()..=i32::MAX.into())?, databases)
}

pub(super) fn check_range(number: i64, databases: u8) -> Result<u8, Value> {
    let number = u8::try_from(number).ok().filter(|&number| number < databases);
    number.ok_or_else(|| Value::error("DB index is out of range"))
}

fn move_key(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (key, database) = (&words[0], parse_database(&words[1], overlay.databases())?);
    if database == overlay.database() {
        Err(Value::error("source and destination objects are the same"))?;
    }
    let is_moved = keys::copy_key(overlay, key, (database, key), false)? && overlay.remove(key)?;
    if is_moved {
        overlay.notify(Class::Generic, "move_from", key);
        overlay.within(database, |overlay| overlay.notify(Class::Generic, "move_to", key));
    }
    Ok(is_moved.into())
}

fn swapdb(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let parse = |word: &Bytes, which| {
        let number = parse_integer(word).filter(|&number| i32::try_from(number).is_ok());
        number.ok_or_else(|| Value::error(format!("invalid {which} DB index")))
    };
    let (one, other) = (parse(&words[0], "first")?, parse(&words[1], "second")?);
    overlay.swap(check_range(one, overlay.databases())?, check_range(other, overlay.databases())?);
    Ok(Value::OK)
}

pub(super) fn take_census(overlay: &mut Overlay<'_, '_>) -> Result<Census, Failure> {
    let mut databases = Vec::new();
    for number in 0..overlay.databases() {
        overlay.select(number);
        if let keys @ 1.. = overlay.len()? {
            databases.push(DatabaseCensus {
                number,
                keys,
                deadlines: overlay.count_stored_deadlines()?,
            });
        }
    }
    let (used_bytes, limit_bytes) =
        (memory::used(overlay.state)?, overlay.state.shared().memory_limit);
    Ok(Census { used_bytes, limit_bytes, databases })
}
