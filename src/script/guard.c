#include "script/guard.h"

#include <errno.h>
#include <pthread.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/thread.h"

/* musl has this name, which is the kernel's. Older glibcs have only the field behind it. */
#ifndef sigev_notify_thread_id
#define sigev_notify_thread_id _sigev_un._tid
#endif

enum {
    INSTRUCTIONS_PER_CHECK = 1000,
    /* LuaJIT does not limit calls that go through C, as gsub's do. The other half of the thread's stack is
     * for what runs unchecked on top: a command, or the bounded recursion of the parser, a pattern or cjson.
     */
    MOST_STACK_BYTES = THREAD_LEAST_STACK_BYTES / 2,
    /* Lua's own stack, less two of the largest frames and the slots that a hook takes. */
    MOST_STACK_SLOTS = LUAI_MAXSTACK - 600,
    ALARM_NS = 50 * NS_PER_MS,
    SHUTDOWN_GRACE_MS = 100,
    WRITER_SHUTDOWN_GRACE_MS = 2000,
    LAST_SHUTDOWN_GRACE_MS = 4000,
};

static _Thread_local struct guard *volatile running;
static _Atomic int64_t shutdown_began_ns; /* 0 until then */

_Noreturn void guard_stop(struct guard *guard, enum guard_verdict verdict) {
    guard->is_sheltered = true;
    guard->verdict = (sig_atomic_t)verdict;
    siglongjmp(guard->exit, 1);
}

/* Memory */

static void *allocate(void *context, void *memory, size_t old_size, size_t size) {
    struct guard *guard = context;
    if (UNLIKELY(size > old_size + guard_room(guard))) guard_stop(guard, GUARD_MEMORY_LIMIT);
    sig_atomic_t was_sheltered = guard->is_sheltered;
    guard->is_sheltered = true;
    atomic_signal_fence(memory_order_seq_cst);
    void *moved = script_heap_resize(&guard->heap, memory, old_size, size);
    if (UNLIKELY(size && !moved)) guard_stop(guard, GUARD_NO_MEMORY);
    atomic_signal_fence(memory_order_seq_cst);
    guard->is_sheltered = was_sheltered;
    return moved;
}

static void plan_collection(struct guard *guard) {
    guard->collect_at_bytes = guard->heap.bytes + guard_room(guard) / 2 + guard->limits.memory_bytes / 32;
}

/* Time */

void guard_announce_shutdown(void) {
    int64_t not_begun = 0;
    atomic_compare_exchange_strong(&shutdown_began_ns, &not_begun, clock_monotonic_ns());
}

/* Docker kills a daemon 10 seconds after asking it to stop, and the last save has to fit in that time. A
 * script that has not written is killed almost at once, which leaves no trace. One that has written gets
 * longer, because nothing can be undone: if it is stopped, the save holds half of its work.
 *
 * An EXEC that has waited behind a runaway begins when that time is used up. Its other commands run in any
 * case, so stopping its script at once would tear a transaction that needs microseconds. Each script
 * therefore gets a moment of its own, up to a last limit that holds for a whole queue of runaways. */
static void check_time(struct guard *guard, int64_t now_ns) {
    if (now_ns >= guard->deadline_ns) guard->is_overdue = true;
    int64_t began_ns = shutdown_began_ns;
    if (LIKELY(!began_ns)) return;
    int64_t passed_ms = (now_ns - began_ns) / NS_PER_MS;
    if (passed_ms >= SHUTDOWN_GRACE_MS && !guard->limits.is_in_exec) guard_kill(guard);
    int64_t ran_ms = guard->limits.timeout_ms - (guard->deadline_ns - now_ns) / NS_PER_MS;
    if (passed_ms >= (ran_ms >= SHUTDOWN_GRACE_MS ? WRITER_SHUTDOWN_GRACE_MS : LAST_SHUTDOWN_GRACE_MS))
        guard->is_overdue = true;
}

/* The main thread reads the signals and announces the shutdown. But that thread may itself be waiting for a
 * shard that the script holds, as it does in a reload, and then the signal stays pending. */
static void notice_unread_stop_signal(void) {
    sigset_t pending;
    if (sigpending(&pending) == 0 && (sigismember(&pending, SIGTERM) || sigismember(&pending, SIGINT)))
        guard_announce_shutdown();
}

static enum guard_verdict reason_to_stop(enum guard_phase phase) {
    if (shutdown_began_ns) return GUARD_SHUTDOWN;
    return phase == PHASE_KILLED ? GUARD_KILLED : GUARD_TIMEOUT;
}

void guard_poll(struct guard *guard) {
    if (UNLIKELY(guard_must_stop(guard))) guard_stop(guard, reason_to_stop(guard->phase));
}

/* The alarm. No hook runs inside a library function, and a pattern match can take for ever. So a thread
 * that runs scripts gets a signal for every ALARM_NS of its CPU time. */

static _Thread_local timer_t alarm_timer;
static _Thread_local volatile sig_atomic_t has_alarm, alarm_is_set;

static void set_alarm(void) {
    alarm_is_set = true;
    timer_settime(alarm_timer, 0, &(struct itimerspec){.it_value.tv_nsec = ALARM_NS}, NULL);
}

/* The first signal past the deadline only marks the script as overdue, for the hook to stop. If the script is
 * still running at the next signal, it is stuck in one call, and the handler jumps out. */
