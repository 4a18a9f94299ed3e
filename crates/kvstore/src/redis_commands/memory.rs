//! `MEMORY`.

use super::spec::{Family, Keys, Spec};
use super::value::Value;
use super::{CallResult, integer, keyword};
use crate::Bytes;
use crate::store::overlay::Overlay;

const MEMORY: Family = Family::new("keyspace");

pub(super) const COMMANDS: &[Spec] = &[MEMORY.container("memory", SUBCOMMANDS)];

#[rustfmt::skip]
const SUBCOMMANDS: &[Spec] = &[
    MEMORY.read("memory|help", 2, Keys::None, |_, _| Ok(Value::Array(["help", "usage"].map(Value::Status).into()))),
    MEMORY.read("memory|usage", -3, Keys::At(1), usage),
];

/// What the key counts towards the memory limit. That is known exactly, so nothing is sampled.
fn usage(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    for option in words[2..].chunks(2) {
        match option {
            [name, count] if *keyword(name) == *b"samples" && integer(count)? >= 0 => {}
            _ => Err(Value::syntax_error())?,
        }
    }
    Ok(overlay.charge_of(&words[1])?.map_or(Value::Null, Value::from))
}
