//! Replies as Lua's values, and those as replies.

use std::ffi::c_int;

use crate::buffer::Buffer;
use crate::host::Protocol;
use crate::limits::DEPTH_MAX;
use crate::number::{parse_prefix, to_integer, write_general};
use crate::stack::{Lua, Value};

/// Takes one of the host's replies off `input`, and pushes it.
pub(crate) fn push_reply(lua: Lua, input: &mut &[u8]) {
    lua.spend(16);
    let Some((kind, line)) = take_line(input).filter(|_| lua.reserve(4)) else {
        lua.fail("the store's reply is malformed")
    };
    match kind {
        b'$' | b'*' if line == b"-1" => lua.push_boolean(false),
        b'$' => lua.push_bytes(take_string(input, line)),
        b':' => lua.push_number(integer(line) as f64),
        b'#' => lua.push_boolean(line == b"t"),
        b'-' => {
            push_error(lua, line);
            lua.push_boolean(true);
            lua.set_field("ignore_error_stats_update");
        }
        b'+' | b'(' => {
            lua.push_bytes(line);
            lua.wrap_as(if kind == b'+' { "ok" } else { "big_number" });
        }
        b',' => {
            lua.push_number(parse_prefix(lua, line).map_or(f64::NAN, |(number, _)| number));
            lua.wrap_as("double");
        }
        b'=' => {
            let (format, text) =
                take_string(input, line).split_at_checked(4).unwrap_or((b"txt:", b""));
            lua.push_bytes(text);
            lua.wrap_as("string");
            lua.push_bytes(&format[..3]);
            lua.set_field("format");
            lua.wrap_as("verbatim_string");
        }
        b'*' | b'%' | b'~' => push_aggregate(lua, kind, integer(line) as c_int, input),
        _ => lua.push_nil(),
    }
}

fn push_aggregate(lua: Lua, kind: u8, len: c_int, input: &mut &[u8]) {
    lua.push_table(if kind == b'*' { len } else { 0 }, 0);
    for index in 1..=len {
        push_reply(lua, input);
        match kind {
            b'*' => {
                lua.set_item(-2, index);
                continue;
            }
            b'%' => push_reply(lua, input),
            _ => lua.push_boolean(true),
        }
        lua.set(-3);
    }
    if kind != b'*' {
        lua.wrap_as(if kind == b'%' { "map" } else { "set" });
    }
}

/// Pushes the table that stands for an error. A `text` of one word gets the code `ERR`.
pub(crate) fn push_error(lua: Lua, text: &[u8]) {
    lua.spend(text.len());
    let text = lua.until_zero(text);
    let space = text.iter().position(|&byte| byte == b' ');
    let (code, message) = space.map_or((&b"ERR "[..], text), |at| text.split_at(at + 1));
    let mut out = Buffer::new(lua);
    out.extend(code);
    out.extend(trim_line_ends(message));
    out.finish();
    lua.wrap_as("err");
}

fn trim_line_ends(mut text: &[u8]) -> &[u8] {
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    text
}

/// Encodes what a script returns, in RESP3.
pub(crate) struct Encoder {
    pub(crate) lua: Lua,
    pub(crate) out: Buffer,
    /// What `redis.setresp` has chosen.
    pub(crate) protocol: Protocol,
}

impl Encoder {
    /// Pops a value, and appends it.
    pub(crate) fn value(&mut self, depth: usize) {
        let (lua, below) = (self.lua, self.lua.top() - 1);
        lua.spend(16);
        match lua.value(-1) {
            Value::String(bytes) => self.string(b'$', b"", bytes),
            Value::Number(number) => self.header(b':', to_integer(number)),
            Value::Boolean(truth) if self.protocol == Protocol::Resp3 => {
                self.line(b'#', if truth { b"t" } else { b"f" })
            }
            Value::Boolean(true) => self.header(b':', 1),
            Value::Table if depth >= DEPTH_MAX || !lua.reserve(8) => {
                self.error(b"ERR reached lua stack limit")
            }
            Value::Table => self.table(depth + 1),
            _ => self.line(b'_', b""),
        }
        lua.set_top(below);
    }

    pub(crate) fn error(&mut self, text: &[u8]) {
        self.line(b'-', trim_line_ends(self.lua.until_zero(text)));
    }

