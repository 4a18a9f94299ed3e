/* Every source file of Lua includes this, as its LUA_USER_H. It makes Lua count all its work, and takes away what
 * differs between machines. */

#if __STDC_VERSION__ != 201112L || defined _GNU_SOURCE || defined __FAST_MATH__
#error "With these options of the compiler, replicas could differ"
#endif

/* Whatever Lua includes later must not meet the macros below. */
#include <assert.h>
#include <ctype.h>
#include <dlfcn.h>
#include <limits.h>
#include <math.h>
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "guard.h"
#include "names.h"

/* The C library's loops count by the length of what they may have to read. */

static inline void psmr_pass(size_t bytes) { psmr_spend(bytes / 16); }

static inline size_t psmr_strlen(const char *text) {
  size_t len = strlen(text);
  psmr_pass(len);
  return len;
}

/* For a function that takes a step for each byte. */
static inline const char *psmr_scanned(const char *text) {
  psmr_spend(strlen(text));
  return text;
}

static inline void *psmr_memcpy(void *to, const void *from, size_t len) {
  psmr_pass(len);
  return memcpy(to, from, len);
}

static inline int psmr_memcmp(const void *left, const void *right, size_t len) {
  psmr_pass(len);
  return memcmp(left, right, len);
}

static inline void *psmr_memchr(const void *bytes, int wanted, size_t len) {
  char *found = memchr(bytes, wanted, len);
  psmr_pass(found ? (size_t)(found - (const char *)bytes) : len);
  return found;
}

static inline int psmr_strcoll(const char *left, const char *right) {
  psmr_strlen(left);
  return strcmp(left, right);
}

#undef memchr
#undef memcmp
#undef memcpy
#undef sprintf
#undef strcspn
#undef strlen
#undef strpbrk
#undef strtoul
#define memchr psmr_memchr
#define memcmp psmr_memcmp
#define memcpy psmr_memcpy
#define sprintf psmr_lua_sprintf
#define strcoll psmr_strcoll
#define strlen psmr_strlen
#define strcspn(text, set) strcspn(psmr_scanned(text), set)
#define strpbrk(text, set) strpbrk(psmr_scanned(text), set)
#define strtoul(text, end, base) strtoul(psmr_scanned(text), end, base)
#define fmod(a, b) (psmr_spend(256), fmod(a, b))

/* Numbers. Processors differ in the sign of a NaN, and in the integer that they make of a number which is too large. */

#undef lua_number2int
#undef lua_number2integer
#undef lua_number2str
#undef lua_str2number
#undef luai_numpow
#define lua_number2int(i, d) ((i) = fabs(d) < 0x1p31 ? (int)(d) : INT_MIN)
#define lua_number2integer(i, d) ((i) = fabs(d) < 0x1p63 ? (lua_Integer)(d) : PTRDIFF_MIN)
#define lua_number2str(out, n) ((n) == (n) ? sprintf(out, LUA_NUMBER_FMT, n) : sprintf(out, "nan"))
#define lua_str2number(text, end) (psmr_spend(32), strtod(psmr_scanned(text), end))
#define luai_numpow(a, b) (psmr_spend(32), psmr_lua_pow(a, b))

/* A table copies nothing but a number, to hash its bits. All NaNs are to walk the same chain. */
#ifdef ltable_c
static inline void psmr_copy_number(void *to, const double *number) {
  const uint64_t nan = 0x7ff8000000000000;
  memcpy(to, *number == *number ? (const void *)number : &nan, sizeof nan);
}
#undef memcpy
#define memcpy(to, number, len) psmr_copy_number(to, number)
#endif

/* It would be the C library's BUFSIZ. Up to 200 such buffers are on the stack at once. */
#undef LUAL_BUFFERSIZE
#define LUAL_BUFFERSIZE 1024

/* Each turn of any loop is a step: an instruction, a link of a hash chain, a try of a pattern, or an object that the
 * collector visits. That count follows from Lua's source, whatever the compiler makes of it. */

#define for(...) for (__VA_ARGS__) if (psmr_spend(1)) {} else
#define while(...) while (psmr_spend(1), (__VA_ARGS__))
#define goto if (psmr_spend(1)) {} else goto
