//! The commands that name a database.

use super::spec::{DANGEROUS, FAST, Family, Keys, ONE, Spec};
use super::value::Value;
use super::{CallResult, integer_in, keys, parse_integer};
use crate::Bytes;
use crate::store::Failure;
use crate::store::overlay::{Class, Overlay};

const KEYSPACE: Family = Family::new("keyspace");

pub(super) const COMMANDS: &[Spec] = &[
    KEYSPACE.write("move", 3, ONE, move_key).with(FAST),
    KEYSPACE.write("swapdb", 3, Keys::Whole, swapdb).with(FAST | DANGEROUS),
];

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

/// The lines of `INFO keyspace`, between spaces.
pub(super) fn describe(overlay: &mut Overlay<'_, '_>) -> Result<String, Failure> {
    let mut lines = Vec::new();
    for database in 0..overlay.databases() {
        overlay.select(database);
        if let keys @ 1.. = overlay.len()? {
            let expires = overlay.count_stored_deadlines()?;
            lines.push(format!("db{database}:keys={keys},expires={expires},avg_ttl=0"));
        }
    }
    Ok(lines.join(" "))
}
