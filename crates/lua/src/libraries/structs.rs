//! `struct`: values as C lays them out on a 64-bit, little-endian processor.

use std::ffi::c_int;

use crate::buffer::Buffer;
use crate::number::{to_integer, to_unsigned};
use crate::stack::Lua;

const INTEGER_BYTES_MAX: usize = 32;

pub(super) fn fill(lua: Lua) {
    lua.define("pack", pack);
    lua.define("unpack", unpack);
    lua.define("size", size);
}

/// What is left of the first argument, and what that has set so far.
struct Format<'a> {
    lua: Lua,
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

struct Field {
    letter: u8,
    /// 0 if it depends on the value.
    len: usize,
    padding: usize,
}

impl Format<'_> {
    fn new(lua: Lua) -> Self {
        let rest = lua.until_zero(lua.string_argument(1));
        lua.spend(16 * rest.len());
        Self { lua, rest, is_big_endian: false, alignment: 1 }
    }

    /// The field that follows so many bytes.
    fn next(&mut self, offset: usize) -> Option<Field> {
        loop {
            let letter = *self.rest.split_off_first()?;
            let len = match letter {
                b'b' | b'B' | b'x' => 1,
                b'h' | b'H' => 2,
                b'f' => 4,
                b'l' | b'L' | b'T' | b'd' => 8,
                b's' => 0,
                b'c' => self.number(1),
                b'i' | b'I' => match self.number(4) {
                    len @ ..=INTEGER_BYTES_MAX => len,
                    len => self.lua.fail(format_args!(
                        "integral size {len} is larger than limit of {INTEGER_BYTES_MAX}"
                    )),
                },
                _ => {
                    self.set(letter);
                    continue;
                }
            };
            let mask = if letter == b'c' { 0 } else { len.min(self.alignment).saturating_sub(1) };
            return Some(Field { letter, len, padding: (mask + 1 - (offset & mask)) & mask });
        }
    }

    fn set(&mut self, option: u8) {
        match option {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => match self.number(8) {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                other => self.lua.fail(format_args!("alignment {other} is not a power of 2")),
            },
            _ => {
                let option = char::from(option);
                self.lua.refuse_argument(1, format_args!("invalid format option '{option}'"))
            }
        }
    }

    fn number(&mut self, default: usize) -> usize {
        let len = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let digits = self.rest.split_off(..len).and_then(|digits| str::from_utf8(digits).ok());
        match digits.map(str::parse::<i32>) {
            _ if len == 0 => default,
            Some(Ok(number)) => number as usize,
            _ => self.lua.fail("integral size overflow"),
        }
    }

    /// Turns little-endian `bytes` into the format's order, or back.
    fn order(&self, bytes: &mut [u8]) {
        if self.is_big_endian {
            bytes.reverse();
        }
    }
}

fn pack(lua: Lua) -> c_int {
    let (mut format, mut out, mut at) = (Format::new(lua), Buffer::new(lua), 1);
    lua.push_nil();
    while let Some(Field { letter, len, padding }) = format.next(out.len()) {
        let mut bytes = [0; INTEGER_BYTES_MAX];
        out.extend(&bytes[..padding]);
        at += c_int::from(letter != b'x');
        let bits = match letter {
            b'x' => 0,
            b'f' => (lua.number_argument(at) as f32).to_bits().into(),
            b'd' => lua.number_argument(at).to_bits(),
            b'c' | b's' => {
                let text = lua.string_argument(at);
                let text = if len == 0 { Some(text) } else { text.get(..len) };
                // Redis names the argument after it.
                out.extend(text.unwrap_or_else(|| lua.bad_argument(at + 1, c"string too short")));
                out.extend(&bytes[..usize::from(letter == b's')]);
                continue;
            }
            _ => to_unsigned(lua.number_argument(at)),
        };
        bytes[..8].copy_from_slice(&bits.to_le_bytes());
        format.order(&mut bytes[..len]);
        out.extend(&bytes[..len]);
    }
    out.finish()
}

fn unpack(lua: Lua) -> c_int {
    let (mut format, data) = (Format::new(lua), lua.string_argument(2));
    let first = lua.optional_number(3).map_or(1, to_integer) as usize;
    let first = first.checked_sub(1);
    let mut offset = first.unwrap_or_else(|| lua.bad_argument(3, c"offset must be 1 or greater"));
    let arguments = lua.top();
    let take = |offset: usize, len: usize| {
        let bytes = data.get(offset..).and_then(|rest| rest.get(..len));
        bytes.unwrap_or_else(|| lua.bad_argument(2, c"data string too short"))
    };
    while let Some(Field { letter, mut len, padding }) = format.next(offset) {
        offset = offset.saturating_add(padding);
        let bytes = take(offset, len);
        if !lua.reserve(8) {
            lua.fail("stack overflow (too many results)");
        }
        match letter {
            b'x' => {}
            b'c' if len > 0 => lua.push_bytes(bytes),
            b'c' => {
                let last = lua.number(-1).filter(|_| lua.top() > arguments);
                let last = last.unwrap_or_else(|| lua.fail("format 'c0' needs a previous size"));
                len = to_unsigned(last) as usize;
                lua.pop(1);
                lua.push_bytes(take(offset, len));
            }
            b's' => {
                let text = data[offset..].split(|&byte| byte == 0).next().unwrap_or_default();
                len = text.len() + 1;
                lua.spend(len);
                if offset + len > data.len() {
                    lua.fail("unfinished string in data");
                }
                lua.push_bytes(text);
            }
            _ => lua.push_number(read_number(&format, letter, bytes)),
        }
        offset += len;
    }
    lua.push_number(offset as f64 + 1.0);
    lua.top() - arguments
}

fn read_number(format: &Format<'_>, letter: u8, stored: &[u8]) -> f64 {
    let mut bytes = [0; INTEGER_BYTES_MAX];
    bytes[..stored.len()].copy_from_slice(stored);
    format.order(&mut bytes[..stored.len()]);
    let bits = u64::from_le_bytes(std::array::from_fn(|at| bytes[at]));
    let unused = 64 - 8 * stored.len().clamp(1, 8);
    match letter {
        b'f' => f32::from_bits(bits as u32).into(),
        b'd' => f64::from_bits(bits),
        b'a'..=b'z' => ((bits << unused) as i64 >> unused) as f64,
        _ => bits as f64,
    }
}

fn size(lua: Lua) -> c_int {
    let (mut format, mut offset) = (Format::new(lua), 0);
    while let Some(Field { letter, len, padding }) = format.next(offset) {
        match (letter, len) {
            (b's', _) => lua.bad_argument(1, c"option 's' has no fixed size"),
            (b'c', 0) => lua.bad_argument(1, c"option 'c0' has no fixed size"),
            _ => offset += padding + len,
        }
    }
    lua.give(offset as f64)
}
