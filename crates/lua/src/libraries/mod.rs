//! What a script finds in its globals, beside and in place of Lua's own libraries.

mod base;
mod bit;
mod cjson;
mod cmsgpack;
mod math;
mod redis;
mod run;
mod string;
mod structs;

pub(crate) use self::base::load_text;
pub(crate) use self::run::Run;
use crate::stack::{GLOBALS, Lua};

pub(crate) fn open(lua: Lua) {
    lua.push_copy(GLOBALS);
    for (name, amend) in [("string", string::amend as fn(Lua)), ("math", math::amend)] {
        lua.push_field(name);
        amend(lua);
        lua.pop(1);
    }
    let libraries = [
        ("redis", redis::fill as fn(Lua)),
        ("cjson", cjson::fill),
        ("cmsgpack", cmsgpack::fill),
        ("struct", structs::fill),
        ("bit", bit::fill),
    ];
    for (name, fill) in libraries {
        lua.push_table(0, 0);
        fill(lua);
        lua.set_field(name);
    }
    base::amend(lua);
    lua.pop(1);
}
