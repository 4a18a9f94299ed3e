//! `cmsgpack`: MessagePack, without its binary and extension types.

use std::ffi::c_int;

use crate::buffer::Buffer;
use crate::limits::DEPTH_MAX;
use crate::number::to_integer;
use crate::stack::{Lua, Value};

/// A table at this depth is packed as nil, which also ends a cycle.
const PACKED_DEPTH_MAX: usize = 16;

const VALUE_STEPS: usize = 16;

pub(super) fn fill(lua: Lua) {
    lua.define("pack", pack);
    lua.define("unpack", |lua| unpack(lua, 0, 0));
    lua.define("unpack_one", |lua| unpack(lua, 1, lua.optional_number(2).map_or(0, to_integer)));
    lua.define("unpack_limit", |lua| {
        let limit = to_integer(lua.number_argument(2));
        unpack(lua, limit, lua.optional_number(3).map_or(0, to_integer))
    });
}

fn pack(lua: Lua) -> c_int {
    if lua.top() == 0 {
        lua.bad_argument(0, c"MessagePack pack needs input.");
    } else if !lua.reserve(4 * PACKED_DEPTH_MAX as c_int) {
        lua.bad_argument(0, c"Too many arguments for MessagePack pack.");
    }
    let mut out = Buffer::new(lua);
    for at in 1..=lua.top() {
        lua.push_copy(at);
        write_value(lua, &mut out, 0);
    }
    out.finish()
}

/// Pops it.
fn write_value(lua: Lua, out: &mut Buffer, depth: usize) {
    lua.spend(VALUE_STEPS);
    match lua.value(-1) {
        Value::Boolean(truth) => out.push(0xc2 + u8::from(truth)),
        Value::Number(number) => write_number(out, number),
        Value::String(bytes) => {
            match bytes.len() as u64 {
                len @ ..32 => out.push(0xa0 + len as u8),
                len => write_sized(out, 0xd9, len, unsigned_size(len)),
            }
            out.extend(bytes);
        }
        Value::Table if depth < PACKED_DEPTH_MAX => write_table(lua, out, depth + 1),
        _ => out.push(0xc0),
    }
    lua.pop(1);
}

/// Whether `number` takes 1, 2, 4 or 8 bytes, as 0 to 3.
fn unsigned_size(number: u64) -> u8 {
    [0xff, 0xffff, 0xffff_ffff].into_iter().filter(|&most| number > most).count() as u8
}

/// `tag` is that of the form with one byte, which those with more follow.
fn write_sized(out: &mut Buffer, tag: u8, bits: u64, size: u8) {
    out.push(tag + size);
    out.extend(&bits.to_be_bytes()[8 - (1 << size)..]);
}

fn write_number(out: &mut Buffer, number: f64) {
    match to_integer(number) {
        whole if whole as f64 != number => match number as f32 {
            short if f64::from(short) == number => {
                write_sized(out, 0xc8, short.to_bits().into(), 2)
            }
            _ => write_sized(out, 0xc8, number.to_bits(), 3),
        },
        whole @ -32..128 => out.push(whole as u8),
        whole @ 0.. => write_sized(out, 0xcc, whole as u64, unsigned_size(whole as u64)),
        whole => write_sized(out, 0xd0, whole as u64, unsigned_size((!whole as u64) << 1)),
    }
}

fn write_table(lua: Lua, out: &mut Buffer, depth: usize) {
    let (table, mut len, mut last) = (lua.top(), 0_u32, 0.0_f64);
    lua.push_nil();
    while lua.next(table) {
        lua.spend(VALUE_STEPS);
        lua.pop(1);
        len += 1;
        last = match lua.value(-1) {
            Value::Number(index) if index >= 1.0 && index.fract() == 0.0 => last.max(index),
            _ => f64::INFINITY,
        };
    }
    let is_array = last == f64::from(len);
    let (short, long) = if is_array { (0x90, 0xdb) } else { (0x80, 0xdd) };
    match len {
        ..16 => out.push(short + len as u8),
        _ => write_sized(out, long, len.into(), unsigned_size(len.into()).max(1)),
    }
    if is_array {
        for index in 1..=len {
            lua.push_item(table, index as c_int);
            write_value(lua, out, depth);
        }
        return;
    }
    lua.push_nil();
    while lua.next(table) {
        lua.push_copy(-2);
        write_value(lua, out, depth);
        write_value(lua, out, depth);
    }
}

