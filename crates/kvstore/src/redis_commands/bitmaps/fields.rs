//! Whole numbers of up to 64 bits, anywhere in a string.

use super::EVENTS;
use crate::Bytes;
use crate::collection::Kind;
use crate::limits::VALUE_BYTES_MAX;
use crate::redis_commands::strings::patch;
use crate::redis_commands::value::Value;
use crate::redis_commands::{CallError, CallResult, integer, keyword, parse_integer};
use crate::store::Failure;
use crate::store::overlay::Overlay;

#[derive(Clone, Copy)]
struct Field {
    offset: usize,
    bits: u32,
    is_signed: bool,
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i128, Overflow),
    Add(i128, Overflow),
}

impl Field {
    fn bit(offset: &[u8]) -> Result<Self, Value> {
        Self { offset: 0, bits: 1, is_signed: false }.at(offset, 1)
    }

    fn parse(kind: &[u8], offset: &[u8]) -> Result<Self, Value> {
        let (is_signed, bits) = match kind
            .split_first()
            .map(|(sign, bits)| (sign, parse_integer(bits)))
        {
            Some((b'i', Some(bits @ 1..=64))) => (true, bits),
            Some((b'u', Some(bits @ 1..=63))) => (false, bits),
            _ => Err(Value::error(
                "Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
            ))?,
        };
        let field = Self { offset: 0, bits: bits as u32, is_signed };
        offset.strip_prefix(b"#").map_or_else(|| field.at(offset, 1), |index| field.at(index, bits))
    }

    fn at(self, index: &[u8], unit: i64) -> Result<Self, Value> {
        let offset =
            parse_integer(index).and_then(|index| usize::try_from(index.checked_mul(unit)?).ok());
        let offset = offset.filter(|offset| offset / 8 < VALUE_BYTES_MAX);
        Ok(Self {
            offset: offset
                .ok_or_else(|| Value::error("bit offset is not an integer or out of range"))?,
            ..self
        })
    }

    /// The length of a string that holds it.
    fn end(self) -> usize {
        (self.offset + self.bits as usize).div_ceil(8)
    }

    /// The sixteen bytes in whose first it starts.
    fn window(self, overlay: &mut Overlay<'_, '_>, key: &[u8]) -> Result<u128, Failure> {
        overlay.peek(key, self.offset / 8).map(u128::from_be_bytes)
    }

    /// How many bits of the window come after it.
    fn shift(self) -> u32 {
        u128::BITS - self.bits - self.offset as u32 % 8
    }

    /// The number that has the same low bits.
    fn wrap(self, number: i128) -> i128 {
        let spare = i128::BITS - self.bits;
        if self.is_signed { number << spare >> spare } else { number & ((1 << self.bits) - 1) }
    }

    fn fit(self, number: i128, overflow: Overflow) -> Option<i128> {
        let max = (1 << (self.bits - u32::from(self.is_signed))) - 1;
        match overflow {
            Overflow::Wrap => Some(self.wrap(number)),
            Overflow::Saturate => {
                Some(number.clamp(if self.is_signed { -max - 1 } else { 0 }, max))
            }
            Overflow::Fail => (self.wrap(number) == number).then_some(number),
        }
    }

    /// Returns the reply, and whether it has changed.
    fn run(
        self,
        overlay: &mut Overlay<'_, '_>,
        key: &Bytes,
        action: Action,
    ) -> Result<(Value, bool), CallError> {
        let window = self.window(overlay, key)?;
        let old = self.wrap((window >> self.shift()) as i128);
        let (new, reply) = match action {
            Action::Get => (Some(old), Some(old)),
            Action::Set(number, overflow) => {
                self.fit(number, overflow).map(|new| (new, old)).unzip()
            }
            Action::Add(step, overflow) => {
                self.fit(old + step, overflow).map(|new| (new, new)).unzip()
            }
        };
        let flipped = (new.unwrap_or(old) ^ old) as u128 & ((1 << self.bits) - 1);
        if flipped != 0 {
            let (start, bytes) =
                (self.offset / 8, (window ^ flipped << self.shift()).to_be_bytes());
            patch(
                overlay,
                key,
                overlay.outline(key)?,
                (start, &bytes[..self.end() - start].into()),
            )?;
        }
        Ok((reply.map_or(Value::Null, |number| Value::Integer(number as i64)), flipped != 0))
    }
}

/// First makes the string long enough for every write, even one that fails.
fn run(
    overlay: &mut Overlay<'_, '_>,
    key: &Bytes,
    steps: &[(Field, Action)],
) -> Result<Vec<Value>, CallError> {
    let old = overlay.outline_of(key, Kind::String)?;
    let ends = steps
        .iter()
        .filter(|(_, action)| !matches!(action, Action::Get))
        .map(|(field, _)| field.end());
    let end = ends.max().filter(|&end| end > old.map_or(0, |old| old.len));
    if let Some(end) = end {
        patch(overlay, key, old, (end - 1, &[0].into()))?;
    }
    let (mut replies, mut has_changed) = (Vec::new(), end.is_some());
    for &(field, action) in steps {
        let (reply, is_change) = field.run(overlay, key, action)?;
        replies.push(reply);
        has_changed |= is_change;
    }
    if has_changed {
        overlay.notify(EVENTS, "setbit", key);
    }
    Ok(replies)
}

pub(super) fn getbit(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    Ok(run(overlay, &words[0], &[(Field::bit(&words[1])?, Action::Get)])?.remove(0))
}

pub(super) fn setbit(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let field = Field::bit(&words[1])?;
    let Some(bit @ (0 | 1)) = parse_integer(&words[2]) else {
        return Err(Value::error("bit is not an integer or out of range").into());
    };
    Ok(run(overlay, &words[0], &[(field, Action::Set(bit.into(), Overflow::Wrap))])?.remove(0))
}

pub(super) fn bitfield(
    overlay: &mut Overlay<'_, '_>,
    words: &[Bytes],
    may_write: bool,
) -> CallResult {
    let (mut steps, mut overflow, mut left) = (Vec::new(), Overflow::Wrap, &words[1..]);
    while let [name, arguments @ ..] = left {
        left = match (&*keyword(name), arguments) {
            (b"get", [kind, offset, rest @ ..]) => {
                steps.push((Field::parse(kind, offset)?, Action::Get));
                rest
            }
            (name @ (b"set" | b"incrby"), [kind, offset, number, rest @ ..]) => {
                let (field, number) = (Field::parse(kind, offset)?, integer(number)?);
                steps.push((
                    field,
                    match name {
                        b"incrby" => Action::Add(number.into(), overflow),
                        _ if field.is_signed => Action::Set(number.into(), overflow),
                        _ => Action::Set((number as u64).into(), overflow),
                    },
                ));
                rest
            }
            (b"overflow", [way, rest @ ..]) => {
                overflow = match &*keyword(way) {
                    b"wrap" => Overflow::Wrap,
                    b"sat" => Overflow::Saturate,
                    b"fail" => Overflow::Fail,
                    _ => Err(Value::error("Invalid OVERFLOW type specified"))?,
                };
                rest
            }
            _ => Err(Value::syntax_error())?,
        };
    }
    if !may_write && steps.iter().any(|(_, action)| !matches!(action, Action::Get)) {
        Err(Value::error("BITFIELD_RO only supports the GET subcommand"))?;
    }
    Ok(Value::Array(run(overlay, &words[0], &steps)?))
}
