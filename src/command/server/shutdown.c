/* SHUTDOWN. It stops the daemon as SIGTERM does, with one difference that Redis's users rely on: the data is
 * saved first, and if that fails the daemon answers with the error and goes on serving. */
#include <stdlib.h>

#include "base/log.h"
#include "command/server/handlers.h"
#include "script/lifecycle.h"
#include "service/stats.h"

struct shutdown_options {
    enum last_save save;
    bool forces, aborts;
};

struct shutdown {
    struct task task;
    struct shutdown_options options;
    struct persist_job *job; /* the snapshot that it waits for, or NULL */
    unsigned aborts_before;  /* the runtime's aborted_shutdowns when the command came */
};

/* NOW asks not to wait for replicas, and there are none. */
static bool parse_options(const struct call *call, struct shutdown_options *options) {
    for (size_t i = 1; i < call->count; i++) {
        if (call_has_word(call, i, "save") && options->save != LAST_SAVE_NEVER) {
            options->save = LAST_SAVE_ALWAYS;
        } else if (call_has_word(call, i, "nosave") && options->save != LAST_SAVE_ALWAYS) {
            options->save = LAST_SAVE_NEVER;
        } else if (call_has_word(call, i, "force")) {
            options->forces = true;
        } else if (call_has_word(call, i, "abort") && call->count == 2) {
            options->aborts = true;
        } else if (!call_has_word(call, i, "now")) {
            return call_fail_syntax(call, i);
        }
    }
    return true;
}

/* Whether stopping now would leave changes that are meant to be on the disk to a last save, whose failure
 * nobody could be told. */
static bool must_save_first(const struct call *call, struct shutdown_options options) {
    if (!call->service->persist || options.forces || options.save == LAST_SAVE_NEVER) return false;
    if (options.save == LAST_SAVE_ALWAYS) return true;
    struct service_stats stats;
    service_get_stats(call->session->executor, &stats);
    if (stats.persist.sync == SYNC_IMMEDIATE) return stats.persist.failing;
    return stats.persist.sync == SYNC_PERIODIC && service_unsaved_changes(&stats) > 0;
}

static void drop_job(struct service *service, struct shutdown *shutdown) {
    if (!shutdown->job) return;
    persist_job_release(service->persist, shutdown->job);
    shutdown->job = NULL;
    service->runtime.waiting_shutdowns--;
}

static void stop_daemon(const struct session *session, struct shutdown_options options) {
    struct service *service = session->executor->service;
    if (atomic_exchange(&service->runtime.is_stopping, true)) return;
    log_info("client %s sent SHUTDOWN", session->client.peer);
    if (service->persist) persist_choose_last_save(service->persist, options.save);
    service->runtime.stop_is_forced = options.forces;
    script_announce_shutdown();
    service->runtime.stop();
}

/* As in Redis, success has no reply: the task stays blocked until the stop closes the connection. */
static enum session_status step_shutdown(struct session *session, struct task *task,
                                         struct session_turn *turn) {
    (void)turn;
    struct shutdown *shutdown = CONTAINER_OF(task, struct shutdown, task);
    struct service *service = session->executor->service;
    if (shutdown->job) {
        struct failure failure = {"SHUTDOWN ABORT called it off"};
        enum persist_outcome outcome = persist_job_outcome(service->persist, shutdown->job, &failure);
        if (outcome == PERSIST_PENDING) return SESSION_BLOCKED;
        drop_job(service, shutdown);
        if (outcome == PERSIST_FAILED || service->runtime.aborted_shutdowns != shutdown->aborts_before) {
            reply_error(&task->reply, "ERR Errors trying to SHUTDOWN. The daemon goes on serving: %s",
                        failure.text);
            return SESSION_IDLE;
        }
    }
    stop_daemon(session, shutdown->options);
    return SESSION_BLOCKED;
}

static void end_shutdown(struct session *session, struct task *task) {
    struct shutdown *shutdown = CONTAINER_OF(task, struct shutdown, task);
    drop_job(session->executor->service, shutdown);
    free(shutdown);
}

static void begin_shutdown(const struct call *call, struct shutdown_options options) {
    struct service *service = call->service;
    bool saves_first = must_save_first(call, options);
    struct shutdown *shutdown = malloc(sizeof *shutdown);
    struct persist_job *job =
        shutdown && saves_first ? persist_submit(service->persist, PERSIST_SAVE, session_wake, call->session)
                                : NULL;
    if (!shutdown || (saves_first && !job)) {
        free(shutdown);
        call_fail_memory(call);
        return;
    }
    *shutdown =
        (struct shutdown){.task = {.step = step_shutdown, .end = end_shutdown, .outlives_client = true},
                          .options = options,
                          .job = job,
                          .aborts_before = service->runtime.aborted_shutdowns};
    if (job) service->runtime.waiting_shutdowns++;
    call_start_task(call, &shutdown->task);
}

static void abort_shutdowns(const struct call *call) {
    struct runtime *runtime = &call->service->runtime;
    if (!call_require(call, runtime->waiting_shutdowns > 0, "No shutdown in progress.")) return;
    runtime->aborted_shutdowns++;
    reply_ok(call->reply);
}

void command_shutdown(struct call *call) {
    struct shutdown_options options = {.save = LAST_SAVE_BY_SYNC_MODE};
    if (!parse_options(call, &options)) return;
    if (!call->session->is_local && !call->session->client.password_serial) {
        call_fail(call, "DENIED SHUTDOWN is only for clients on the daemon's own machine, and for those that "
                        "gave the password");
    } else if (options.aborts) {
        abort_shutdowns(call);
    } else if (options.save == LAST_SAVE_ALWAYS && !options.forces && !call->service->persist) {
        call_fail(
            call,
            "ERR Errors trying to SHUTDOWN. There is no data_dir to save to; leave SAVE out, or add FORCE");
    } else if (call_require(call, call->service->runtime.stop != NULL, "there is no server to stop")) {
        begin_shutdown(call, options);
    }
}
