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
    let end = input.iter().position(|&byte| byte == b'\r').filter(|_| lua.reserve(4));
    let Some((&kind, line)) = end.and_then(|end| input[..end].split_first()) else {
        lua.fail("the store's reply is malformed")
    };
    *input = input.get(line.len() + 3..).unwrap_or_default();
    let integer = || str::from_utf8(line).ok().and_then(|it| it.parse::<i64>().ok()).unwrap_or(0);
    let mut take_string = || {
        let (string, rest) = input.split_at((integer() as usize).min(input.len()));
        *input = rest.get(2..).unwrap_or_default();
        string
    };
    match kind {
        b'$' | b'*' if line == b"-1" => lua.push_boolean(false),
        b'$' => lua.push_bytes(take_string()),
        b':' => lua.push_number(integer() as f64),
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
            let (format, text) = take_string().split_at_checked(4).unwrap_or((b"txt:", b""));
            lua.push_bytes(text);
            lua.wrap_as("string");
            lua.push_bytes(&format[..3]);
            lua.set_field("format");
            lua.wrap_as("verbatim_string");
        }
        b'*' | b'%' | b'~' => push_aggregate(lua, kind, integer() as c_int, input),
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

/// Encodes what a script returns.
pub(crate) struct Encoder {
    pub(crate) lua: Lua,
    pub(crate) out: Buffer,
    pub(crate) client: Protocol,
    /// What `redis.setresp` has chosen.
    pub(crate) script: Protocol,
}

impl Encoder {
    /// Pops a value, and appends it.
    pub(crate) fn value(&mut self, depth: usize) {
        let (lua, is_resp2) = (self.lua, self.client == Protocol::Resp2);
        let below = lua.top() - 1;
        lua.spend(16);
        match lua.value(-1) {
            Value::String(bytes) => self.bulk(bytes),
            Value::Number(number) => self.header(b':', to_integer(number)),
            Value::Boolean(truth) if self.script == Protocol::Resp3 && !is_resp2 => {
                self.line(b'#', if truth { b"t" } else { b"f" })
            }
            Value::Boolean(truth) if truth || self.script == Protocol::Resp3 => {
                self.header(b':', truth.into())
            }
            Value::Table if depth >= DEPTH_MAX || !lua.reserve(8) => {
                self.error(b"ERR reached lua stack limit")
            }
            Value::Table => self.table(depth + 1),
            _ => self.out.extend(if is_resp2 { b"$-1\r\n" } else { b"_\r\n" }),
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
                    self.number(b',', &text);
                    return text.free();
                }
                ("big_number", Value::String(digits)) => return self.number(b'(', digits),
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
        match self.client {
            Protocol::Resp2 => self.header(b'*', if is_map { 2 * len } else { len }),
            Protocol::Resp3 => self.header(if is_map { b'%' } else { b'~' }, len),
        }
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
        if self.client == Protocol::Resp2 {
            self.bulk(text);
            return true;
        }
        let mut prefix = *b"   :";
        prefix[..3].iter_mut().zip(self.lua.until_zero(format)).for_each(|(to, from)| *to = *from);
        self.header(b'=', text.len() as i64 + 4);
        [&prefix, text, b"\r\n"].into_iter().for_each(|part| self.out.extend(part));
        true
    }

    /// Of a `kind` that RESP2 lacks.
    fn number(&mut self, kind: u8, text: &[u8]) {
        match self.client {
            Protocol::Resp2 => {
                self.header(b'$', text.len() as i64);
                self.end_line(text);
            }
            Protocol::Resp3 => self.line(kind, text),
        }
    }

    fn bulk(&mut self, bytes: &[u8]) {
        self.header(b'$', bytes.len() as i64);
        self.out.extend(bytes);
        self.out.extend(b"\r\n");
    }

    fn header(&mut self, kind: u8, number: i64) {
        self.line(kind, itoa::Buffer::new().format(number).as_bytes());
    }

    fn line(&mut self, kind: u8, text: &[u8]) {
        self.out.push(kind);
        self.end_line(text);
    }

    fn end_line(&mut self, text: &[u8]) {
        self.lua.spend(text.len());
        for (index, part) in text.split(|byte| matches!(byte, b'\r' | b'\n')).enumerate() {
            if index > 0 {
                self.out.push(b' ');
            }
            self.out.extend(part);
        }
        self.out.extend(b"\r\n");
    }
}
