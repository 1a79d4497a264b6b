#include "command/server/subscription.h"

#include <stdlib.h>

bool subscription_start(const struct call *call, bool is_stream) {
    struct session *session = call->session;
    if (session->subscription) return true;
    if (!(session->subscription = malloc(sizeof *session->subscription))) return call_fail_memory(call);
    *session->subscription = (struct subscription){.framing = call->reply->framing, .is_stream = is_stream};
    call->service->clients.subscribers++;
    session->client.subscribed = true;
    return true;
}

void subscription_end(struct session *session) {
    if (!session->subscription) return;
    free(session->subscription);
    session->subscription = NULL;
    session->client.subscribed = false;
    session->client.channels = session->client.patterns = 0;
    session->executor->service->clients.subscribers--;
}

void subscription_reset(struct session *session) {
    broker_reset(&session->executor->service->broker, session->executor->access, &session->client);
    session->tracker = NULL;
    subscription_end(session);
}

bool subscription_outlives_input(struct session *session, struct session_turn *turn) {
    struct subscription *subscription = session->subscription;
    if (!subscription || subscription->framing != FRAMING_LINE) return false;
    /* Only bytes sent to the client can tell whether it has left, and JSON passes over a space. */
    if (!subscription->was_probed) buffer_append_text(turn->out, " ");
    subscription->was_probed = true;
    turn->wake_at_ms = STORE_NEVER;
    return true;
}
