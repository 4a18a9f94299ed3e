//! Room for the libraries to work in, and their errors.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_int};
use std::ops::Deref;
use std::{fmt, ptr, slice};

use crate::heap;
use crate::stack::{Lua, Value};

/// A vector in the script's heap, so it counts towards the limit and needs no destructor. An error leaves it there
/// until the run ends.
pub(crate) struct Buffer<T = u8> {
    lua: Lua,
    start: *mut T,
    len: usize,
    capacity: usize,
}

impl<T: Copy> Buffer<T> {
    pub(crate) fn new(lua: Lua) -> Self {
        Self::with_capacity(lua, 16)
    }

    pub(crate) fn with_capacity(lua: Lua, capacity: usize) -> Self {
        const { assert!(align_of::<T>() <= 8 && size_of::<T>() > 0) };
        let mut buffer = Self { lua, start: ptr::null_mut(), len: 0, capacity: 0 };
        buffer.resize(capacity.max(1));
        buffer
    }

    pub(crate) fn push(&mut self, item: T) {
        self.extend(&[item]);
    }

    pub(crate) fn extend(&mut self, items: &[T]) {
        self.lua.spend(1 + size_of_val(items) / 16);
        if items.len() > self.capacity - self.len {
            self.resize((self.len + items.len()).max(2 * self.capacity));
        }
        // SAFETY: there is room, and `items` cannot borrow from it.
        unsafe { self.start.add(self.len).copy_from_nonoverlapping(items.as_ptr(), items.len()) };
        self.len += items.len();
    }

    pub(crate) fn free(mut self) {
        self.resize(0);
    }

    fn resize(&mut self, capacity: usize) {
        let (old, new) = (self.capacity * size_of::<T>(), capacity * size_of::<T>());
        // SAFETY: a `Lua` is within the guard, and the block has that length.
        self.start =
            unsafe { heap::reallocate(self.lua.heap(), self.start.cast(), old, new) }.cast();
        self.capacity = capacity;
    }
}

impl Buffer {
    /// Pushes it as a string, and returns that from a function.
    pub(crate) fn finish(self) -> c_int {
        self.lua.push_bytes(&self);
        self.free();
        1
    }

    /// For `write!`.
    pub(crate) fn write_fmt(&mut self, text: fmt::Arguments<'_>) {
        self.lua.spend(32);
        let _ = fmt::write(self, text);
    }

    /// Up to its first zero byte.
    pub(crate) fn terminated(&mut self) -> &CStr {
        self.push(0);
        CStr::from_bytes_until_nul(self).unwrap_or_default()
    }
}

impl fmt::Write for Buffer {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.extend(text.as_bytes());
        Ok(())
    }
}

impl<T> Deref for Buffer<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: so many have been written.
        unsafe { slice::from_raw_parts(self.start, self.len) }
    }
}

/// Errors, and the checks of arguments, in the words of Lua's own library.
impl Lua {
    /// Raises `text`, behind the caller's position.
    pub(crate) fn fail(self, text: impl fmt::Display + Copy) -> ! {
        let mut out = Buffer::new(self);
        write!(out, "{text}");
        self.set_top(0);
        self.push_position(1);
        out.finish();
        self.concat(2);
        self.raise()
    }

    pub(crate) fn refuse_argument(self, at: c_int, why: impl fmt::Display + Copy) -> ! {
        let mut out = Buffer::new(self);
        write!(out, "{why}");
        self.bad_argument(at, out.terminated())
    }

    pub(crate) fn wrong_type(self, at: c_int, expected: &str) -> ! {
        self.refuse_argument(at, format_args!("{expected} expected, got {}", self.type_name(at)))
    }

    pub(crate) fn number_argument(self, at: c_int) -> f64 {
        self.number(at).unwrap_or_else(|| self.wrong_type(at, "number"))
    }

    pub(crate) fn string_argument<'a>(self, at: c_int) -> &'a [u8] {
        self.string(at).unwrap_or_else(|| self.wrong_type(at, "string"))
    }

    pub(crate) fn optional_number(self, at: c_int) -> Option<f64> {
        (!matches!(self.value(at), Value::Nil)).then(|| self.number_argument(at))
    }

    /// What C would take of `text`: nothing from a zero byte on.
    pub(crate) fn until_zero(self, text: &[u8]) -> &[u8] {
        self.spend(text.len() / 16);
        CStr::from_bytes_until_nul(text).map_or(text, CStr::to_bytes)
    }
}
