//! The functions of `math` whose last digit would depend on the C library, and random numbers.

use std::ffi::c_int;

use super::Run;
use crate::guard::Halt;
use crate::number::to_integer;
use crate::stack::Lua;

const FUNCTION_STEPS: usize = 32;

pub(super) fn amend(lua: Lua) {
    macro_rules! define {
        ($($name:ident($($at:literal),*)),*) => {$(
            lua.define(stringify!($name), |lua| {
                lua.spend(FUNCTION_STEPS);
                lua.give(libm::$name($(lua.number_argument($at)),*))
            });
        )*};
    }
    define!(sin(1), cos(1), tan(1), asin(1), acos(1), atan(1), atan2(1, 2));
    define!(sinh(1), cosh(1), tanh(1), exp(1), log(1), log10(1), pow(1, 2));
    lua.define("random", random);
    lua.define("randomseed", |lua| {
        let seed = to_integer(lua.number_argument(1)) as u32;
        Run::with(|run| run.random.set(Some(u64::from(seed) << 16 | 0x330e)));
        0
    });
}

/// POSIX's `lrand48`, so that a seed gives the numbers that it gives in Redis.
fn draw(lua: Lua) -> f64 {
    let state = Run::with(|run| run.random.get().map_or_else(|| run.host.borrow_mut().seed(), Ok));
    let state = state.unwrap_or_else(|_| lua.leave(Halt::Stopped));
    let state = state.wrapping_mul(0x5_deec_e66d).wrapping_add(11) & ((1 << 48) - 1);
    Run::with(|run| run.random.set(Some(state)));
    f64::from((state >> 17) as i32 % i32::MAX) / f64::from(i32::MAX)
}

fn random(lua: Lua) -> c_int {
    let fraction = draw(lua);
    let bound = |at| f64::from(to_integer(lua.number_argument(at)) as i32);
    let (least, most) = match lua.top() {
        0 => return lua.give(fraction),
        1 => (1.0, bound(1)),
        2 => (bound(1), bound(2)),
        _ => lua.fail("wrong number of arguments"),
    };
    if least > most {
        lua.bad_argument(lua.top(), c"interval is empty");
    }
    lua.give((fraction * (most - least + 1.0)).floor() + least)
}
