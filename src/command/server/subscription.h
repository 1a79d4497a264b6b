/* A session that listens, as an EVENTS stream or on channels, and the writing of the pushes that wait in
 * its queue: events, messages and invalidations. */
#pragma once

#include "command/call.h"

struct subscription {
    enum framing framing;
    bool is_stream, was_probed;
};

/* Claims memory for topics with these names from max_client_buffers, before they are joined. False, after an
 * error reply, if there is no room. */
bool subscription_claim(const struct call *call, const struct bytes *names, size_t count);

/* Does nothing if the session has a subscription. False, after an error reply, when memory is short. */
bool subscription_start(const struct call *call, bool is_stream);

/* Call it once the session has left its topics. Does nothing if there is no subscription. */
void subscription_end(struct session *session);

/* For RESET: ends all listening and tracking, and drops what waits. With nothing locked. */
void subscription_reset(struct session *session);

/* The client's input has ended. True if events go on all the same, as for `echo EVENTS | nc -N`. */
bool subscription_outlives_input(struct session *session, struct session_turn *turn);

static inline bool subscription_is_stream(const struct session *session) {
    return session->subscription && session->subscription->is_stream;
}

/* Only RESP3 can tell a message from a reply, so in other protocols a subscriber may run few commands. */
static inline bool subscription_is_exclusive(const struct call *call) {
    return call->session->subscription && !subscription_is_stream(call->session) &&
           call->reply->framing != FRAMING_RESP3;
}

/* Writes as many pushes as suit this turn, and wakes the session for the rest. Call it only between two
 * replies. */
void pushes_deliver(struct session *session, struct session_turn *turn);

/* Writes all pushes that wait, however far behind the client is. An event whose glob is too slow to decide
 * counts as lost. Call it only between two replies. */
void pushes_flush(struct session *session, struct buffer *out);
