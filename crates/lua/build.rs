//! Builds Lua from its unchanged sources, with `c/psmr_lua.h` as the header that it lets its user add.

use std::env;

/// Arithmetic and characters are to behave alike on every processor, and a host's panic passes through. With C23 or
/// `_GNU_SOURCE`, glibc's `strtoul` would take `0b`. These come after the user's flags, and so prevail.
const FLAGS: &str = "-Ic -DLUA_USER_H=<psmr_lua.h> -std=gnu11 -U_GNU_SOURCE -fwrapv -fsigned-char \
                     -fno-fast-math -ffp-contract=off -fexceptions -fvisibility=hidden";

#[allow(unsafe_code)]
fn main() {
    println!("cargo:rerun-if-changed=c");
    // `lua_src` takes flags in no other way.
    let flags = format!("{} {FLAGS}", env::var("CFLAGS").unwrap_or_default());
    // SAFETY: this program has one thread.
    unsafe { env::set_var("CFLAGS", flags) };
    lua_src::Build::new().opt_level("2").build(lua_src::Lua51).print_cargo_metadata();
    cc::Build::new().file("c/guard.c").opt_level(2).compile("psmr_lua_guard");
}
