//! The part of `lua.h`, `lauxlib.h` and `lualib.h` that is used, under the names of `c/names.h`.

#![allow(unsafe_code)]

use std::ffi::{c_char, c_int, c_void};

pub(crate) const MULTRET: c_int = -1;
pub(crate) const GLOBALSINDEX: c_int = -10_002;
pub(crate) const FIRST_UPVALUE: c_int = GLOBALSINDEX - 1;

pub(crate) const TNONE: c_int = -1;
pub(crate) const TNIL: c_int = 0;
pub(crate) const TBOOLEAN: c_int = 1;
pub(crate) const TLIGHTUSERDATA: c_int = 2;
pub(crate) const TNUMBER: c_int = 3;
pub(crate) const TSTRING: c_int = 4;
pub(crate) const TTABLE: c_int = 5;

pub(crate) const GCSTOP: c_int = 0;
pub(crate) const GCCOLLECT: c_int = 2;
pub(crate) const GCSETPAUSE: c_int = 6;

/// `lua_State`.
#[repr(C)]
pub(crate) struct State([u8; 0]);

/// `lua_Debug`.
#[repr(C)]
pub(crate) struct Activation {
    event: c_int,
    names: [*const c_char; 2],
    pub(crate) what: *const c_char,
    pub(crate) source: *const c_char,
    pub(crate) current_line: c_int,
    upvalues_and_lines: [c_int; 3],
    short_source: [c_char; 60],
    call: c_int,
}

type Allocator = unsafe extern "C" fn(*mut c_void, *mut c_void, usize, usize) -> *mut c_void;
type Function = unsafe extern "C-unwind" fn(*mut State) -> c_int;
type Writer = unsafe extern "C-unwind" fn(*mut State, *const c_void, usize, *mut c_void) -> c_int;

/// Each takes the state first.
macro_rules! declare {
    ($($name:ident($($type:ty),*) $(-> $result:ty)?;)*) => {
        unsafe extern "C-unwind" {$(
            #[link_name = concat!("psmr_", stringify!($name))]
            pub(crate) fn $name(state: *mut State, $(_: $type),*) $(-> $result)?;
        )*}
    };
}

unsafe extern "C-unwind" {
    #[link_name = "psmr_lua_newstate"]
    pub(crate) fn lua_newstate(allocator: Allocator, data: *mut c_void) -> *mut State;
}

declare! {
    luaopen_base() -> c_int;
    luaopen_math() -> c_int;
    luaopen_string() -> c_int;
    luaopen_table() -> c_int;
    lua_gc(c_int, c_int) -> c_int;
    lua_getallocf(*mut *mut c_void) -> Allocator;

    lua_gettop() -> c_int;
    lua_settop(c_int);
    lua_checkstack(c_int) -> c_int;
    lua_insert(c_int);
    lua_replace(c_int);
    lua_concat(c_int);

    lua_type(c_int) -> c_int;
    lua_typename(c_int) -> *const c_char;
    lua_isnumber(c_int) -> c_int;
    lua_toboolean(c_int) -> c_int;
    lua_tonumber(c_int) -> f64;
    lua_tolstring(c_int, *mut usize) -> *const c_char;
    lua_tocfunction(c_int) -> Option<Function>;

    lua_pushvalue(c_int);
    lua_pushnil();
    lua_pushboolean(c_int);
    lua_pushnumber(f64);
    lua_pushlstring(*const c_char, usize);
    lua_pushlightuserdata(*mut c_void);
    lua_pushcclosure(Function, c_int);

    lua_createtable(c_int, c_int);
    lua_rawget(c_int);
    lua_rawgeti(c_int, c_int);
    lua_rawset(c_int);
    lua_rawseti(c_int, c_int);
    lua_next(c_int) -> c_int;
    lua_setmetatable(c_int) -> c_int;

    luaL_loadbuffer(*const c_char, usize, *const c_char) -> c_int;
    lua_dump(Writer, *mut c_void) -> c_int;
    lua_call(c_int, c_int);
    lua_pcall(c_int, c_int, c_int) -> c_int;

    lua_getstack(c_int, *mut Activation) -> c_int;
    lua_getinfo(*const c_char, *mut Activation) -> c_int;
    luaL_where(c_int);
    luaL_checkany(c_int);
    luaL_argerror(c_int, *const c_char) -> !;
    lua_error() -> !;
}
