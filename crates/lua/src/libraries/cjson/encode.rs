//! `cjson.encode`.

use std::ffi::c_int;

use super::{OFF, ON, Settings, VALUE_STEPS, is_too_deep};
use crate::buffer::Buffer;
use crate::number::write_general;
use crate::stack::{Lua, Value};

pub(super) fn encode(lua: Lua, settings: Settings) -> c_int {
    let mut writer = Writer { lua, settings, out: Buffer::with_capacity(lua, 128) };
    writer.value(0);
    writer.out.finish()
}

struct Writer {
    lua: Lua,
    settings: Settings,
    out: Buffer,
}

impl Writer {
    /// Pops it.
    fn value(&mut self, depth: u32) {
        self.lua.spend(VALUE_STEPS);
        match self.lua.value(-1) {
            Value::Nil | Value::Null => self.out.extend(b"null"),
            Value::Boolean(truth) => self.out.extend(if truth { b"true" } else { b"false" }),
            Value::Number(number) => self.number(number),
            Value::String(text) => self.string(text),
            Value::Table => self.table(depth + 1),
            Value::Other => self.refuse(self.lua.type_name(-1), "type not supported"),
        }
        self.lua.pop(1);
    }

    fn refuse(&self, kind: &str, why: &str) -> ! {
        self.lua.fail(format_args!("Cannot serialise {kind}: {why}"))
    }

    fn number(&mut self, number: f64) {
        match self.settings.encodes_invalid {
            mode if mode == ON || number.is_finite() => {
                write_general(self.lua, &mut self.out, number, self.settings.precision)
            }
            OFF => self.refuse("number", "must not be NaN or Inf"),
            _ => self.out.extend(b"null"),
        }
    }

    fn string(&mut self, mut text: &[u8]) {
        let is_special = |byte: &u8| matches!(byte, ..0x20 | b'"' | b'\\' | b'/' | 0x7f);
        self.lua.spend(text.len());
        self.out.push(b'"');
        while let Some(at) = text.iter().position(is_special) {
            self.out.extend(&text[..at]);
            match b"\x08\t\n\x0c\r\"\\/".iter().position(|&byte| byte == text[at]) {
                Some(short) => self.out.extend(&[b'\\', b"btnfr\"\\/"[short]]),
                None => write!(self.out, "\\u{:04x}", text[at]),
            }
            text = &text[at + 1..];
        }
        self.out.extend(text);
        self.out.push(b'"');
    }

    fn table(&mut self, depth: u32) {
        let (lua, table) = (self.lua, self.lua.top());
        if is_too_deep(lua, depth, self.settings.encode_depth) {
            lua.fail(format_args!("Cannot serialise, excessive nesting ({depth})"));
        }
        if let Some(len @ 1..) = self.array_len() {
            for index in 1..=len {
                self.out.push(if index == 1 { b'[' } else { b',' });
                lua.push_item(table, index);
                self.value(depth);
            }
            return self.out.push(b']');
        }
        self.out.push(b'{');
        let start = self.out.len();
        lua.push_nil();
        while lua.next(table) {
            if self.out.len() > start {
                self.out.push(b',');
            }
            match lua.value(-2) {
                Value::String(name) => self.string(name),
                Value::Number(number) => {
                    self.out.push(b'"');
                    self.number(number);
                    self.out.push(b'"');
                }
                _ => self.refuse(lua.type_name(-2), "table key must be a number or string"),
            }
            self.out.push(b':');
            self.value(depth);
        }
        self.out.push(b'}');
    }

    /// The greatest key of the table on top, if it is to be an array.
    fn array_len(&self) -> Option<c_int> {
        let (lua, mut count, mut last) = (self.lua, 0.0, 0.0_f64);
        lua.push_nil();
        while lua.next(-2) {
            lua.spend(VALUE_STEPS);
            lua.pop(1);
            match lua.value(-1) {
                Value::Number(key) if key >= 1.0 && key.floor() == key => last = last.max(key),
                _ => {
                    lua.pop(1);
                    return None;
                }
            }
            count += 1.0;
        }
        let Settings { sparse_ratio: ratio, sparse_safe: safe, converts_sparse, .. } =
            self.settings;
        let is_sparse = ratio > 0 && last > count * f64::from(ratio) && last > f64::from(safe);
        if is_sparse && converts_sparse == OFF {
            self.refuse("table", "excessively sparse array");
        }
        (!is_sparse).then_some(last as c_int)
    }
}
