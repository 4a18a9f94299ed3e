/* What Rust cannot do: `setjmp`, and a function with variable arguments. */

#include "guard.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

_Thread_local int64_t psmr_lua_steps;
_Thread_local double (*psmr_lua_pow)(double, double);
static _Thread_local jmp_buf way_out;
static _Thread_local int reason_to_leave;

/* Runs `body`, and returns 0 or the reason that `psmr_lua_leave` was given. */
int psmr_lua_guard(void (*body)(void *), void *data, int64_t *steps, double (*power)(double, double)) {
  psmr_lua_steps = *steps;
  psmr_lua_pow = power;
  reason_to_leave = 0;
  if (_setjmp(way_out) == 0) body(data);
  *steps = psmr_lua_steps;
  return reason_to_leave;
}

/* Passes every `pcall` and coroutine. Lua's heap is left in any state, since nothing uses it again. */
void psmr_lua_leave(int reason) {
  reason_to_leave = reason;
  _longjmp(way_out, 1);
}

void psmr_lua_spend(size_t steps) { psmr_spend(steps); }

uint64_t psmr_lua_steps_left(void) { return (uint64_t)psmr_lua_steps; }

/* Shows an address as its place in the heap, which starts at a multiple of 4 GiB. */
int psmr_lua_sprintf(char *out, const char *format, ...) {
  va_list arguments;
  int len;
  psmr_spend(128);
  va_start(arguments, format);
  if (strcmp(format, "%p") == 0) {
    uint32_t place = (uint32_t)(uintptr_t)va_arg(arguments, void *);
    len = place ? sprintf(out, "0x%08x", place) : sprintf(out, "(nil)");
  } else {
    len = vsprintf(out, format, arguments);
  }
  va_end(arguments);
  return len;
}
