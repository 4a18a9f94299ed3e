//! `cjson`: JSON. Its settings last until the script ends.

mod decode;
mod encode;

use std::ffi::c_int;

use super::Run;
use crate::limits::DEPTH_MAX;
use crate::number::to_integer;
use crate::stack::{Lua, Value};

const VALUE_STEPS: usize = 16;

/// The values of a switch, by their numbers. Only one has the third.
const OFF: u32 = 0;
const ON: u32 = 1;
const NAMES: [&str; 3] = ["off", "on", "null"];

#[derive(Clone, Copy)]
pub(super) struct Settings {
    converts_sparse: u32,
    sparse_ratio: u32,
    sparse_safe: u32,
    encode_depth: u32,
    decode_depth: u32,
    precision: u32,
    keeps_buffer: u32,
    encodes_invalid: u32,
    decodes_invalid: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            converts_sparse: OFF,
            sparse_ratio: 2,
            sparse_safe: 10,
            encode_depth: DEPTH_MAX as u32,
            decode_depth: DEPTH_MAX as u32,
            precision: 14,
            keeps_buffer: ON,
            encodes_invalid: OFF,
            decodes_invalid: ON,
        }
    }
}

/// One argument of a function that sets and returns settings.
enum Setting<'a> {
    /// With the number of its values.
    Switch(&'a mut u32, usize),
    /// With its least and its greatest.
    Number(&'a mut u32, i32, i32),
}

pub(super) fn fill(lua: Lua) {
    use Setting::{Number, Switch};
    const MOST: i32 = i32::MAX;
    lua.define("encode", |lua| encode::encode(lua, settings_for_one_argument(lua)));
    lua.define("decode", |lua| decode::decode(lua, settings_for_one_argument(lua)));
    lua.define("encode_sparse_array", |lua| {
        configure(lua, |it| {
            let (ratio, safe) = (&mut it.sparse_ratio, &mut it.sparse_safe);
            [Switch(&mut it.converts_sparse, 2), Number(ratio, 0, MOST), Number(safe, 0, MOST)]
        })
    });
    lua.define("encode_max_depth", |lua| {
        configure(lua, |it| [Number(&mut it.encode_depth, 1, MOST)])
    });
    lua.define("decode_max_depth", |lua| {
        configure(lua, |it| [Number(&mut it.decode_depth, 1, MOST)])
    });
    lua.define("encode_number_precision", |lua| {
        configure(lua, |it| [Number(&mut it.precision, 1, 14)])
    });
    lua.define("encode_keep_buffer", |lua| configure(lua, |it| [Switch(&mut it.keeps_buffer, 2)]));
    lua.define("encode_invalid_numbers", |lua| {
        configure(lua, |it| [Switch(&mut it.encodes_invalid, 3)])
    });
    lua.define("decode_invalid_numbers", |lua| {
        configure(lua, |it| [Switch(&mut it.decodes_invalid, 2)])
    });
    lua.push_null();
    lua.set_field("null");
}

fn settings_for_one_argument(lua: Lua) -> Settings {
    if lua.top() != 1 {
        lua.bad_argument(1, c"expected 1 argument");
    }
    Run::with(|run| run.json.get())
}

fn configure<const N: usize>(lua: Lua, pick: fn(&mut Settings) -> [Setting<'_>; N]) -> c_int {
    let count = N as c_int;
    if lua.top() > count {
        lua.bad_argument(count + 1, c"found too many arguments");
    }
    lua.set_top(count);
    let mut settings = Run::with(|run| run.json.get());
    for (at, setting) in (1..).zip(&mut pick(&mut settings)) {
        match setting {
            Setting::Switch(value, values) => {
                **value = switch_argument(lua, at, &NAMES[..*values]).unwrap_or(**value);
                match **value {
                    OFF | ON => lua.push_boolean(**value == ON),
                    other => lua.push_bytes(NAMES[other as usize].as_bytes()),
                }
            }
            Setting::Number(value, least, most) => {
                match lua.optional_number(at).map(|number| to_integer(number) as i32) {
                    Some(number) if (*least..=*most).contains(&number) => **value = number as u32,
                    Some(_) => lua.refuse_argument(
                        1,
                        format_args!("expected integer between {least} and {most}"),
                    ),
                    None => {}
                }
                lua.push_number((**value).into());
            }
        }
    }
    Run::with(|run| run.json.set(settings));
    count
}

fn switch_argument(lua: Lua, at: c_int, names: &[&str]) -> Option<u32> {
    match lua.value(at) {
        Value::Nil => None,
        Value::Boolean(truth) => Some(truth.into()),
        _ => {
            let word = lua.string_argument(at);
            let found = names.iter().position(|name| name.as_bytes() == word);
            let word = word.escape_ascii();
            let refuse = || lua.refuse_argument(at, format_args!("invalid option '{word}'"));
            Some(found.unwrap_or_else(refuse) as u32)
        }
    }
}

/// A script can lower the limit on nesting, but not raise it.
fn is_too_deep(lua: Lua, depth: u32, setting: u32) -> bool {
    depth > setting.min(DEPTH_MAX as u32) || !lua.reserve(4)
}
