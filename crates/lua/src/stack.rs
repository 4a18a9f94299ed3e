//! Lua's stack, for the libraries of this crate.
//!
//! The types do not enforce Lua's rules, which is why nothing here is public. Whoever holds a [`Lua`]:
//!
//! - names only places that are on the stack, and treats as a table only what is one;
//! - calls [`Lua::reserve`] before it pushes more than 20 values;
//! - uses the bytes of a string only while that is on the stack;
//! - owns nothing with a destructor, since any call may [jump](crate::guard) past it.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_int, c_void};
use std::{mem, ptr, slice};

use crate::guard::{self, Halt};
use crate::{ffi, heap};

/// A thread of Lua, within the guard.
#[derive(Clone, Copy)]
pub(crate) struct Lua(*mut ffi::State);

#[derive(Clone, Copy)]
pub(crate) enum Value<'a> {
    /// Also an argument that was not given.
    Nil,
    Boolean(bool),
    Number(f64),
    String(&'a [u8]),
    Table,
    /// `cjson.null`, the only userdata.
    Null,
    /// A function or a coroutine.
    Other,
}

/// A function that is running.
pub(crate) struct Frame<'a> {
    pub(crate) source: &'a [u8],
    pub(crate) line: c_int,
    pub(crate) is_native: bool,
}

pub(crate) const GLOBALS: c_int = ffi::GLOBALSINDEX;
pub(crate) const ALL_RESULTS: c_int = ffi::MULTRET;

