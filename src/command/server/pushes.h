/* Writing what waits in a session's queue: events, messages and invalidations. Only between two replies. */
#pragma once

#include "command/session_state.h"

/* As much as suits this turn. The session is woken for the rest. */
void pushes_deliver(struct session *session, struct session_turn *turn);

/* All that waits now, however far behind the client is. What its globs are too slow for counts as lost. */
void pushes_flush(struct session *session, struct buffer *out);