static void on_alarm(int signal_number) {
    (void)signal_number;
    struct guard *guard = running;
    alarm_is_set = false;
    if (!guard) return;
    int saved_errno = errno;
    if (guard->is_overdue && !guard->is_sheltered) guard_poll(guard);
    notice_unread_stop_signal();
    check_time(guard, clock_monotonic_ns());
    guard->is_overdue = guard_must_stop(guard);
    set_alarm();
    errno = saved_errno;
}

static bool create_alarm(void) {
    /* With SA_NODEFER, a jump out of the handler leaves the signal mask as it was. */
    struct sigaction action = {.sa_handler = on_alarm, .sa_flags = SA_RESTART | SA_NODEFER};
    struct sigevent event = {.sigev_notify = SIGEV_THREAD_ID, .sigev_signo = SIGVTALRM};
    event.sigev_notify_thread_id = gettid();
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGVTALRM);
    has_alarm = sigaction(SIGVTALRM, &action, NULL) == 0 &&
                pthread_sigmask(SIG_UNBLOCK, &signals, NULL) == 0 &&
                timer_create(CLOCK_THREAD_CPUTIME_ID, &event, &alarm_timer) == 0;
    return has_alarm;
}

void guard_sort(struct guard *guard, void *elements, size_t count, size_t size,
                int (*order)(const void *one, const void *other)) {
    guard->is_sheltered = true;
    qsort(elements, count, size, order);
    guard->is_sheltered = false;
    guard_poll(guard);
}

/* Hooks */

void guard_check_limits(struct guard *guard, lua_State *state) {
    guard_poll(guard);
    if (UNLIKELY((uintptr_t)__builtin_frame_address(0) < guard->stack_floor))
        guard_stop(guard, GUARD_TOO_DEEP);
    /* Lua's collector knows nothing of the limit, and garbage must not fill it. */
    if (UNLIKELY(guard->heap.bytes > guard->collect_at_bytes)) {
        lua.gc(state, LUA_GCCOLLECT, 0);
        plan_collection(guard);
    }
}

/* The LuaJITs from September 2023 to February 2024, one of which Ubuntu 24.04 packages, write past the end of
 * Lua's stack when a call overflows it. So the hook raises that error itself, a little earlier. LuaJIT gives
 * a hook the slot at which the frame starts, in `i_ci`. */
static void check_lua_stack(lua_State *state, const lua_Debug *event) {
    if (UNLIKELY(event->i_ci + lua.gettop(state) > MOST_STACK_SLOTS)) luaL.error(state, "stack overflow");
}

static void on_hook(lua_State *state, lua_Debug *event) {
    struct guard *guard = running;
    if (guard->is_sheltered) return;
    if (event->event == LUA_HOOKCOUNT) check_time(guard, clock_monotonic_ns());
    guard_check_limits(guard, state);
    if (event->event == LUA_HOOKCALL) check_lua_stack(state, event);
}

static int on_panic(lua_State *state) {
    guard_stop(guard_of(state), GUARD_BROKEN);
}

lua_State *guard_create_state(struct guard *guard) {
    guard->is_sheltered = true;
    lua_State *state = script_heap_create_state(&guard->heap, allocate, guard);
    if (!state) guard_stop(guard, GUARD_NO_MEMORY);
    guard->is_sheltered = false;
    lua.atpanic(state, on_panic);
    lua.sethook(state, on_hook, LUA_MASKCALL | LUA_MASKCOUNT, INSTRUCTIONS_PER_CHECK);
    return state;
}

enum guard_verdict guard_run(struct guard *guard, struct guard_limits limits, int64_t now_ns,
                             void (*work)(void *context), void *context) {
    guard->limits = limits;
    guard->deadline_ns = now_ns + limits.timeout_ms * NS_PER_MS;
    guard->stack_floor = (uintptr_t)__builtin_frame_address(0) - MOST_STACK_BYTES;
    guard->verdict = GUARD_PASSED;
    guard->is_overdue = guard->is_sheltered = false;
    plan_collection(guard);
    atomic_store_explicit(&guard->phase, PHASE_READING, memory_order_relaxed);
    if (sigsetjmp(guard->exit, 0) == 0) {
        running = guard;
        if (UNLIKELY(!alarm_is_set) && (has_alarm || create_alarm())) set_alarm();
        check_time(guard, now_ns);
        guard_poll(guard);
        work(context);
    }
    running = NULL;
    enum guard_phase last = atomic_exchange_explicit(&guard->phase, PHASE_IDLE, memory_order_relaxed);
    guard->has_written = last == PHASE_WRITING;
    /* A SCRIPT KILL that came after the last poll has answered OK, so it has to count. If `work` only
     * compiled the script, the script would otherwise go on to run. */
    if (UNLIKELY(last == PHASE_KILLED) && guard->verdict == GUARD_PASSED) return reason_to_stop(last);
    return (enum guard_verdict)guard->verdict;
}

static enum guard_phase leave_reading(struct guard *guard, enum guard_phase next) {
    enum guard_phase found = atomic_load_explicit(&guard->phase, memory_order_relaxed);
    if (found == PHASE_READING) atomic_compare_exchange_strong(&guard->phase, &found, next);
    return found;
}

bool guard_begin_writing(struct guard *guard) {
    return leave_reading(guard, PHASE_WRITING) != PHASE_KILLED;
}

enum guard_phase guard_kill(struct guard *guard) {
    return leave_reading(guard, PHASE_KILLED);
}
