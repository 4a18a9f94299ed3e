//! The global functions, and the protection of the globals.

use std::ffi::{CStr, c_int};

use crate::buffer::Buffer;
use crate::stack::{ALL_RESULTS, Lua, Value};

pub(super) fn amend(lua: Lua) {
    for name in ["dofile", "loadfile", "print", "newproxy"] {
        lua.push_nil();
        lua.set_field(name);
    }
    // So that a run finds their places made.
    for name in ["KEYS", "ARGV"] {
        lua.push_boolean(false);
        lua.set_field(name);
    }
    lua.define("pcall", pcall);
    lua.define("loadstring", loadstring);
    lua.define("load", load);
    lua.push_table(0, 2);
    lua.define("__index", missing_global);
    lua.define("__newindex", |lua| lua.fail("Attempt to modify a readonly table"));
    lua.pop_metatable_of(-2);
}

fn missing_global(lua: Lua) -> c_int {
    let name = lua.until_zero(lua.string_argument(2));
    lua.push_position(1);
    lua.push_bytes(b"Script attempted to access nonexistent global variable '");
    lua.push_bytes(name);
    lua.push_bytes(b"'");
    lua.concat(4);
    lua.raise()
}

/// Gives the text of an error from `redis.call`, and not its table.
fn pcall(lua: Lua) -> c_int {
    lua.check_any(1);
    let arguments = lua.top() - 1;
    lua.push_boolean(true);
    lua.insert(1);
    if lua.try_call(arguments, ALL_RESULTS, 0) == 0 {
        return lua.top();
    }
    lua.spend(64);
    lua.push_boolean(false);
    lua.replace(1);
    if let Value::Table = lua.value(2)
        && let Value::String(_) | Value::Number(_) = lua.push_field("err")
    {
        lua.replace(2);
    }
    lua.set_top(2);
    2
}

/// Pushes the function, or else an error's text. Lua trusts bytecode, so none is taken from a script.
pub(crate) fn load_text(lua: Lua, code: &[u8], name: &CStr) -> bool {
    let is_bytecode = code.starts_with(b"\x1b");
    if is_bytecode {
        lua.push_bytes(b"a script cannot load bytecode");
    }
    !is_bytecode && lua.load(code, name)
}

fn loadstring(lua: Lua) -> c_int {
    let code = lua.string_argument(1);
    give_function(lua, code, code)
}

/// Gathers all the pieces first: Lua's parser is not safe from a reader that runs the collector.
fn load(lua: Lua) -> c_int {
    if lua.type_name(1) != "function" {
        lua.wrong_type(1, "function");
    }
    lua.set_top(2);
    let mut code = Buffer::new(lua);
    loop {
        lua.push_copy(1);
        if lua.try_call(0, 1, 0) != 0 {
            return give_error(lua);
        }
        match (lua.value(-1), lua.string(-1)) {
            (Value::Nil, _) | (_, Some([])) => break,
            (_, Some(piece)) => code.extend(piece),
            (_, None) => {
                lua.push_bytes(b"reader function must return a string");
                return give_error(lua);
            }
        }
        lua.pop(1);
    }
    let results = give_function(lua, &code, b"=(load)");
    code.free();
    results
}

/// The second argument may give it another `name`.
fn give_function(lua: Lua, code: &[u8], name: &[u8]) -> c_int {
    let mut own = Buffer::new(lua);
    own.extend(if let Value::Nil = lua.value(2) { name } else { lua.string_argument(2) });
    let is_valid = load_text(lua, code, own.terminated());
    own.free();
    if is_valid { 1 } else { give_error(lua) }
}

fn give_error(lua: Lua) -> c_int {
    lua.push_nil();
    lua.insert(-2);
    2
}
