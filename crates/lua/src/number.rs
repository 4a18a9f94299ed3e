//! Numbers as text and as integers. The C library's conversions are exact, and the guard has set the locale.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_int};
use std::ptr;

use crate::buffer::Buffer;
use crate::stack::Lua;

/// What a conversion by `printf` takes.
#[derive(Clone, Copy)]
pub(crate) enum Printed {
    Int(c_int),
    Long(i64),
    Double(f64),
}

/// As x86 converts it.
pub(crate) fn to_integer(number: f64) -> i64 {
    if number.abs() < -(i64::MIN as f64) { number as i64 } else { i64::MIN }
}

/// Likewise: a negative number wraps.
pub(crate) fn to_unsigned(number: f64) -> u64 {
    match number {
        _ if number >= u64::MAX as f64 => 0,
        _ if number >= 0.0 => number as u64,
        _ => to_integer(number) as u64,
    }
}

/// As `%g` with so many `digits`, which are at most 17.
pub(crate) fn write_general(lua: Lua, out: &mut Buffer, number: f64, digits: u32) {
    let whole = number as i64;
    if (whole as f64).to_bits() == number.to_bits() && whole.unsigned_abs() < 10_u64.pow(digits) {
        lua.spend(8);
        return out.extend(itoa::Buffer::new().format(whole).as_bytes());
    }
    let format = [b'%', b'.', b'0' + (digits / 10) as u8, b'0' + (digits % 10) as u8, b'g', 0];
    let format = CStr::from_bytes_until_nul(&format).unwrap_or_default();
    // SAFETY: `%g` takes a double.
    unsafe { print(lua, out, format, Printed::Double(number)) }
}

/// # Safety
///
/// `format` has one conversion, which takes such a `value`.
pub(crate) unsafe fn print(lua: Lua, out: &mut Buffer, format: &CStr, value: Printed) {
    let mut text = [0_u8; 512];
    let (start, room, format) = (text.as_mut_ptr().cast(), text.len(), format.as_ptr());
    // SAFETY: the caller's, and no more is written than fits.
    let len = unsafe {
        match value {
            Printed::Int(value) => libc::snprintf(start, room, format, value),
            Printed::Long(value) => libc::snprintf(start, room, format, value),
            Printed::Double(value) => libc::snprintf(start, room, format, value),
        }
    };
    let len = usize::try_from(len).unwrap_or(0).min(room - 1);
    lua.spend(64 + 8 * len);
    out.extend(&text[..len]);
}

/// The number that `text` starts with, as `strtod` reads it, and its length.
pub(crate) fn parse_prefix(lua: Lua, text: &[u8]) -> Option<(f64, usize)> {
    let is_part = |byte: &&u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
    let text = &text[..text.iter().take_while(is_part).count()];
    lua.spend(32 + text.len());
    let mut copy = Buffer::with_capacity(lua, text.len() + 1);
    copy.extend(text);
    let (start, mut end) = (copy.terminated().as_ptr(), ptr::null_mut());
    // SAFETY: `start` is a C string.
    let number = unsafe { libc::strtod(start, &raw mut end) };
    copy.free();
    (end.addr() > start.addr()).then(|| (number, end.addr() - start.addr()))
}
