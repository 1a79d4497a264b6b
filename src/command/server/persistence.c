/* SAVE, BGSAVE, LASTSAVE and LOAD. */
#include <stdlib.h>

#include "base/clock.h"
#include "command/server/handlers.h"

struct disk_wait {
    struct task task;
    struct persist_job *job;
};

static bool check_persistence(const struct call *call) {
    if (!call->service->persist)
        reply_error(call->reply, "ERR persistence is off: start mayfly with data_dir set");
    return call->service->persist != NULL;
}

static enum session_status step_disk_wait(struct session *session, struct task *task,
                                          struct session_turn *turn) {
    (void)turn;
    struct failure failure;
    enum persist_outcome outcome = persist_job_outcome(
        session->executor->service->persist, CONTAINER_OF(task, struct disk_wait, task)->job, &failure);
    if (outcome == PERSIST_PENDING) return SESSION_BLOCKED;
    if (outcome == PERSIST_DONE) {
        reply_ok(&task->reply);
    } else {
        reply_error(&task->reply, "ERR %s", failure.text);
    }
    return SESSION_IDLE;
}

static void end_disk_wait(struct session *session, struct task *task) {
    struct disk_wait *wait = CONTAINER_OF(task, struct disk_wait, task);
    persist_job_release(session->executor->service->persist, wait->job);
    free(wait);
}

static void run_and_wait(const struct call *call, enum persist_job_kind kind) {
    if (!check_persistence(call)) return;
    struct disk_wait *wait = malloc(sizeof *wait);
    struct persist_job *job =
        wait ? persist_submit(call->service->persist, kind, session_wake, call->session) : NULL;
    if (!job) {
        free(wait);
        call_fail_memory(call);
        return;
    }
    *wait = (struct disk_wait){{.step = step_disk_wait, .end = end_disk_wait}, job};
    call_start_task(call, &wait->task);
}

void command_save(struct call *call) {
    run_and_wait(call, PERSIST_SAVE);
}

void command_load(struct call *call) {
    run_and_wait(call, PERSIST_LOAD);
}

void command_bgsave(struct call *call) {
    if (call->count > 2 || (call->count == 2 && !call_has_word(call, 1, "schedule"))) {
        call_fail_syntax(call, call->count - 1);
        return;
    }
    if (!check_persistence(call)) return;
    struct persist_job *job = persist_submit(call->service->persist, PERSIST_SAVE, NULL, NULL);
    if (!job) {
        call_fail_memory(call);
        return;
    }
    persist_job_release(call->service->persist, job);
    reply_status(call->reply, "Background saving started");
}

void command_lastsave(struct call *call) {
    struct persist_status status = {0};
    if (call->service->persist) persist_get_status(call->service->persist, &status);
    reply_integer(call->reply, status.last_save_unix_ms / MS_PER_SECOND);
}