    fn table(&mut self, depth: usize) {
        let (lua, table) = (self.lua, self.lua.top());
        for name in ["err", "ok", "double", "big_number", "verbatim_string", "map", "set"] {
            match (name, lua.push_field(name)) {
                ("err", Value::String(text)) => return self.error(text),
                ("ok", Value::String(text)) => return self.line(b'+', lua.until_zero(text)),
                ("double", Value::Number(number)) => {
                    let mut text = Buffer::new(lua);
                    write_general(lua, &mut text, number, 17);
                    self.line(b',', &text);
                    return text.free();
                }
                ("big_number", Value::String(digits)) => return self.line(b'(', digits),
                ("verbatim_string", Value::Table) if self.verbatim() => return,
                ("map" | "set", Value::Table) => return self.entries(name == "map", depth),
                _ => lua.set_top(table),
            }
        }
        let has_item = |&index: &c_int| {
            lua.spend(4);
            lua.push_item(table, index);
            let is_present = !matches!(lua.value(-1), Value::Nil);
            lua.pop(1);
            is_present
        };
        let len = (1..).take_while(has_item).count() as c_int;
        self.header(b'*', len.into());
        for index in 1..=len {
            lua.push_item(table, index);
            self.value(depth);
        }
    }

    fn entries(&mut self, is_map: bool, depth: usize) {
        let (lua, table, mut len) = (self.lua, self.lua.top(), 0);
        lua.push_nil();
        while lua.next(table) {
            lua.pop(1);
            len += 1;
        }
        self.header(if is_map { b'%' } else { b'~' }, len);
        lua.push_nil();
        while lua.next(table) {
            lua.push_copy(-2);
            self.value(depth);
            if is_map { self.value(depth) } else { lua.pop(1) }
        }
    }

    /// Returns whether the table on top has both fields.
    fn verbatim(&mut self) -> bool {
        let Value::String(format) = self.lua.push_field("format") else { return false };
        self.lua.insert(-2);
        let Value::String(text) = self.lua.push_field("string") else { return false };
        let mut prefix = *b"   :";
        prefix[..3].iter_mut().zip(self.lua.until_zero(format)).for_each(|(to, from)| *to = *from);
        self.string(b'=', &prefix, text);
        true
    }

    fn string(&mut self, kind: u8, prefix: &[u8], bytes: &[u8]) {
        self.header(kind, (prefix.len() + bytes.len()) as i64);
        [prefix, bytes, b"\r\n"].into_iter().for_each(|part| self.out.extend(part));
    }

    fn header(&mut self, kind: u8, number: i64) {
        self.line(kind, itoa::Buffer::new().format(number).as_bytes());
    }

    fn line(&mut self, kind: u8, text: &[u8]) {
        self.lua.spend(text.len());
        for (index, part) in text.split(|byte| matches!(byte, b'\r' | b'\n')).enumerate() {
            self.out.push(if index == 0 { kind } else { b' ' });
            self.out.extend(part);
        }
        self.out.extend(b"\r\n");
    }
}

/// Appends what a client of RESP2 gets in place of a script's `reply`.
pub fn append_as_resp2(mut reply: &[u8], out: &mut Vec<u8>) {
    let header = |out: &mut Vec<u8>, kind: u8, number: i64| {
        out.push(kind);
        out.extend(itoa::Buffer::new().format(number).as_bytes());
        out.extend(b"\r\n");
    };
    while let Some((kind, line)) = take_line(&mut reply) {
        let text = match kind {
            b'$' => take_string(&mut reply, line),
            b'=' => take_string(&mut reply, line).get(4..).unwrap_or_default(),
            b',' | b'(' => line,
            b'+' | b'-' | b':' | b'*' => {
                [&[kind], line, b"\r\n"].into_iter().for_each(|part| out.extend(part));
                continue;
            }
            _ => {
                match kind {
                    b'#' => header(out, b':', (line == b"t").into()),
                    b'%' => header(out, b'*', 2 * integer(line)),
                    b'~' => header(out, b'*', integer(line)),
                    _ => header(out, b'$', -1),
                }
                continue;
            }
        };
        header(out, b'$', text.len() as i64);
        out.extend(text);
        out.extend(b"\r\n");
    }
}

/// The character that gives its type, and the rest of it.
fn take_line<'a>(input: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let (&kind, line) = input.split(|&byte| byte == b'\r').next()?.split_first()?;
    *input = input.get(line.len() + 3..)?;
    Some((kind, line))
}

/// The one whose `len` has just been read.
fn take_string<'a>(input: &mut &'a [u8], len: &[u8]) -> &'a [u8] {
    let (string, rest) = input.split_at((integer(len) as usize).min(input.len()));
    *input = rest.get(2..).unwrap_or_default();
    string
}

fn integer(line: &[u8]) -> i64 {
    str::from_utf8(line).ok().and_then(|digits| digits.parse().ok()).unwrap_or(0)
}
