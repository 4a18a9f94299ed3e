//! `bit`: operations on 32 bits.

use std::ffi::c_int;

use crate::stack::Lua;

pub(super) fn fill(lua: Lua) {
    lua.define("tobit", |lua| lua.give(bits(lua, 1)));
    lua.define("bnot", |lua| lua.give(!bits(lua, 1)));
    lua.define("bswap", |lua| lua.give(bits(lua, 1).swap_bytes()));
    lua.define("band", |lua| fold(lua, |left, right| left & right));
    lua.define("bor", |lua| fold(lua, |left, right| left | right));
    lua.define("bxor", |lua| fold(lua, |left, right| left ^ right));
    lua.define("lshift", |lua| shift(lua, i32::wrapping_shl));
    lua.define("rshift", |lua| shift(lua, |bits, by| (bits as u32).wrapping_shr(by) as i32));
    lua.define("arshift", |lua| shift(lua, i32::wrapping_shr));
    lua.define("rol", |lua| shift(lua, i32::rotate_left));
    lua.define("ror", |lua| shift(lua, i32::rotate_right));
    lua.define("tohex", tohex);
}

/// The sum has the rounded number, modulo 2³², in its lowest bits.
fn bits(lua: Lua, at: c_int) -> i32 {
    (lua.number_argument(at) + (3_u64 << 51) as f64).to_bits() as i32
}

fn fold(lua: Lua, join: fn(i32, i32) -> i32) -> c_int {
    lua.spend(4 * lua.top() as usize);
    lua.give((2..=lua.top()).rev().fold(bits(lua, 1), |sum, at| join(sum, bits(lua, at))))
}

fn shift(lua: Lua, apply: fn(i32, u32) -> i32) -> c_int {
    lua.give(apply(bits(lua, 1), bits(lua, 2) as u32))
}

fn tohex(lua: Lua) -> c_int {
    let (value, width) = (bits(lua, 1), if lua.top() < 2 { 8 } else { bits(lua, 2) });
    let digits = if width < 0 { b"0123456789ABCDEF" } else { b"0123456789abcdef" };
    let text: [u8; 8] = std::array::from_fn(|at| digits[(value >> (28 - 4 * at) & 15) as usize]);
    lua.push_bytes(&text[8 - width.unsigned_abs().min(8) as usize..]);
    1
}
