#include "fuzz.h"

#include <sanitizer/common_interface_defs.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/types.h>
#include <xxhash.h>

#include "base/clock.h"
#include "script/sandbox.h"

/* Standard error is closed, to silence the log; the sanitizers have a copy. */
void fuzz_fail(const char *file, int line, const char *condition) {
    char message[512];
    snprintf(message, sizeof message, "%s:%d: not true: %s", file, line, condition);
    __sanitizer_report_error_summary(message);
    abort();
}

bool script_next(struct script *script, struct marked_text *step) {
    enum { MARK_BYTES = 3 };
    const char *at = script->rest.data, *end = at + script->rest.length;
    if (at == end) return false;
    step->mark = 0;
    if (script->begun) {
        step->mark = at[MARK_BYTES - 1];
        at += MARK_BYTES;
    }
    const char *next = end - at >= MARK_BYTES ? memmem(at, (size_t)(end - at) - 1, "@@", 2) : NULL;
    if (!next) next = end;
    step->text = (struct bytes){at, (size_t)(next - at)};
    *script = (struct script){{next, (size_t)(end - next)}, true};
    return true;
}

struct bytes fuzz_take_until(struct bytes *text, char separator) {
    const char *found = memchr(text->data, separator, text->length);
    struct bytes taken = {text->data, found ? (size_t)(found - text->data) : text->length};
    size_t used = taken.length + (found != NULL);
    *text = (struct bytes){text->data + used, text->length - used};
    return taken;
}

/* ---- Time and chance ---- */

static int64_t now_ms, unix_offset_ms, ms_per_reading;

void fuzz_clock_reset(void) {
    now_ms = 1000000;
}

void fuzz_clock_begin_input(void) {
    now_ms += 10000;
    unix_offset_ms = INT64_C(2000000000000) - now_ms;
}

void fuzz_clock_advance(int64_t duration_ms) {
    now_ms += duration_ms;
}

int64_t clock_monotonic_ns(void) {
    now_ms += ms_per_reading;
    return now_ms * NS_PER_MS;
}

int64_t clock_unix_offset_ms(void) {
    return unix_offset_ms;
}

void __wrap_thread_sleep(int64_t duration_ms);
ssize_t __wrap_getrandom(void *memory, size_t length, unsigned flags);

void __wrap_thread_sleep(int64_t duration_ms) {
    fuzz_clock_advance(duration_ms);
}

ssize_t __wrap_getrandom(void *memory, size_t length, unsigned flags) {
    (void)flags;
    for (size_t i = 0; i < length; i++) ((uint8_t *)memory)[i] = (uint8_t)XXH3_64bits(&i, sizeof i);
    return (ssize_t)length;
}

/* ---- Scripts ---- */

static void *allocate_with_malloc(void *context, void *memory, size_t old_size, size_t size) {
    (void)context;
    (void)old_size;
    if (size) return realloc(memory, size);
    free(memory);
    return NULL;
}

static lua_State *create_donor(void) {
    return lua.newstate(allocate_with_malloc, NULL);
}

void fuzz_load_lua(void) {
    REQUIRE(library_load(&(struct failure){0}));
    lua_State *trial = create_donor();
    if (!trial) return; /* LuaJIT refuses malloc's addresses, as on arm64 */
    lua.close(trial);
    luaL.newstate = create_donor;
}

static bool script_has_run;

bool fuzz_script_has_run(void) {
    bool has_run = script_has_run;
    script_has_run = false;
    return has_run;
}

void __real_sandbox_run(struct sandbox *sandbox, const struct sandbox_job *job);
void __wrap_sandbox_run(struct sandbox *sandbox, const struct sandbox_job *job);

/* The limits hold whatever an input has made of the settings. */
void __wrap_sandbox_run(struct sandbox *sandbox, const struct sandbox_job *job) {
    struct sandbox_job bounded = *job;
    bounded.limits =
        (struct guard_limits){.memory_bytes = 1 << 20, .timeout_ms = 20, .write_bytes = SIZE_MAX};
    script_has_run = true;
    ms_per_reading = 1;
    __real_sandbox_run(sandbox, &bounded);
    ms_per_reading = 0;
}
