/* The count of a script's steps, and the way out of it. */

#ifndef PSMR_LUA_GUARD_H
#define PSMR_LUA_GUARD_H

#include <stddef.h>
#include <stdint.h>

/* As `Halt::Steps` in Rust. */
#define PSMR_LUA_OUT_OF_STEPS 1

/* How many steps are left. */
extern _Thread_local int64_t psmr_lua_steps;
extern _Thread_local double (*psmr_lua_pow)(double, double);

_Noreturn void psmr_lua_leave(int reason);
int psmr_lua_sprintf(char *out, const char *format, ...);

static inline int psmr_spend(size_t steps) {
  if (__builtin_expect((psmr_lua_steps -= (int64_t)steps) < 0, 0)) psmr_lua_leave(PSMR_LUA_OUT_OF_STEPS);
  return 0;
}

#endif
