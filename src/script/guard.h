/* Keeps a Lua state within its memory, its time and the thread's stack.
 *
 * A script that passes a limit gets no Lua error, which it could catch. The guard jumps out of the
 * interpreter, and the state is then thrown away whole, with its heap. So code that Lua
 * calls keeps nothing that needs freeing in its own variables. */
#pragma once

#include <setjmp.h>
#include <signal.h>
#include <stdatomic.h>

#include "script/heap.h"
#include "script/library.h"

enum guard_verdict {
    GUARD_PASSED,
    GUARD_TIMEOUT,
    GUARD_KILLED,
    GUARD_SHUTDOWN,
    GUARD_MEMORY_LIMIT,
    GUARD_WRITE_LIMIT,
    GUARD_NO_MEMORY,
    GUARD_TOO_DEEP,
    GUARD_FOREIGN_NUMBER, /* a literal such as 1LL, which is a value of LuaJIT's ffi */
    GUARD_BROKEN,         /* Lua failed outside a script */
};

enum guard_phase { PHASE_IDLE, PHASE_READING, PHASE_WRITING, PHASE_KILLED };

/* What a script has changed that the next one must not inherit. */
enum guard_leftover { LEFTOVER_JSON_SETTINGS = 1, LEFTOVER_SEED = 2, LEFTOVER_COLLECTOR = 4 };

struct guard_limits {
    size_t memory_bytes;
    int64_t timeout_ms;
    size_t write_bytes; /* for whoever runs its commands to enforce */
    bool is_in_exec;    /* other commands of its transaction may have written */
};

struct guard {
    struct script_heap heap;
    size_t collect_at_bytes;
    struct guard_limits limits;
    int64_t deadline_ns;
    uintptr_t stack_floor;
    sigjmp_buf exit;
    _Atomic enum guard_phase phase;
    volatile sig_atomic_t verdict, is_overdue;
    /* Set around code that the alarm must not jump out of: commands, and whatever calls malloc. The time
     * limit is suspended meanwhile, so no Lua error may unwind past the line that clears the flag. */
    volatile sig_atomic_t is_sheltered;
    bool has_written; /* set when the script ends */
    unsigned leftovers;
};

/* Runs `work`, in which alone the state may be used. After any verdict but GUARD_PASSED, clear the heap. */
enum guard_verdict guard_run(struct guard *guard, struct guard_limits limits, int64_t now_ns,
                             void (*work)(void *context), void *context);

/* Only `work`, and the code that it calls, may use these two and the next four. */
lua_State *guard_create_state(struct guard *guard);
_Noreturn void guard_stop(struct guard *guard, enum guard_verdict verdict);

/* Stops a script that is out of time, or was killed. For long loops in C. */
void guard_poll(struct guard *guard);

/* What the guard does at each call: it polls, checks the thread's stack, and collects garbage if that is
 * filling the memory. For C code that recurses or makes garbage. */
void guard_check_limits(struct guard *guard, lua_State *state);

/* qsort, which calls malloc and so needs shelter. */
void guard_sort(struct guard *guard, void *elements, size_t count, size_t size,
                int (*order)(const void *one, const void *other));

/* From now on the script cannot be killed. False if it has been killed already. */
bool guard_begin_writing(struct guard *guard);

/* From any thread. Ends a script that is in PHASE_READING, and returns the phase that it found. */
enum guard_phase guard_kill(struct guard *guard);

/* From any thread. Cuts short the time of the script that is running, and of all later ones. */
void guard_announce_shutdown(void);

/* Whether guard_poll would stop the script. */
static inline bool guard_must_stop(const struct guard *guard) {
    return guard->is_overdue || guard->phase == PHASE_KILLED;
}

static inline struct guard *guard_of(lua_State *state) {
    void *guard = NULL;
    lua.getallocf(state, &guard);
    return guard;
}

static inline size_t guard_room(const struct guard *guard) {
    size_t limit = guard->limits.memory_bytes;
    return guard->heap.bytes < limit ? limit - guard->heap.bytes : 0;
}
