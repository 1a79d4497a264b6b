#include "script/lifecycle.h"

#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "script/sandbox.h"

#define TRIAL_SCRIPT "return pcall(error) or cjson.decode('42')"
#define TRIAL_REPLY ":42\r\n"

enum { TRIAL_MEMORY_BYTES = 1 << 20, TRIAL_TIMEOUT_MS = 10000 };

static pid_t child;
static struct failure *finding; /* in a page that the child shares; empty if all is well */

static bool fail_with_reply(struct failure *failure, const char *reply, size_t length) {
    return failure_set(failure, "scripts cannot work on this machine, and EVAL will answer: %.*s",
                       (int)length, reply);
}

static bool check_libraries(struct failure *failure) {
    struct failure reason;
    if (!library_load(&reason)) return fail_with_reply(failure, reason.text, strlen(reason.text));
    return cjson_library.handle ||
           failure_set(failure, "scripts cannot use cjson, since lua-cjson for Lua 5.1 cannot be loaded: %s",
                       cjson_library.failure.text);
}

/* In the child, which frees nothing. */
static void try_script(struct failure *failure) {
    struct sandbox sandbox;
    struct buffer out = {0};
    struct sandbox_job job = {.script = script_create(bytes_of(TRIAL_SCRIPT)),
                              .limits = {.memory_bytes = TRIAL_MEMORY_BYTES, .timeout_ms = TRIAL_TIMEOUT_MS},
                              .now_ns = clock_monotonic_ns(),
                              .reply = &(struct reply){.out = &out, .framing = FRAMING_RESP2}};
    if (!job.script) return;
    sandbox_init(&sandbox);
    sandbox_run(&sandbox, &job);
    struct bytes reply = buffer_contents(&out);
    if (!out.failed && !bytes_equal(reply, bytes_of(TRIAL_REPLY)))
        fail_with_reply(failure, reply.data + 1, reply.length - strlen("-\r\n"));
}

static bool start_child(void) {
    finding = mmap(NULL, sizeof *finding, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (finding == MAP_FAILED) return false;
    signal(SIGCHLD, SIG_DFL); /* an inherited SIG_IGN would discard the child's status */
    child = fork();
    if (child == 0) {
        prctl(PR_SET_DUMPABLE, 0);
        if (check_libraries(finding)) try_script(finding);
        _exit(0);
    }
    if (child < 0) munmap(finding, sizeof *finding);
    return child > 0;
}

void script_check_begin(bool may_fork_under_seccomp) {
    if ((may_fork_under_seccomp || prctl(PR_GET_SECCOMP) == 0) && start_child()) return;
    struct failure failure;
    if (!check_libraries(&failure)) log_warning("%s", failure.text);
    library_unload();
}

void script_check_finish(void) {
    int status = 0;
    if (child <= 0 || waitpid(child, &status, WNOHANG) != child) return;
    child = 0;
    if (WIFSIGNALED(status)) {
        log_warning(
            "scripts cannot work on this machine: a trial of LuaJIT ended with signal %d, and EVAL may end "
            "the daemon; set scripts to off",
            WTERMSIG(status));
    } else if (finding->text[0]) {
        log_warning("%s", finding->text);
    }
    munmap(finding, sizeof *finding);
}

void script_announce_shutdown(void) {
    guard_announce_shutdown();
}