/// Methods that only pass their arguments on.
macro_rules! forward {
    ($($(#[$doc:meta])* fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)? = $function:ident;)*) => {$(
        $(#[$doc])*
        pub(crate) fn $name(self, $($argument: $type),*) $(-> $result)? {
            // SAFETY: the module's rules.
            unsafe { ffi::$function(self.0, $($argument),*) }
        }
    )*};
}

impl Lua {
    forward! {
        fn top() -> c_int = lua_gettop;
        fn set_top(top: c_int) = lua_settop;
        fn push_copy(at: c_int) = lua_pushvalue;
        fn push_nil() = lua_pushnil;
        fn push_number(number: f64) = lua_pushnumber;
        fn push_table(items: c_int, fields: c_int) = lua_createtable;
        /// Moves the top value down to `at`.
        fn insert(at: c_int) = lua_insert;
        /// Pops a value into `at`.
        fn replace(at: c_int) = lua_replace;
        fn concat(count: c_int) = lua_concat;
        fn call(arguments: c_int, results: c_int) = lua_call;
        /// Returns 0 unless there was an error.
        fn try_call(arguments: c_int, results: c_int, handler: c_int) -> c_int = lua_pcall;
        /// Pops a value and its key. Like all that follow, it ignores metatables.
        fn set(table: c_int) = lua_rawset;
        /// Replaces a key with its value.
        fn get(table: c_int) = lua_rawget;
        fn set_item(table: c_int, index: c_int) = lua_rawseti;
        fn push_item(table: c_int, index: c_int) = lua_rawgeti;
        fn check_any(at: c_int) = luaL_checkany;
        /// Pushes the file and the line of the function at `level`.
        fn push_position(level: c_int) = luaL_where;
    }

    /// A new state in `heap`, which collects no garbage before it holds about a megabyte.
    ///
    /// # Safety
    ///
    /// `heap` is an empty one. The result is used only within the guard, while the heap holds this state.
    pub(crate) unsafe fn new(heap: &heap::Heap) -> Self {
        // SAFETY: the caller's.
        unsafe {
            let state = ffi::lua_newstate(heap::reallocate, heap.start());
            let usual = ffi::lua_gc(state, ffi::GCSETPAUSE, 40_000);
            ffi::lua_gc(state, ffi::GCCOLLECT, 0);
            ffi::lua_gc(state, ffi::GCSETPAUSE, usual);
            for open in
                [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math]
            {
                ffi::lua_pushcclosure(state, open, 0);
                ffi::lua_call(state, 0, 0);
            }
            Self(state)
        }
    }

    pub(crate) fn spend(self, steps: usize) {
        // SAFETY: the module's rules.
        unsafe { guard::spend(steps) }
    }

    pub(crate) fn leave(self, halt: Halt) -> ! {
        // SAFETY: the module's rules.
        unsafe { guard::leave(halt) }
    }

    pub(crate) fn stop_collector(self) {
        // SAFETY: the module's rules.
        unsafe { ffi::lua_gc(self.0, ffi::GCSTOP, 0) };
    }

    /// For [`heap::reallocate`].
    pub(crate) fn heap(self) -> *mut c_void {
        let mut heap = ptr::null_mut();
        // SAFETY: the module's rules.
        unsafe { ffi::lua_getallocf(self.0, &raw mut heap) };
        heap
    }

    /// Whether there is room for so many more values.
    pub(crate) fn reserve(self, count: c_int) -> bool {
        // SAFETY: the module's rules.
        unsafe { ffi::lua_checkstack(self.0, count) != 0 }
    }

    /// Any NaN is the same one, since processors differ in its bits.
    pub(crate) fn value<'a>(self, at: c_int) -> Value<'a> {
        // SAFETY: the module's rules.
        unsafe {
            match ffi::lua_type(self.0, at) {
                ffi::TNONE | ffi::TNIL => Value::Nil,
                ffi::TBOOLEAN => Value::Boolean(ffi::lua_toboolean(self.0, at) != 0),
                ffi::TNUMBER => Value::Number(self.number(at).unwrap_or_default()),
                ffi::TSTRING => Value::String(self.string(at).unwrap_or_default()),
                ffi::TTABLE => Value::Table,
                ffi::TLIGHTUSERDATA => Value::Null,
                _ => Value::Other,
            }
        }
    }

    pub(crate) fn type_name(self, at: c_int) -> &'static str {
        // SAFETY: the module's rules. The names are constants.
        let name = unsafe { CStr::from_ptr(ffi::lua_typename(self.0, ffi::lua_type(self.0, at))) };
        name.to_str().unwrap_or_default()
    }

    /// A number, or a string that reads as one.
    pub(crate) fn number(self, at: c_int) -> Option<f64> {
        // SAFETY: the module's rules.
        let number = unsafe { ffi::lua_tonumber(self.0, at) };
        // SAFETY: likewise.
        let is_number = number != 0.0 || unsafe { ffi::lua_isnumber(self.0, at) != 0 };
        is_number.then_some(if number.is_nan() { f64::NAN } else { number })
    }

    /// A string, or a number, which becomes one.
    pub(crate) fn string<'a>(self, at: c_int) -> Option<&'a [u8]> {
        let mut len = 0;
        // SAFETY: the module's rules.
        unsafe {
            let start = ffi::lua_tolstring(self.0, at, &raw mut len);
            (!start.is_null()).then(|| slice::from_raw_parts(start.cast(), len))
        }
    }

    pub(crate) fn push_bytes(self, bytes: &[u8]) {
        // SAFETY: the module's rules.
        unsafe { ffi::lua_pushlstring(self.0, bytes.as_ptr().cast(), bytes.len()) }
    }

    pub(crate) fn push_boolean(self, truth: bool) {
        // SAFETY: the module's rules.
        unsafe { ffi::lua_pushboolean(self.0, truth.into()) }
    }

    pub(crate) fn push_null(self) {
        // SAFETY: the module's rules.
        unsafe { ffi::lua_pushlightuserdata(self.0, ptr::null_mut()) }
    }

    /// Pops `upvalues` for a function that captures nothing, and returns how many results it has pushed.
    pub(crate) fn push_function<F: Fn(Self) -> c_int + Copy>(self, upvalues: c_int, _: F) {
        unsafe extern "C-unwind" fn enter<F: Fn(Lua) -> c_int + Copy>(
            state: *mut ffi::State,
        ) -> c_int {
            const { assert!(size_of::<F>() == 0) };
            Lua(state).spend(8);
            // SAFETY: the type has no bytes, and a value of it was given.
            let function = unsafe { mem::zeroed::<F>() };
            function(Lua(state))
        }
        // SAFETY: the module's rules.
        unsafe { ffi::lua_pushcclosure(self.0, enter::<F>, upvalues) }
    }

    pub(crate) fn push_upvalue(self) {
        self.push_copy(ffi::FIRST_UPVALUE);
    }

    /// Has the function of Lua's own library that is this one's upvalue run in its place.
    pub(crate) fn delegate(self) -> c_int {
        // SAFETY: the module's rules.
        unsafe { ffi::lua_tocfunction(self.0, ffi::FIRST_UPVALUE).map_or(0, |it| it(self.0)) }
    }

    /// Pops a key, and pushes the next with its value if there is one.
    pub(crate) fn next(self, table: c_int) -> bool {
        // SAFETY: the module's rules.
        unsafe { ffi::lua_next(self.0, table) != 0 }
    }

    pub(crate) fn pop_metatable_of(self, table: c_int) {
        // SAFETY: the module's rules.
        unsafe { ffi::lua_setmetatable(self.0, table) };
    }

    /// Pushes the function that is text or bytecode in `code`, or else an error's text.
    pub(crate) fn load(self, code: &[u8], name: &CStr) -> bool {
        // SAFETY: the module's rules.
        unsafe {
            ffi::luaL_loadbuffer(self.0, code.as_ptr().cast(), code.len(), name.as_ptr()) == 0
        }
    }

    /// Appends the bytecode of the function on top.
    pub(crate) fn dump(self, out: &mut Vec<u8>) {
        unsafe extern "C-unwind" fn write(
            _: *mut ffi::State,
            start: *const c_void,
            len: usize,
            out: *mut c_void,
        ) -> c_int {
            if len > 0 {
                // SAFETY: Lua passes its bytes, and the pointer from below.
                unsafe {
                    (*out.cast::<Vec<u8>>()).extend(slice::from_raw_parts(start.cast::<u8>(), len))
                };
            }
            0
        }
        // SAFETY: the module's rules.
        unsafe { ffi::lua_dump(self.0, write, ptr::from_mut(out).cast()) };
    }

    /// Level 0 is the function that asks.
    pub(crate) fn frame<'a>(self, level: c_int) -> Option<Frame<'a>> {
        // SAFETY: the record is plain data, and `lua_getinfo` fills the fields that are read.
        unsafe {
            let mut record: ffi::Activation = mem::zeroed();
            (ffi::lua_getstack(self.0, level, &raw mut record) != 0).then(|| {
                ffi::lua_getinfo(self.0, c"Sl".as_ptr(), &raw mut record);
                let source = CStr::from_ptr(record.source).to_bytes();
                Frame {
                    source,
                    line: record.current_line,
                    is_native: CStr::from_ptr(record.what) == c"C",
                }
            })
        }
    }

    /// Raises the top value as an error.
    pub(crate) fn raise(self) -> ! {
        // SAFETY: the module's rules.
        unsafe { ffi::lua_error(self.0) }
    }

    pub(crate) fn bad_argument(self, at: c_int, why: &CStr) -> ! {
        // SAFETY: the module's rules.
        unsafe { ffi::luaL_argerror(self.0, at, why.as_ptr()) }
    }
}

/// What is made of the above.
impl Lua {
    pub(crate) fn pop(self, count: c_int) {
        self.set_top(-count - 1);
    }

    /// Pushes a field of the table on top.
    pub(crate) fn push_field<'a>(self, name: &str) -> Value<'a> {
        self.push_bytes(name.as_bytes());
        self.get(-2);
        self.value(-1)
    }

    /// Pops a value into a field of the table below it.
    pub(crate) fn set_field(self, name: &str) {
        self.push_bytes(name.as_bytes());
        self.insert(-2);
        self.set(-3);
    }

    /// Replaces the top value with a table that has it as its one field.
    pub(crate) fn wrap_as(self, name: &str) {
        self.push_table(0, 1);
        self.insert(-2);
        self.set_field(name);
    }

    /// Puts a function into the table on top.
    pub(crate) fn define(self, name: &str, function: impl Fn(Self) -> c_int + Copy) {
        self.push_function(0, function);
        self.set_field(name);
    }

    /// Returns one number from a function.
    pub(crate) fn give(self, number: impl Into<f64>) -> c_int {
        self.push_number(number.into());
        1
    }
}
