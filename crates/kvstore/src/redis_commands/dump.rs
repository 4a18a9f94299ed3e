//! `DUMP` and `RESTORE`.

use psmr_rdb::{read_payload, write_payload};

use super::spec::{DANGEROUS, FETCHES_MANY, Family, GROWS, ONE, Spec};
use super::value::Value;
use super::{CallError, CallResult, integer, keyword};
use crate::collection::Object;
use crate::limits::{PAGE_BYTES_MAX, WORK_STEPS_MAX};
use crate::rdb::objects::{self, Builder, Refusal};
use crate::store::expiry;
use crate::store::overlay::{Class, Overlay};
use crate::{Bytes, Error};

const KEYSPACE: Family = Family::new("keyspace");

/// What an element counts towards the limit on work, and what it counts more when it is inserted.
const ELEMENT_STEPS: usize = 16;
const INSERT_STEPS: usize = 128;

pub(super) const COMMANDS: &[Spec] = &[
    KEYSPACE.read("dump", 2, ONE, dump).with(FETCHES_MANY),
    KEYSPACE.write("restore", -4, ONE, restore).with(GROWS | DANGEROUS),
];

fn dump(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let Some((object, _)) = overlay.object(&words[0])? else { return Ok(Value::Null) };
    // Copying out takes half the work of building up.
    overlay.spend(steps_of(&object) / 2)?;
    if steps_of(&object) > PAGE_BYTES_MAX {
        // Or it would be encoded once in vain.
        overlay.state.prepare_to_attach()?;
    }
    let mut payload = Vec::new();
    write_payload(&mut payload, objects::shape(&object), |push| {
        objects::push_elements(object, push)
    })
    .expect("a vector takes any bytes");
    Ok(payload[..].into())
}

fn steps_of(object: &Object) -> usize {
    match object {
        Object::String(value) => value.len(),
        Object::Collection(collection) => collection.charge() + ELEMENT_STEPS * collection.len(),
    }
}

fn restore(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (key, (replaces, is_absolute)) = (&words[0], parse_options(&words[3..])?);
    if !replaces && overlay.contains(key)? {
        Err(Value::Error(b"BUSYKEY Target key name already exists.".into()))?;
    }
    let ttl_ms = u64::try_from(integer(&words[1])?);
    let ttl_ms = ttl_ms.map_err(|_| Value::error("Invalid TTL value, must be >= 0"))?;
    let object = parse_payload(overlay, &words[2])?;
    overlay.spend(steps_of(&object))?;
    let start_ms = if is_absolute { 0 } else { overlay.now_ms()? };
    let deadline_ms = (ttl_ms > 0).then(|| start_ms.saturating_add(ttl_ms).min(i64::MAX as u64));
    if !expiry::has_passed(overlay.state, deadline_ms)? {
        overlay.put_object(key, &object, deadline_ms)?;
        overlay.notify(Class::Generic, "restore", key);
    } else if overlay.remove(key)? {
        overlay.notify(Class::Generic, "del", key);
    }
    Ok(Value::OK)
}

/// Whether they have `REPLACE`, and `ABSTTL`. The others are for eviction, and are only checked.
fn parse_options(mut options: &[Bytes]) -> Result<(bool, bool), Value> {
    let [mut replaces, mut is_absolute, mut has_idle_time, mut has_frequency] = [false; 4];
    while let Some(option) = options.split_off_first() {
        match &*keyword(option) {
            b"replace" => replaces = true,
            b"absttl" => is_absolute = true,
            b"idletime" if !has_frequency && let Some(word) = options.split_off_first() => {
                has_idle_time = true;
                if integer(word)? < 0 {
                    return Err(Value::error("Invalid IDLETIME value, must be >= 0"));
                }
            }
            b"freq" if !has_idle_time && let Some(word) = options.split_off_first() => {
                has_frequency = true;
                if u8::try_from(integer(word)?).is_err() {
                    return Err(Value::error("Invalid FREQ value, must be >= 0 and <= 255"));
                }
            }
            _ => return Err(Value::syntax_error()),
        }
    }
    Ok((replaces, is_absolute))
}

fn parse_payload(overlay: &Overlay<'_, '_>, payload: &[u8]) -> Result<Object, CallError> {
    let allowed = overlay.steps_left() as u64;
    let (mut builder, mut left) = (Builder::new(overlay, allowed), allowed);
    let read = read_payload(payload, &mut left, |element| {
        overlay.spend(INSERT_STEPS)?;
        builder.add(element)
    });
    let malformed = || Value::error("Bad data format");
    let error = match read {
        Ok(()) => None,
        Err(Refusal::Store(failure)) => return Err(failure.into()),
        Err(Refusal::Format(psmr_rdb::Error::TooLarge(_))) => {
            return Err(CallError::Fatal(Error::TakesTooLong { limit: WORK_STEPS_MAX }.into()));
        }
        Err(Refusal::Format(psmr_rdb::Error::Checksum)) => {
            Some(Value::error("DUMP payload version or checksum are wrong"))
        }
        Err(Refusal::Format(error @ psmr_rdb::Error::Lacking(_))) => {
            Some(Value::error(format!("Bad data format: {error}")))
        }
        Err(Refusal::Format(_)) => Some(malformed()),
        Err(Refusal::Layout(what)) => {
            Some(Value::error(format!("{what} needs `layout = \"partitioned\"`")))
        }
    };
    // One that is refused has taken its time too, and a script may go on after the error.
    overlay.spend(payload.len() + (allowed - left) as usize)?;
    Ok(error.map_or_else(|| builder.finish().ok_or_else(malformed), Err)?)
}
