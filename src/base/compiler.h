/* Hints that GCC and Clang both understand. */
#pragma once

#define LIKELY(condition) __builtin_expect(!!(condition), 1)
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)
#define PRINTF_LIKE(format_index, first_value) __attribute__((format(printf, format_index, first_value)))
/* For the few functions that every request goes through. Everything that they call is inlined, except what is
 * marked OUT_OF_LINE, so a record's header, say, is decoded once and not by each accessor. Builds with a
 * sanitizer do without, since the inlining would take them minutes. */
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__) || defined(UNDER_FUZZER)
#define HOT_PATH
#else
#define HOT_PATH __attribute__((flatten))
#endif
#define OUT_OF_LINE __attribute__((noinline))
#define ALWAYS_INLINE inline __attribute__((always_inline))

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

enum { CACHE_LINE_BYTES = 64 };
