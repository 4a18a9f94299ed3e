//! The functions of `string` that could overflow the stack, or depend on the processor.

use std::ffi::c_int;

use crate::buffer::Buffer;
use crate::limits::PATTERN_BRANCHES_MAX;
use crate::number::{Printed, print, to_integer, to_unsigned};
use crate::stack::{Lua, Value};

pub(super) fn amend(lua: Lua) {
    for name in ["match", "gmatch", "gfind", "gsub"] {
        lua.push_field(name);
        lua.push_function(1, with_pattern);
        lua.set_field(name);
    }
    lua.push_field("find");
    lua.push_function(1, |lua| match lua.value(4) {
        Value::Nil | Value::Boolean(false) => with_pattern(lua),
        _ => lua.delegate(),
    });
    lua.set_field("find");
    lua.define("format", format);
}

/// Lua's matcher calls itself for each repetition and each capture, without a bound.
fn with_pattern(lua: Lua) -> c_int {
    if let Value::String(pattern) = lua.value(2) {
        lua.spend(pattern.len());
        if pattern.iter().filter(|byte| b"?*+-()".contains(byte)).count() > PATTERN_BRANCHES_MAX {
            lua.fail("pattern too complex");
        }
    }
    lua.delegate()
}

/// What stands between a `%` and its letter.
struct Conversion<'a> {
    text: &'a [u8],
    is_left_aligned: bool,
    width: usize,
    precision: Option<usize>,
}

fn format(lua: Lua) -> c_int {
    let (mut rest, mut at, mut out) = (lua.string_argument(1), 1, Buffer::new(lua));
    lua.spend(rest.len());
    while let Some(percent) = rest.iter().position(|&byte| byte == b'%') {
        out.extend(&rest[..percent]);
        rest = &rest[percent + 1..];
        if let Some(after) = rest.strip_prefix(b"%") {
            out.push(b'%');
            rest = after;
            continue;
        }
        at += 1;
        if at > lua.top() {
            lua.bad_argument(at, c"no value");
        }
        let conversion = Conversion::parse(lua, rest);
        let (&letter, after) = rest[conversion.text.len()..].split_first().unwrap_or((&0, &[]));
        match letter {
            b's' => conversion.write_string(lua, &mut out, lua.string_argument(at)),
            b'q' => write_quoted(&mut out, lua.string_argument(at)),
            _ => conversion.write_number(lua, &mut out, letter, at),
        }
        rest = after;
    }
    out.extend(rest);
    out.finish()
}

impl<'a> Conversion<'a> {
    fn parse(lua: Lua, text: &'a [u8]) -> Self {
        let flags = text.iter().take_while(|byte| b"-+ #0".contains(byte)).count();
        if flags > 5 {
            lua.fail("invalid format (repeated flags)");
        }
        let number = |from: usize| {
            let digits = text[from..].iter().take_while(|byte| byte.is_ascii_digit());
            if digits.clone().count() > 2 {
                lua.fail("invalid format (width or precision too long)");
            }
            digits.fold((0, from), |(sum, end), digit| {
                (10 * sum + usize::from(digit - b'0'), end + 1)
            })
        };
        let (width, end) = number(flags);
        let precision = (text.get(end) == Some(&b'.')).then(|| number(end + 1));
        Self {
            text: &text[..precision.map_or(end, |(_, end)| end)],
            is_left_aligned: text[..flags].contains(&b'-'),
            width,
            precision: precision.map(|(digits, _)| digits),
        }
    }

    fn write_string(&self, lua: Lua, out: &mut Buffer, text: &[u8]) {
        // Lua keeps a long string whole, and hands any other to C.
        let text = match self.precision {
            None if text.len() >= 100 => text,
            most => lua.until_zero(&text[..text.len().min(most.unwrap_or(usize::MAX))]),
        };
        let padding = &[b' '; 99][..self.width.saturating_sub(text.len())];
        let parts = if self.is_left_aligned { [text, padding] } else { [padding, text] };
        parts.into_iter().for_each(|part| out.extend(part));
    }

    #[allow(unsafe_code)]
    fn write_number(&self, lua: Lua, out: &mut Buffer, letter: u8, at: c_int) {
        let number = || lua.number_argument(at);
        let (size, value): (&[u8], _) = match letter {
            b'c' => match to_integer(number()) as u8 {
                0 => return,
                byte => (b"", Printed::Int(byte.into())),
            },
            b'd' | b'i' => (b"l", Printed::Long(to_integer(number()))),
            b'o' | b'u' | b'x' | b'X' => (b"l", Printed::Long(to_unsigned(number()) as i64)),
            b'e' | b'E' | b'f' | b'g' | b'G' => (b"", Printed::Double(number())),
            0 => lua.fail("invalid option '%' to 'format'"),
            _ => lua.fail(format_args!("invalid option '%{}' to 'format'", char::from(letter))),
        };
        let mut format = Buffer::new(lua);
        [b"%", self.text, size, &[letter]].into_iter().for_each(|part| format.extend(part));
        // SAFETY: flags and digits are followed by a letter that takes this type.
        unsafe { print(lua, out, format.terminated(), value) };
        format.free();
    }
}

fn write_quoted(out: &mut Buffer, text: &[u8]) {
    out.push(b'"');
    for &byte in text {
        match byte {
            b'"' | b'\\' | b'\n' => out.extend(&[b'\\', byte]),
            b'\r' => out.extend(b"\\r"),
            0 => out.extend(b"\\000"),
            _ => out.push(byte),
        }
    }
    out.push(b'"');
}
