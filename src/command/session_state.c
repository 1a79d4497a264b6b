#include "command/session_state.h"

#include <stdlib.h>

void session_wake(void *session) {
    struct client *client = &((struct session *)session)->client;
    client->wake(client);
}

/* A client without the password may not write to the log. Its unknown word may even be the password, typed
 * without AUTH. */
void session_note_unknown_command(const struct session *session, const char *parent, struct bytes word) {
    struct executor *executor = session->executor;
    executor_count(executor, SERVICE_UNKNOWN_COMMANDS, 1);
    if (!session_needs_auth(session))
        unknown_commands_log(&executor->service->unknown_commands, session->client.peer, parent, word);
}

struct late_answer {
    struct task task;
    int64_t at_ms;
    size_t length;
    char text[];
};

static enum session_status step_late_answer(struct session *session, struct task *task,
                                            struct session_turn *turn) {
    const struct late_answer *answer = CONTAINER_OF(task, struct late_answer, task);
    turn->wake_at_ms = answer->at_ms;
    if (store_now_ms(session->executor->access) < answer->at_ms) return SESSION_BLOCKED;
    buffer_append(turn->out, answer->text, answer->length);
    return SESSION_IDLE;
}

static void end_late_answer(struct session *session, struct task *task) {
    (void)session;
    free(CONTAINER_OF(task, struct late_answer, task));
}

void session_answer_later(struct session *session, struct bytes answer, int64_t at_ms) {
    struct late_answer *late = malloc(sizeof *late + answer.length);
    if (!late) {
        session->closing = true;
        return;
    }
    *late = (struct late_answer){{.step = step_late_answer, .end = end_late_answer}, at_ms, answer.length};
    bytes_copy(late->text, answer);
    session->task = &late->task;
}
