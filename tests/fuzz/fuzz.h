/* What the fuzz targets share. conversation.h and files.h describe their inputs. */
#pragma once

#include <stdint.h>

#include "base/bytes.h"

/* libFuzzer calls this once for each input. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

_Noreturn void fuzz_fail(const char *file, int line, const char *condition);

#define REQUIRE(condition) ((condition) ? (void)0 : fuzz_fail(__FILE__, __LINE__, #condition))

/* An input is a script: text, with marks in it that are "@@" and one byte. */
struct marked_text {
    char mark; /* 0 for the text before the first mark */
    struct bytes text;
};

struct script {
    struct bytes rest;
    bool begun;
};

/* False at the script's end. */
bool script_next(struct script *script, struct marked_text *step);

/* Making a store takes longer than most inputs do, so this many share one, which is emptied for each. */
enum { INPUTS_PER_STORE = 1000 };

/* The targets are linked with this clock in place of base/clock.c, so an input always does the same. */
void fuzz_clock_reset(void);
/* Ten seconds pass, and the Unix time is set to 2,000,000,000. */
void fuzz_clock_begin_input(void);
void fuzz_clock_advance(int64_t duration_ms);

/* Loads Lua, and makes its heap take its large blocks from malloc, which the sanitizers watch. */
void fuzz_load_lua(void);

/* Whether a script has run since the last call. While one runs, each reading of the clock takes a
 * millisecond, so that a loop ends. */
bool fuzz_script_has_run(void);

/* Takes the text up to the separator, and the separator. */
struct bytes fuzz_take_until(struct bytes *text, char separator);
