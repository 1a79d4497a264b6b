/* Sizes and durations as people write them. */
#pragma once

#include <stdint.h>

#include "base/bytes.h"

enum units_result { UNITS_OK, UNITS_MALFORMED, UNITS_OUT_OF_RANGE };

enum { UNITS_TEXT_BYTES = 32 };

/* Seconds, or a number with ms, s, m, h or d in any case: "90", "1.5h", "-1". A fraction of a millisecond
 * rounds away from zero, so that a short ttl never turns into 0, which means forever. */
enum units_result units_parse_duration(struct bytes text, int64_t *duration_ms);

/* The same in microseconds, with "us" as one more unit. */
enum units_result units_parse_duration_us(struct bytes text, int64_t *duration_us);

/* Bytes, or a number with b, k, kb, kib, m, mb... in any case, all powers of 1024: "1.5gb". A fraction of
 * a byte rounds up. The result is at most INT64_MAX. */
enum units_result units_parse_size(struct bytes text, uint64_t *size);

/* These write the shortest exact spelling ("90s", "64mb") with a NUL, and return `out`. */
char *units_format_duration(char out[UNITS_TEXT_BYTES], int64_t duration_ms);
char *units_format_duration_us(char out[UNITS_TEXT_BYTES], int64_t duration_us);
char *units_format_size(char out[UNITS_TEXT_BYTES], uint64_t size);