/// Unless both `limit` and `offset` are 0, the first result says where to go on.
fn unpack(lua: Lua, limit: i64, offset: i64) -> c_int {
    let (input, is_whole) = (lua.string_argument(1), limit == 0 && offset == 0);
    let len = input.len();
    if offset < 0 || limit < 0 {
        lua.fail(format_args!(
            "Invalid request to unpack with offset of {offset} and limit of {len}."
        ));
    }
    let Some(rest) = input.get(offset as usize..) else {
        lua.fail(format_args!("Start offset {offset} greater than input length {len}."))
    };
    lua.set_top(1);
    let mut reader = Reader { lua, rest };
    while !reader.rest.is_empty() && (is_whole || i64::from(lua.top()) <= limit) {
        reader.push_value(0);
    }
    if !is_whole {
        lua.push_number(if reader.rest.is_empty() {
            -1.0
        } else {
            (len - reader.rest.len()) as f64
        });
        lua.insert(2);
    }
    lua.top() - 1
}

struct Reader<'a> {
    lua: Lua,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    fn take(&mut self, len: u64) -> &'a [u8] {
        let bytes = self.rest.split_off(..len as usize);
        bytes.unwrap_or_else(|| self.lua.fail("Missing bytes in input."))
    }

    /// Of 1, 2, 4 or 8 bytes, for a `size` of 0 to 3.
    fn unsigned(&mut self, size: u8) -> u64 {
        self.take(1 << size).iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
    }

    fn push_value(&mut self, depth: usize) {
        let lua = self.lua;
        lua.spend(VALUE_STEPS);
        if depth > DEPTH_MAX || !lua.reserve(4) {
            lua.fail(
                "stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)",
            );
        }
        match self.unsigned(0) as u8 {
            tag @ (..0x80 | 0xe0..) => lua.push_number((tag as i8).into()),
            tag @ 0x80..0xa0 => self.push_table(tag >= 0x90, (tag & 15).into(), depth),
            tag @ 0xa0..0xc0 => lua.push_bytes(self.take((tag & 31).into())),
            0xc0 => lua.push_nil(),
            tag @ (0xc2 | 0xc3) => lua.push_boolean(tag == 0xc3),
            0xca => lua.push_number(f32::from_bits(self.unsigned(2) as u32).into()),
            0xcb => lua.push_number(f64::from_bits(self.unsigned(3))),
            // Redis reads the largest of them as signed.
            tag @ 0xcc..=0xcf => lua.push_number(self.unsigned(tag - 0xcc) as i64 as f64),
            tag @ 0xd0..=0xd3 => {
                let unused = 64 - (8 << (tag - 0xd0));
                lua.push_number(((self.unsigned(tag - 0xd0) << unused) as i64 >> unused) as f64);
            }
            tag @ 0xd9..=0xdb => {
                let len = self.unsigned(tag - 0xd9);
                lua.push_bytes(self.take(len));
            }
            tag @ 0xdc..=0xdf => {
                let len = self.unsigned(1 + (tag & 1));
                self.push_table(tag < 0xde, len, depth);
            }
            _ => lua.fail("Bad data format in input."),
        }
    }

    fn push_table(&mut self, is_array: bool, len: u64, depth: usize) {
        self.lua.push_table(0, 0);
        for index in 1..=len {
            if is_array {
                self.lua.push_number(index as f64)
            } else {
                self.push_value(depth + 1)
            }
            self.push_value(depth + 1);
            self.lua.set(-3);
        }
    }
}
