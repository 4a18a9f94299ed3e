//! The commands that set and read deadlines.

use super::keys::KEYSPACE;
use super::spec::{BOUNDED, FAST, ONE, Spec};
use super::value::Value;
use super::{CallError, CallResult, integer, keyword};
use crate::Bytes;
use crate::store::overlay::{Class, Overlay};
use crate::store::write::{Outline, Write};

#[rustfmt::skip]
pub(super) const COMMANDS: &[Spec] = &[
    KEYSPACE.write("expire", -3, ONE, |overlay, words| expire(overlay, words, TimeFormat::EX, "expire")).with(FAST | BOUNDED),
    KEYSPACE.write("expireat", -3, ONE, |overlay, words| expire(overlay, words, TimeFormat::EXAT, "expireat")).with(FAST | BOUNDED),
    KEYSPACE.read("expiretime", 2, ONE, |overlay, words| ttl(overlay, words, TimeFormat::EXAT)).with(FAST | BOUNDED),
    KEYSPACE.write("persist", 2, ONE, persist).with(FAST | BOUNDED),
    KEYSPACE.write("pexpire", -3, ONE, |overlay, words| expire(overlay, words, TimeFormat::PX, "pexpire")).with(FAST | BOUNDED),
    KEYSPACE.write("pexpireat", -3, ONE, |overlay, words| expire(overlay, words, TimeFormat::PXAT, "pexpireat")).with(FAST | BOUNDED),
    KEYSPACE.read("pexpiretime", 2, ONE, |overlay, words| ttl(overlay, words, TimeFormat::PXAT)).with(FAST | BOUNDED),
    KEYSPACE.read("pttl", 2, ONE, |overlay, words| ttl(overlay, words, TimeFormat::PX)).with(FAST | BOUNDED),
    KEYSPACE.read("ttl", 2, ONE, |overlay, words| ttl(overlay, words, TimeFormat::EX)).with(FAST | BOUNDED),
];

/// How a command gives a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct TimeFormat {
    unit_ms: i64,
    from_now: bool,
}

impl TimeFormat {
    pub(super) const EX: Self = Self { unit_ms: 1000, from_now: true };
    pub(super) const PX: Self = Self { unit_ms: 1, from_now: true };
    pub(super) const EXAT: Self = Self { unit_ms: 1000, from_now: false };
    pub(super) const PXAT: Self = Self { unit_ms: 1, from_now: false };

    pub(super) fn named(keyword: &[u8]) -> Option<Self> {
        match keyword {
            b"ex" => Some(Self::EX),
            b"px" => Some(Self::PX),
            b"exat" => Some(Self::EXAT),
            b"pxat" => Some(Self::PXAT),
            _ => None,
        }
    }

    /// The deadline that `word` gives to `SET` and its kin, which take only positive times.
    pub(super) fn deadline_ms(
        self,
        overlay: &Overlay<'_, '_>,
        word: &[u8],
        name: &str,
    ) -> Result<u64, CallError> {
        match integer(word)? {
            time @ 1.. => Ok(self.to_ms(overlay, time, name)? as u64),
            _ => Err(invalid_time(name)),
        }
    }

    fn to_ms(self, overlay: &Overlay<'_, '_>, time: i64, name: &str) -> Result<i64, CallError> {
        let zero_ms = self.zero_ms(overlay)?;
        let time_ms =
            time.checked_mul(self.unit_ms).and_then(|ms| ms.checked_add_unsigned(zero_ms));
        time_ms.ok_or_else(|| invalid_time(name))
    }

    fn zero_ms(self, overlay: &Overlay<'_, '_>) -> Result<u64, CallError> {
        Ok(if self.from_now { overlay.now_ms()? } else { 0 })
    }
}

fn invalid_time(name: &str) -> CallError {
    Value::error(format!("invalid expire time in '{name}' command")).into()
}

/// Gives a key that is present a new deadline. One that is due now removes it.
pub(super) fn reschedule(
    overlay: &mut Overlay<'_, '_>,
    key: &Bytes,
    at_ms: u64,
) -> Result<(), CallError> {
    let is_due = at_ms <= overlay.now_ms()?;
    overlay.write(key, if is_due { Write::Remove } else { Write::Deadline(Some(at_ms)) })?;
    overlay.notify(Class::Generic, if is_due { "del" } else { "expire" }, key);
    Ok(())
}

fn expire(
    overlay: &mut Overlay<'_, '_>,
    words: &[Bytes],
    format: TimeFormat,
    name: &str,
) -> CallResult {
    let [mut if_none, mut if_some, mut if_later, mut if_sooner] = [false; 4];
    for option in &words[2..] {
        match &*keyword(option) {
            b"nx" => if_none = true,
            b"xx" => if_some = true,
            b"gt" => if_later = true,
            b"lt" => if_sooner = true,
            _ => Err(Value::error_about("Unsupported option ", option, ""))?,
        }
    }
    if if_none && (if_some || if_later || if_sooner) {
        Err(Value::error("NX and XX, GT or LT options at the same time are not compatible"))?;
    }
    if if_later && if_sooner {
        Err(Value::error("GT and LT options at the same time are not compatible"))?;
    }
    let at_ms = format.to_ms(overlay, integer(&words[1])?, name)?.max(0) as u64;
    let Some(Outline { deadline_ms, .. }) = overlay.outline(&words[0])? else {
        return Ok(false.into());
    };
    let applies = match deadline_ms {
        None => !if_some && !if_later,
        Some(old_ms) => !if_none && (!if_later || at_ms > old_ms) && (!if_sooner || at_ms < old_ms),
    };
    if applies {
        reschedule(overlay, &words[0], at_ms)?;
    }
    Ok(applies.into())
}

fn ttl(overlay: &mut Overlay<'_, '_>, words: &[Bytes], format: TimeFormat) -> CallResult {
    Ok(Value::Integer(match overlay.outline(&words[0])?.map(|entry| entry.deadline_ms) {
        None => -2,
        Some(None) => -1,
        Some(Some(at_ms)) => {
            let (time_ms, unit_ms) = (at_ms - format.zero_ms(overlay)?, format.unit_ms as u64);
            (time_ms.saturating_add(unit_ms / 2) / unit_ms) as i64
        }
    }))
}

pub(super) fn persist(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let Some(Outline { deadline_ms: Some(_), .. }) = overlay.outline(&words[0])? else {
        return Ok(false.into());
    };
    overlay.write(&words[0], Write::Deadline(None))?;
    overlay.notify(Class::Generic, "persist", &words[0]);
    Ok(true.into())
}
